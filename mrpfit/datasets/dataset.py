"""What every kind of data gives a fit.

A `Source` is a data set that has been opened, and a `Dataset` is one that has been read. The code
that fits, samples and reports knows data only through these two, and the small types beside them.

Masses are log10, and densities are φ = dn/dlog10 M. Both are in the *working units*: Msun/h and
Mpc/h, or Msun and Mpc under `units: physical`. A `SeenModel` is the model at one point of the
parameter space, as one data set sees it: on that data set's own mass scale, and with its cosmic
variance. Calling it gives ln φ.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar, Protocol

import numpy as np

from mrpfit.config.fields import Settings
from mrpfit.datasets.checks.checker import Checker
from mrpfit.datasets.reading.workers import Readers
from mrpfit.engine.checks.fitted_model import FittedModel
from mrpfit.engine.inference.estimates import Estimate
from mrpfit.engine.inference.rough_curve import RoughCurve
from mrpfit.engine.likelihood.posterior import Component, SeenModel
from mrpfit.engine.models.model import Redshifts, distinct_redshifts
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.errors import InputError
from mrpfit.notices import Notice

# Half the 68% range of a count of 100, as a fraction of it. That is a little over 10%.
_NOISE_OF_100_HALOS = 0.1053
# Smaller mass errors than this, in dex, leave the slopes of a mass function as they are.
BLURRING_ERROR = 0.02
# In dex: no data set's `mass_range` is narrower than this.
LEAST_MASS_RANGE = 0.1


@dataclass(frozen=True)
class Points:
    """One data set as n points of φ, with what the model expects there.

    Attributes
    ----------
    label : str
        For the legend of a plot.
    log_mass : (n,) array
        As the data set states it.
    density : (n,) array
        The φ that is seen.
    density_range : pair of (n,) arrays
        The lower and the upper end of each density's 68% range.
    expected : (n,) array
        What the model expects `density` to be, after any errors and selection.
    distorted : bool
        Whether errors, a selection or the like set the points apart from the true mass function.
    z : float or (n,) array
        The redshift of all the points, or of each.
    correction : float or (n,) array
        The factor on `density` that undoes the errors and the selection, according to the model.
    offset : float
        How far in dex `log_mass` exceeds the true log mass, according to the model.
    """

    label: str
    log_mass: Floats
    density: Floats
    density_range: tuple[Floats, Floats]
    expected: Floats
    distorted: bool = False
    z: Redshifts = 0.0
    correction: Floats | float = 1.0
    offset: float = 0.0

    def by_redshift(self) -> list["Points"]:
        """Return one series of points for each distinct redshift, from the lowest up."""
        redshifts = distinct_redshifts(np.atleast_1d(self.z).tolist())
        if len(redshifts) < 2:
            return [replace(self, z=redshifts[0] if redshifts else 0.0)]
        series_of_point = np.searchsorted(redshifts, self.z, side="right") - 1
        return [self._series(series_of_point == index, z) for index, z in enumerate(redshifts)]

    def _series(self, is_included: np.ndarray, z: float) -> "Points":
        """Return the points at one redshift, labelled with it.

        They are for plots, which use no `correction` or `offset`, so those are not kept.
        """
        lower, upper = self.density_range
        return Points(
            f"{self.label}, z = {z:.3g}",
            self.log_mass[is_included],
            self.density[is_included],
            (lower[is_included], upper[is_included]),
            self.expected[is_included],
            self.distorted,
            z,
        )

    @property
    def precise_residuals(self) -> Floats:
        """The residuals of the points that are measured to about 10% or better, (3, n_precise).

        The three rows are log mass, density/expected − 1, and the density's fractional error.
        """
        lower, upper = self.density_range
        with np.errstate(all="ignore"):
            fractional_errors = (upper - lower) / (2 * self.density)
            residuals = self.density / self.expected - 1
        is_precise = (fractional_errors <= _NOISE_OF_100_HALOS) & np.isfinite(residuals)
        return np.array([self.log_mass, residuals, fractional_errors])[:, is_precise]


@dataclass(frozen=True)
class Comparison:
    """One data set beside a model.

    Attributes
    ----------
    chi2 : float
    n_bins : int
        The number of terms in that χ², before the fit takes any degrees of freedom.
    points : Points
    entry : dict
        The data set's entry in the summary.
    warnings : tuple of Notice
        Those that the comparison itself gives.
    suspects : tuple of str
        Clauses for the warning of a poor fit. Each names a setting that was assumed, and that could
        explain it.
    """

    chi2: float
    n_bins: int
    points: Points
    entry: dict[str, Any]
    warnings: tuple[Notice, ...] = ()
    suspects: tuple[str, ...] = ()


@dataclass(frozen=True)
class DataRedshifts:
    """The redshifts of one data set. Both lists are empty if it states none.

    Attributes
    ----------
    typical : sequence of float
        Its one redshift, the mean of a light cone, or each that a table lists.
    span : sequence of float
        The same, except that a light cone has several, from its nearest object to its furthest.
    """

    typical: Sequence[float] = ()
    span: Sequence[float] = ()

    @classmethod
    def at(cls, *redshifts: float | None) -> "DataRedshifts":
        """Return those of data with no depth. A redshift that is None is left out."""
        known = [z for z in redshifts if z is not None]
        return cls(known, known)

    @property
    def mean(self) -> float | None:
        """Its one redshift, or a cone's mean; None if it has none, or lists several."""
        return self.typical[0] if len(self.typical) == 1 else None

    @property
    def has_depth(self) -> bool:
        """Whether these are the redshifts of a light cone."""
        return len(self.span) > len(self.typical)


