"""Parameters, their priors, and the space that they span."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mrpfit.engine.numerics.arrays import Floats

# Every form's amplitude spans this many dex in the evidence, as log φ★ does by default.
LOG_PHI_WIDTH = 60.0
# The least value of a parameter that must be positive.
LEAST_POSITIVE = 0.01


@dataclass(frozen=True)
class Prior:
    """Normal within bounds; uniform if `sigma` is infinite; a fixed value if the bounds meet."""

    low: float
    high: float
    mean: float = 0.0
    sigma: float = math.inf
    default_bounds: bool = True

    @property
    def fixed(self) -> bool:
        return self.low == self.high

    @property
    def log_norm(self) -> float:
        """ln of what exp(−χ²/2) integrates to within the bounds."""
        if math.isinf(self.sigma):
            return math.log(self.high - self.low)
        low, high = ((end - self.mean) / (self.sigma * 2**0.5) for end in (self.low, self.high))
        inside = math.erfc(low) - math.erfc(high) if low > 0 else math.erfc(-high) - math.erfc(-low)
        return math.log(max(inside, 1e-300) * self.sigma * math.sqrt(math.pi / 2))


@dataclass(frozen=True)
class Parameter:
    """One parameter of a model or of a data set.

    Attributes
    ----------
    name, label : str
        As in the summary, and in TeX.
    step : float
        A large but reasonable change.
    loose : float
        An error above this means that the data do not fix the parameter.
    positive : bool
        If so, `step` and `loose` are fractions of the value.
    evidence_width : float or None
        The width that the evidence takes for the default prior, if not that of its bounds.
    per_dex_of_mass, per_dex_of_density : float
        Its change when the mass function is moved up by one dex in mass, or in density. Changes
        of units and mass offsets rest on these.
    """

    name: str
    label: str
    prior: Prior
    step: float = 1.0
    loose: float = math.inf
    positive: bool = False
    evidence_width: float | None = None
    per_dex_of_mass: float = 0.0
    per_dex_of_density: float = 0.0

    @property
    def is_log_mass(self) -> bool:
        return self.per_dex_of_mass == 1 and not self.per_dex_of_density

    def loosest_error(self, value: float) -> float:
        return self.loose * (value if self.positive else 1)

    @property
    def log_norm(self) -> float:
        """ln of what its prior is divided by, in the evidence."""
        default = self.prior.default_bounds and math.isinf(self.prior.sigma)
        if default and self.evidence_width:
            return math.log(self.evidence_width)
        return self.prior.log_norm

    def held_at(self, value: float) -> "Parameter":
        return replace(self, prior=replace(self.prior, low=value, high=value))


def log_mass_parameter(name: str, label: str) -> Parameter:
    """Return a parameter that is log10 of a mass."""
    return Parameter(name, label, Prior(2, 20), loose=1, per_dex_of_mass=1)


def log_density_parameter(name: str, label: str) -> Parameter:
    """Return a parameter that is log10 of a number density."""
    return Parameter(name, label, Prior(-40, 20), step=3, per_dex_of_density=1)


def slope_parameter(name: str, label: str) -> Parameter:
    """Return a parameter that is a slope of ln dn/dM against ln M."""
    return Parameter(name, label, Prior(-6, 4))


@dataclass(frozen=True)
class ParameterSpace:
    """Every parameter of a fit, fixed or free, in the order of a parameter vector.

    The first `n_reported` are the model's and the mass offsets. The data sets' other nuisance
    parameters follow, and the last `n_modes` are those of fluctuations, which can be integrated
    out.
    """

    parameters: tuple[Parameter, ...]
    n_reported: int
    n_modes: int = 0

    def __len__(self) -> int:
        return len(self.parameters)

    def __getitem__(self, name: str) -> Parameter:
        return self.parameters[self.names.index(name)]

    def positions(self, names: Iterable[str]) -> list[int]:
        return [self.names.index(name) for name in names]

    def named(self, theta: Floats) -> dict[str, float]:
        """The reported parameters' values."""
        return dict(zip(self.names[: self.n_reported], theta, strict=False))

    def holding(self, values: Mapping[str, float]) -> "ParameterSpace":
        """The same space with these parameters fixed."""
        held = (p.held_at(values[p.name]) if p.name in values else p for p in self.parameters)
        return replace(self, parameters=tuple(held))

    def steps(self, theta: Floats) -> Floats:
        """A large but reasonable change in each parameter."""
        pairs = zip(self.parameters, theta, strict=True)
        return np.array([each.step * (value if each.positive else 1) for each, value in pairs])

    @property
    def first_mode(self) -> int:
        return len(self) - self.n_modes

    @cached_property
    def names(self) -> list[str]:
        return [each.name for each in self.parameters]

    @cached_property
    def low(self) -> Floats:
        return np.array([each.prior.low for each in self.parameters], dtype=float)

    @cached_property
    def high(self) -> Floats:
        return np.array([each.prior.high for each in self.parameters], dtype=float)

    @cached_property
    def free(self) -> np.ndarray:
        return self.low < self.high

    @cached_property
    def prior_mean(self) -> Floats:
        return np.array([each.prior.mean for each in self.parameters], dtype=float)

    @cached_property
    def prior_precision(self) -> Floats:
        return np.array([each.prior.sigma for each in self.parameters], dtype=float) ** -2
