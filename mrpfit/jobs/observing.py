"""A box's or catalogue's settings, as the engine's description of how haloes are observed."""

import math

from mrpfit.config.common import BoxSettings
from mrpfit.engine.observation import Observation, half_particle_limits
from mrpfit.errors import InputError


def observation_of(box: BoxSettings, name: str) -> Observation:
    volume = box.volume or (box.box_size and box.box_size**3)
    if not volume:
        raise InputError(f"{name} has no volume; give `box_size` or `volume`")
    limits = box.log_mmin or -math.inf, box.log_mmax or math.inf
    low, high = half_particle_limits(*limits, box.particle_mass)
    if low >= high:
        raise InputError(f"{name}: no whole number of particles lies within the mass limits")
    return Observation(volume, low, high, box.particle_mass)