class Dataset(ABC):
    """Anything that is fitted. The code that fits and reports never asks which kind it is.

    A kind must give its likelihood, a rough curve, a comparison and a fingerprint. The other
    methods have defaults, which suit a table that lists no objects.

    Attributes
    ----------
    section : str
        The list that holds it, in the config and in the summary, such as "catalogs".
    name : str
        For messages.
    settings : Settings
        Its part of the config, completed from its files.
    warnings : sequence of Notice
        About its files and settings.
    redshifts : DataRedshifts
    h : float or None
        The h that its file states, or that was needed to convert it to the working units.
    mass_definition : str or None
        How its masses are defined, such as "m200c", if that is known.
    n_data : int
        How many objects or tabulated values its likelihood is of.
    has_blurring_errors : bool
        Whether its masses have errors that are large enough to blur its slopes.
    needs_first_fit : bool
        Whether it has more to learn of its own errors from a first fit, through `refined`.
    """

    section: ClassVar[str]
    name: str
    settings: Settings
    warnings: Sequence[Notice]
    redshifts: DataRedshifts = DataRedshifts()
    h: float | None = None
    mass_definition: str | None = None
    n_data: int
    has_blurring_errors: bool = False
    needs_first_fit: bool = False

    @abstractmethod
    def component(self, index: int, *, halved_bins: bool) -> Component:
        """Return its ln L, with the redshifts and the nuisance parameters that it needs.

        Parameters
        ----------
        index : int
            Its position among the fit's data sets, which goes into its parameters' names.
        halved_bins : bool
            Whether to halve the mass bins of any cosmic variance, to test that they do not matter.
        """

    @abstractmethod
    def rough_curve(self) -> RoughCurve:
        """Return rough estimates of ln φ where its data lie, for the search to start from."""

    @abstractmethod
    def compare(self, model: SeenModel) -> Comparison:
        """Return its points beside a model, with their χ² and its entry in the summary."""

    @abstractmethod
    def fingerprint(self) -> dict[str, Any]:
        """Return what decides its likelihood, to tell whether a stored chain is of these data."""

    @property
    def n_halos(self) -> int:
        """How many objects it lists one by one."""
        return 0

    @property
    def box_volume(self) -> float | None:
        """Its volume, if it may be one of a simulation's snapshots; and otherwise None."""
        return None

    @property
    def mass_range(self) -> tuple[float, float]:
        """The lowest and highest true log mass that its data bear on."""
        log_mass = self.rough_curve().log_mass
        low = log_mass.min()
        high = max(log_mass.max(), low + LEAST_MASS_RANGE)
        return float(low), float(high)

    def refined(self, model: SeenModel, n_free: int) -> "Dataset":
        """Return it with what a fit has shown of its errors, or itself once that has settled.

        `model` is that best fit, and `n_free` is its number of free parameters.
        """
        return self

    def as_in_first_release(self) -> "Dataset":
        """Return it with the likelihood that release 0.1.0 gave it, or itself if that is the same.

        That lets a chain of that release go on.
        """
        return self

    def ignoring_flux_and_distance(self) -> "Dataset":
        """Return it with errors that depend at most on mass, as release 0.2.0 took them."""
        return self

    def checker(self, fitted: FittedModel) -> Checker:
        """Return what compares its other observables with this best fit."""
        return Checker(fitted)

    def objects_in_bins(self, edges: Floats) -> Floats | None:
        """Return how many objects are observed in each bin of a stepwise model.

        `edges` are the bins' n + 1 log masses, and the result is (n,). It is None for data that
        have no such counts.
        """
        return None

    def ln_l_constant(self, model: SeenModel) -> float:
        """Return what must be added to its ln L, for that to be comparable under every model.

        No parameter depends on it. Chains leave it out, as those of earlier releases did.
        """
        return 0.0

    def describe_nuisance(self, estimate: Estimate, positions: list[int]) -> dict[str, Any]:
        """Return what its nuisance parameters add to its entry in the summary.

        They stand at these `positions` in the parameter vector of the fit's `estimate`.
        """
        return {}

    def stray_warnings(self, model: SeenModel, drag: Callable[[Component], float]) -> list[Notice]:
        """Return warnings of any few objects, at an end of its masses, that drag the fit.

        Parameters
        ----------
        model : SeenModel
            The best fit.
        drag : callable
            It takes a likelihood to stand in for this data set's, such as one without those
            objects. It returns how far the ln posterior then rises in a refit from the best fit.
        """
        return []

    def bootstrapped(self, rng: np.random.Generator) -> Component:
        """Return the likelihood of one random resampling of its objects."""
        raise InputError(f"{self.name} holds no haloes to resample")

    def jackknifed(self) -> list[Callable[[], Component]]:
        """Return, for each of its sub-boxes, a function that makes the likelihood without it."""
        return []

    def debiased_masses(self, model: SeenModel) -> Iterator[dict[str, np.ndarray]]:
        """Yield each object's likely true mass under a model, in blocks and in the input's order.

        A block has the columns `log_mass` and `log_mass_error`: the posterior mean and standard
        deviation of the true log mass. Both are NaN in a row that the fit left out.
        """
        return iter(())


class Source(Protocol):
    """A data set that has been opened and checked, but whose rows are not yet read."""

    @property
    def files(self) -> Sequence[Path]:
        """The files that it reads."""

    @property
    def has_radial_density(self) -> bool:
        """Whether its fit draws the density against distance."""

    @property
    def has_objects(self) -> bool:
        """Whether it lists objects, whose de-biased masses can be written."""

    def read(self, readers: int | Readers | None) -> Dataset:
        """Read its rows, and return the data set.

        `readers` are the workers that share the reading of a catalogue, or a number of processes
        to start for that. None takes as many as the scheduler allots.
        """
