"""A digest and its observation, made into a likelihood term and expected counts."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mrpfit.engine.arrays import Floats
from mrpfit.engine.digest import MassDigest
from mrpfit.engine.observation import Observation
from mrpfit.engine.quadrature import Panels, mass_panels
from mrpfit.engine.terms import ExactTerm, Term

# Log masses to ln dn/dlog10 M, for one set of parameters.
LogDensity = Callable[[Floats], Floats]


class Sample(Protocol):
    @property
    def term(self) -> Term: ...

    def expected(self, log_density: LogDensity, edges: Floats) -> Floats:
        """The expected counts between `edges` of catalogue log mass; the last may be infinite."""


def sum_in_bins(points: Floats, values: Floats, edges: Floats) -> Floats:
    return np.bincount(np.searchsorted(edges, points), values, len(edges) + 1)[1:-1].astype(float)


@dataclass(frozen=True)
class ExactSample:
    """Haloes whose masses have no errors."""

    observation: Observation
    panels: Panels
    term: ExactTerm

    @classmethod
    def of(cls, digest: MassDigest, observation: Observation) -> "ExactSample":
        panels = mass_panels(observation.log_mmin, digest.heaviest, observation.log_mmax)
        term = ExactTerm(
            panels.points,
            counts=panels.project(*digest.points()),
            exposure=observation.volume * panels.weights,
            constant=digest.n_halos * math.log(observation.volume),
        )
        return cls(observation, panels, term)

    def expected(self, log_density: LogDensity, edges: Floats) -> Floats:
        panels = self.panels.split_at(edges)
        counts = self.observation.volume * panels.weights * np.exp(log_density(panels.points))
        return sum_in_bins(panels.points, counts, edges)
