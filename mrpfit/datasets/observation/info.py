"""What the summary says of a catalogue, beyond its settings.

Summaries and saved digests hold these fields under the same names, and in this order. All values
are in the working units: Msun/h and Mpc/h, or Msun and Mpc.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class SurveyInfo:
    """What the summary says of a survey of galaxy groups.

    A survey whose richness is a power law needs no galaxies, so its `mag_limit`, `n_galaxies` and
    `log_stellar_mass_limit` are None.

    Attributes
    ----------
    mag_limit : float or None
        The limiting apparent magnitude.
    min_members : int
        The fewest galaxies that make a group.
    area : float
        The area in square degrees.
    n_galaxies : float or None
        The expected number of galaxies brighter than the limit.
    volume : float
        The comoving volume.
    z : float
        The mean redshift, weighted by z² dz.
    log_stellar_mass_limit : float or None
        log10 of the stellar mass that matches the magnitude limit at that redshift.
    """

    mag_limit: float | None
    min_members: int
    area: float
    n_galaxies: float | None
    volume: float
    z: float
    log_stellar_mass_limit: float | None


@dataclass(frozen=True)
class CatalogInfo:
    """What is known of a catalogue's origin. A value that nothing states is None.

    Attributes
    ----------
    format : str
        The halo finder, or the kind of table.
    n_files : int
        The number of files that hold its rows.
    mass_definition : str or None
        The finder's definition of the fitted mass, such as "m200c".
    particle_mass, redshift, omega_m : float or None
        The config's value if it gives one, and otherwise the file's.
    h : float or None
        The file's H0/100.
    mock : mapping or None
        For a mock, what it was drawn from: its true parameters, its seed and so on.
    survey : SurveyInfo or None
        For galaxy groups, their survey.
    """

    format: str
    n_files: int
    mass_definition: str | None
    particle_mass: float | None
    redshift: float | None
    h: float | None
    omega_m: float | None
    mock: Mapping[str, Any] | None
    survey: SurveyInfo | None = None
