"""What every kind of data gives a fit."""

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

# Half the 68% range of a count of 100, which is a little over 10%.
_NOISE_OF_100_HALOS = 0.1053
# Smaller mass errors than this, in dex, leave the slopes of a mass function as they are.
BLURRING_ERROR = 0.02


@dataclass(frozen=True)
class Points:
    """One data set as dn/dlog10 M with its 68% range, and what the model expects there.

    It is `distorted` if errors or a selection set it apart from the true mass function. The
    model says that `correction` times a point undoes those, at its log mass less `offset`.
    """

    label: str
    log_mass: Floats
    density: Floats
    limits: tuple[Floats, Floats]
    expected: Floats
    distorted: bool = False
    z: Redshifts = 0.0
    correction: Floats | float = 1.0
    offset: float = 0.0

    def by_redshift(self) -> list["Points"]:
        """One series for each of its redshifts."""
        epochs = distinct_redshifts(np.atleast_1d(self.z).tolist())
        if len(epochs) < 2:
            return [replace(self, z=epochs[0] if epochs else 0.0)]
        member = np.searchsorted(epochs, self.z, "right") - 1
        return [
            Points(
                f"{self.label}, z = {z:.3g}",
                self.log_mass[own],
                self.density[own],
                (self.limits[0][own], self.limits[1][own]),
                self.expected[own],
                self.distorted,
                z,
            )
            for index, z in enumerate(epochs)
            for own in [member == index]
        ]

    @property
    def residuals(self) -> Floats:
        """Rows of log mass, data over model less one, and its error, where that is 10% or less."""
        with np.errstate(all="ignore"):
            noise = (self.limits[1] - self.limits[0]) / (2 * self.density)
            rows = np.array([self.log_mass, self.density / self.expected - 1, noise])
        return rows[:, (noise <= _NOISE_OF_100_HALOS) & np.isfinite(rows[1])]


@dataclass(frozen=True)
class Comparison:
    """One data set beside a model.

    `entry` is its place in the summary, and `suspects` are settings that were assumed and that
    could explain a poor fit.
    """

    chi2: float
    n_bins: int
    points: Points
    entry: dict[str, Any]
    warnings: tuple[Notice, ...] = ()
    suspects: tuple[str, ...] = ()


@dataclass(frozen=True)
class DataRedshifts:
    """The redshifts of one data set.

    `typical` holds its one redshift, the mean of a light cone, or each that a table lists. `span`
    also covers the depth of a cone. Both are empty if it states none.
    """

    typical: Sequence[float] = ()
    span: Sequence[float] = ()

    @classmethod
    def at(cls, *redshifts: float | None) -> "DataRedshifts":
        known = [z for z in redshifts if z is not None]
        return cls(known, known)

    @property
    def mean(self) -> float | None:
        """Its one redshift, or a cone's mean; None if it has none, or lists several."""
        return self.typical[0] if len(self.typical) == 1 else None

    @property
    def has_depth(self) -> bool:
        return len(self.span) > len(self.typical)


class Dataset(ABC):
    """Anything that is fitted. Nothing above `datasets/` asks which kind it is.

    Attributes
    ----------
    section : str
        The list that holds it, in the config and in the summary.
    name : str
        For messages.
    settings : Settings
        Its part of the config, completed from its files.
    redshifts : DataRedshifts
    h, mass_definition : or None
        The h that converted it and how its masses are defined, if it has them.
    n_data : int
        How many objects or tabulated values its likelihood is of.
    blurred : bool
        Whether its masses have errors that are large enough to blur its slopes.
    provisional : bool
        Whether it needs a first fit, to be `refined`.
    """

    section: ClassVar[str]
    name: str
    settings: Settings
    warnings: Sequence[Notice]
    redshifts: DataRedshifts = DataRedshifts()
    h: float | None = None
    mass_definition: str | None = None
    n_data: int
    blurred: bool = False
    provisional: bool = False

    @abstractmethod
    def component(self, index: int, *, halved_bins: bool) -> Component:
        """Its likelihood term and nuisance parameters, named for its position in the fit."""

    @abstractmethod
    def rough_curve(self) -> RoughCurve:
        """Where its data lie, for the search to start from."""

    @abstractmethod
    def compare(self, model: SeenModel) -> Comparison:
        """Its points and residuals."""

    @abstractmethod
    def fingerprint(self) -> dict[str, Any]:
        """What decides its likelihood, for telling whether a stored chain is of these data."""

    @property
    def n_halos(self) -> int:
        """How many objects it lists one by one."""
        return 0

    @property
    def box_volume(self) -> float | None:
        """Its volume, if it may be one of a simulation's snapshots."""
        return None

    @property
    def mass_range(self) -> tuple[float, float]:
        """The true log masses that its data bear on."""
        masses = self.rough_curve().log_mass
        return float(masses.min()), float(max(masses.max(), masses.min() + 0.1))

    def refined(self, model: SeenModel, n_free: int) -> "Dataset":
        """With what a fit has shown of its errors; itself, once that has settled."""
        return self

    def uncorrected(self) -> "Dataset":
        """With the likelihood that release 0.1.0 gave it."""
        return self

    def ignoring_flux_and_distance(self) -> "Dataset":
        """Return it with errors that depend at most on mass, as release 0.2.0 took them."""
        return self

    def checker(self, fitted: FittedModel) -> Checker:
        """Return what compares its other observables with this best fit."""
        return Checker(fitted)

    def objects_in_bins(self, edges: Floats) -> Floats | None:
        """Return the objects observed in each bin of the stepwise model; None if it counts none."""
        return None

    def ln_l_constant(self, model: SeenModel) -> float:
        """Return what its term's ln L needs added, to be comparable under every model.

        No parameter depends on it. Chains leave it out, as those of earlier releases did.
        """
        return 0.0

    def describe_nuisance(self, estimate: Estimate, positions: list[int]) -> dict[str, Any]:
        """The summary's entries for its own parameters, which stand at these positions."""
        return {}

    def stray_warnings(self, model: SeenModel, drag: Callable[[Component], float]) -> list[Notice]:
        """`drag` gives the fall in ln L that the best fit causes another term in its place."""
        return []

    def bootstrapped(self, rng: np.random.Generator) -> Component:
        """The term of one resampling of its objects."""
        raise InputError(f"{self.name} holds no haloes to resample")

    def jackknifed(self) -> list[Callable[[], Component]]:
        """Return, for each of its sub-boxes, what makes the term without that one."""
        return []

    def debiased_masses(self, model: SeenModel) -> Iterator[dict[str, np.ndarray]]:
        """Blocks of each object's likely true log mass and its error, in input order."""
        return iter(())


class Source(Protocol):
    """A data set that has been opened and checked, but whose rows are not yet read."""

    @property
    def files(self) -> Sequence[Path]: ...

    @property
    def has_radial_density(self) -> bool:
        """Whether its fit draws the density against distance."""

    @property
    def has_objects(self) -> bool:
        """Whether it lists objects, whose de-biased masses can be written."""

    def read(self, readers: int | Readers | None) -> Dataset: ...
