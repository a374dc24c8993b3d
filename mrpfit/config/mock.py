"""The config of `mock`."""

from mrpfit.config.common import BoxSettings, CommandConfig, MrpSettings
from mrpfit.config.fields import Seed


class MockConfig(CommandConfig):
    mass_function: MrpSettings
    box: BoxSettings
    seed: Seed | None = None
