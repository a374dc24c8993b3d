"""The config of `mock`."""

from mrpfit.config.common import CommandConfig
from mrpfit.config.fields import Seed
from mrpfit.config.mass_functions import HaloFunction
from mrpfit.config.observing import BoxSettings


class MockConfig(CommandConfig):
    mass_function: HaloFunction
    box: BoxSettings
    seed: Seed | None = None
