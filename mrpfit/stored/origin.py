"""What is known of where a mass function came from: the fit, cosmology or config that gave it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mrpfit.engine.models.shape_prior import Pivots
from mrpfit.notices import Code
from mrpfit.units import Units

COSMOLOGY_COMMAND = "params-from-cosmo"


class NormalPrior(NamedTuple):
    """A normal prior on the parameter of this name."""

    name: str
    mean: float
    sigma: float


@dataclass(frozen=True)
class EarlierData:
    """The data of all the fits before this one, in a sequence that `model.prior_from` links.

    A summary holds it as `earlier_data`, with the keys `log_mass`, `z` and `counts` of the pivots,
    `marks`, and `normal_priors`. The masses and the priors are in that summary's units.

    Attributes
    ----------
    pivots : Pivots
        Points across those data, each with a true log10 mass, a redshift, and the count of objects
        that it stands for. The count is infinite if the data were densities, and not counts.
    marks : list of list
        For each data set, some values by which it is known again, such as its name and size.
    normal_priors : list of NormalPrior
        Those that the fits had on their parameters.
    """

    pivots: Pivots
    marks: list[list[Any]]
    normal_priors: list[NormalPrior]

    @classmethod
    def of(cls, entry: dict[str, Any]) -> "EarlierData":
        """Return what a summary's `earlier_data` holds."""
        log_mass = np.array(entry["log_mass"], float)
        z = np.array(entry["z"], float)
        counts = np.array(entry["counts"], float)
        # JSON holds an infinite count as null, which has become NaN.
        counts[np.isnan(counts)] = np.inf
        normal_priors = [NormalPrior(*prior) for prior in entry["normal_priors"]]
        return cls(Pivots(log_mass, z, counts), entry["marks"], normal_priors)

    def entry(self) -> dict[str, Any]:
        """Return the summary's `earlier_data`."""
        return {
            "log_mass": self.pivots.log_mass,
            "z": self.pivots.z,
            "counts": self.pivots.counts,
            "marks": self.marks,
            "normal_priors": self.normal_priors,
        }


@dataclass(frozen=True)
class Origin:
    """What a summary says of a mass function, besides its values.

    Attributes
    ----------
    name : str
        What messages call the function.
    units : Units
        The units in which it was stated.
    path : Path or None
        The summary, if it was read from a file.
    command : str or None
        The command of its summary, or `COSMOLOGY_COMMAND` for the paper's Table 3; otherwise None.
    saved_as : Path or None
        The summary of a result in memory, if that was also written.
    status : str
        That of its fit: "ok", "unconstrained" or "not_converged".
    datasets : sequence of dict
        The summary's entry for each data set: the catalogues, then tables of densities or counts.
    mass_offsets : sequence of float
        How far in dex the masses of each data set lie above the true ones.
    redshifts : sequence of float
        Those of its data or cosmology, or those at which an evolving fit is reported.
    evolves : bool
        Whether it was fitted with `model.evolution`. It may since have been taken at one redshift.
    mass_definitions : sequence of str or None
        Those of its data, such as 200c, vir or fof. None is among them if any data set states none.
    omega_m, sigma_8 : float or None
        Those of its cosmology, or of the first data set that states each.
    normal_priors : sequence of NormalPrior
        Those on its own parameters.
    had_prior : bool
        Whether it was fitted with `model.prior_from`.
    earlier_data : EarlierData or None
        The data that its `prior_from` stood for. Releases before 0.4.0 did not record them.
    tolerance : float
        The spread in ln density by which its fit let the truth depart from the fitted formula,
        such as the MRP; 0 for an exact fit.
    has_intervals : bool
        Whether its parameters have intervals, so that any skew of the likelihood was measured.
    is_poor_fit : bool
        Whether its fit gave the warning `poor_fit`.
    undetermined : tuple of str
        For a *stepwise* fit, which has one density for each bin of mass, the names of the bins that
        have neither a value nor an upper limit.
    width_codes : tuple of Code
        The codes of any warnings that its stepwise bins are too narrow or too wide.
    """

    name: str
    units: Units
    path: Path | None = None
    command: str | None = None
    saved_as: Path | None = None
    status: str = "ok"
    datasets: Sequence[dict[str, Any]] = ()
    mass_offsets: Sequence[float] = ()
    redshifts: Sequence[float] = ()
    evolves: bool = False
    mass_definitions: Sequence[str | None] = (None,)
    omega_m: float | None = None
    sigma_8: float | None = None
    normal_priors: Sequence[NormalPrior] = ()
    had_prior: bool = False
    earlier_data: EarlierData | None = None
    tolerance: float = 0.0
    has_intervals: bool = False
    is_poor_fit: bool = False
    undetermined: tuple[str, ...] = ()
    width_codes: tuple[Code, ...] = ()

    @property
    def is_cosmology(self) -> bool:
        """Whether it comes from theory or Table 3 of Murray et al. (2018), and not from data."""
        return self.command == COSMOLOGY_COMMAND

    @property
    def has_depth(self) -> bool:
        """Whether any of its redshifts is only the mean of a light cone."""
        return any("light_cone" in entry for entry in self.datasets)

    @property
    def redshifts_with_prior(self) -> list[float]:
        """The redshifts of its data, and of any earlier data that its prior stood for."""
        earlier = self.earlier_data.pivots.z.tolist() if self.earlier_data else []
        return [*self.redshifts, *earlier]


def as_theory_spells(mass_definition: str) -> str:
    """Return a mass definition as theory's models name it: a halo finder's m200c is 200c."""
    return re.sub(r"^m(?=\d)", "", mass_definition)
