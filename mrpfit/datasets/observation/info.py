"""What the summary says of a data set, beyond its settings."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class SurveyInfo:
    """What the summary says of a survey. `area` is in square degrees, and `z` is its mean."""

    mag_limit: float | None
    min_members: int
    area: float
    n_galaxies: float | None
    volume: float
    z: float
    log_stellar_mass_limit: float | None


@dataclass(frozen=True)
class CatalogInfo:
    """What a catalogue's files state, in the working units."""

    format: str
    n_files: int
    mass_definition: str | None
    particle_mass: float | None
    redshift: float | None
    h: float | None
    omega_m: float | None
    mock: Mapping[str, Any] | None
    survey: SurveyInfo | None = None
