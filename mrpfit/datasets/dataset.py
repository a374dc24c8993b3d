"""What every kind of data gives a fit."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Protocol

import numpy as np

from mrpfit.config.fields import Settings
from mrpfit.datasets.reading.workers import Readers
from mrpfit.engine.inference.rough_curve import RoughCurve
from mrpfit.engine.likelihood.posterior import Component, SeenModel
from mrpfit.engine.likelihood.terms import Term
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.errors import InputError


@dataclass(frozen=True)
class Points:
    """One data set as dn/dlog10 M with its 68% range, and what the model expects there.

    It is `distorted` if errors or a selection set it apart from the true mass function.
    """

    label: str
    log_mass: Floats
    density: Floats
    limits: tuple[Floats, Floats]
    expected: Floats
    distorted: bool = False


@dataclass(frozen=True)
class Comparison:
    """One data set beside a model. `entry` is its place in the summary."""

    chi2: float
    n_bins: int
    points: Points
    entry: dict[str, Any]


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
    redshift, h : float or None
        Its one redshift, and the h that converted it, if there are any.
    n_halos, n_points, n_regions : int
        How many objects, tabulated values and jackknife sub-boxes it holds.
    """

    section: ClassVar[str]
    name: str
    settings: Settings
    warnings: Sequence[str]
    redshift: float | None = None
    h: float | None = None
    mass_definition: str | None = None
    n_halos: int = 0
    n_points: int = 0
    n_regions: int = 0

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
    def has_errors(self) -> bool:
        """If not, `rescaled` estimates them."""
        return True

    def rescaled(self, model: SeenModel, n_free: int) -> "Dataset":
        """With errors from its scatter about this model; itself, once they have settled."""
        return self

    def bootstrapped(self, rng: np.random.Generator) -> Term:
        """The term of one resampling of its objects."""
        raise InputError(f"{self.name} holds no haloes to resample")

    def jackknifed(self) -> Iterator[Term]:
        """The term without each of its sub-boxes in turn."""
        return iter(())

    def debiased_masses(self, model: SeenModel) -> Iterator[dict[str, np.ndarray]]:
        """Blocks of each object's likely true log mass and its error, in input order."""
        return iter(())


class Source(Protocol):
    """A data set that has been opened and checked, but whose rows are not yet read."""

    @property
    def files(self) -> Sequence[Path]: ...

    def read(self, readers: int | Readers | None) -> Dataset: ...
