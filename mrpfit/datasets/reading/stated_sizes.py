"""The box, particle mass and mass limits that a catalogue's files state, in the working units.

Those are Msun/h and Mpc/h, or Msun and Mpc under `units: physical`.
"""

import math
from dataclasses import dataclass

from mrpfit.catalogs.finders.catalog import Catalog


@dataclass(frozen=True)
class StatedSizes:
    """What a catalogue's files state, in the working units. What they do not state is None.

    Attributes
    ----------
    box_size, volume : float or None
        The comoving side of the box, and its volume. A file may state a volume and no side.
    shell_of_box : float or None
        For one shell of a light cone, the side of its simulation.
    particle_mass : float or None
        The mass of one of the simulation's particles.
    log_mmin, log_mmax : float or None
        The log10 masses between which the files hold haloes.
    """

    box_size: float | None
    volume: float | None
    shell_of_box: float | None
    particle_mass: float | None
    log_mmin: float | None
    log_mmax: float | None

    @classmethod
    def of(cls, catalog: Catalog, h_factor: float) -> "StatedSizes":
        """Return the catalogue's values, with each length and mass multiplied by `h_factor`.

        That is 1, h or 1/h, whichever takes the files' units to the working ones.
        """
        box_size = _scaled(catalog.box_size, h_factor)
        return cls(
            box_size=box_size,
            volume=box_size**3 if box_size else _scaled(catalog.volume, h_factor**3),
            shell_of_box=_scaled(catalog.shell_of_box, h_factor),
            particle_mass=_scaled(catalog.particle_mass, h_factor),
            log_mmin=_shifted(catalog.log_mmin, math.log10(h_factor)),
            log_mmax=_shifted(catalog.log_mmax, math.log10(h_factor)),
        )


def _scaled(value: float | None, factor: float) -> float | None:
    return value * factor if value else value


def _shifted(log_value: float | None, shift: float) -> float | None:
    return log_value + shift if log_value else log_value
