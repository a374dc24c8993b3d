"""The config of `mock`."""

from mrpfit.config.common import CommandConfig, MrpSettings
from mrpfit.config.fields import Seed
from mrpfit.config.observing import BoxSettings


class MockConfig(CommandConfig):
    mass_function: MrpSettings
    box: BoxSettings
    seed: Seed | None = None
