"""Parameters, their priors, and the space that they span.

A fit holds all its P parameters, fixed or free, in one vector `theta`. `ParameterSpace` says what
stands at each position of that vector.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mrpfit.engine.numerics.arrays import Floats

# The width in dex of the default prior on log φ★. The Bayesian evidence takes the same width for
# the amplitude of every form, so that equivalent forms have equal evidence.
LOG_PHI_WIDTH = 60.0
# The least value of a parameter that must be positive.
LEAST_POSITIVE = 0.01

_TINY = 1e-300  # keeps a logarithm finite


@dataclass(frozen=True)
class Prior:
    """The prior on one parameter: exp(−(θ − mean)²/2σ²) between two bounds.

    Attributes
    ----------
    low, high : float
        The bounds. If they are equal, the parameter is fixed at that value.
    mean, sigma : float
        The prior is uniform if `sigma` is infinite. Even then, `mean` is where a search starts a
        parameter that is not the model's, such as one of a survey's richness law.
    default_bounds : bool
        False if the user chose the bounds, as a uniform prior.
    """

    low: float
    high: float
    mean: float = 0.0
    sigma: float = math.inf
    default_bounds: bool = True

    @property
    def fixed(self) -> bool:
        return self.low == self.high

    @property
    def ln_normalisation(self) -> float:
        """The natural logarithm of the prior's integral between its bounds."""
        if math.isinf(self.sigma):
            return math.log(self.high - self.low)
        scale = self.sigma * 2**0.5
        x_low = (self.low - self.mean) / scale
        x_high = (self.high - self.mean) / scale
        # Both are erf(x_high) − erf(x_low). Each keeps its digits in one tail.
        if x_low > 0:
            erf_difference = math.erfc(x_low) - math.erfc(x_high)
        else:
            erf_difference = math.erfc(-x_high) - math.erfc(-x_low)
        return math.log(max(erf_difference, _TINY) * self.sigma * math.sqrt(math.pi / 2))


@dataclass(frozen=True)
class Parameter:
    """One parameter of a model or of a data set.

    Attributes
    ----------
    name, label : str
        As in the summary, and in TeX.
    prior : Prior
    step : float
        A large but reasonable change. It is the unit in which searches measure their steps.
    loose : float
        An error above this means that the data do not fix the parameter.
    positive : bool
        Whether it must be above zero. If so, `step` and `loose` are fractions of its value.
    evidence_width : float or None
        The width that the evidence takes for the default prior, if not that of its bounds.
    per_dex_of_mass, per_dex_of_density : float
        Its change when the curve of dn/dlog10 M is moved up by one dex in mass, or in density.
        Changes of units and mass offsets rest on these.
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
        """Whether it is log10 of a mass."""
        return self.per_dex_of_mass == 1 and not self.per_dex_of_density

    def step_at(self, value: float) -> float:
        """Return a large but reasonable change from this value."""
        return self.step * value if self.positive else self.step

    def loosest_error(self, value: float) -> float:
        """Return the error above which the data do not fix the parameter, at this value."""
        return self.loose * value if self.positive else self.loose

    @property
    def ln_normalisation(self) -> float:
        """The natural logarithm of what its prior is divided by, in the evidence."""
        is_default = self.prior.default_bounds and math.isinf(self.prior.sigma)
        if is_default and self.evidence_width:
            return math.log(self.evidence_width)
        return self.prior.ln_normalisation

    def held_at(self, value: float) -> "Parameter":
        """Return the same parameter, fixed at this value."""
        return replace(self, prior=replace(self.prior, low=value, high=value))


_LOG_MASS_PRIOR = Prior(2, 20)
_LOG_DENSITY_PRIOR = Prior(-40, 20)  # LOG_PHI_WIDTH wide
_SLOPE_PRIOR = Prior(-6, 4)


def log_mass_parameter(name: str, label: str) -> Parameter:
    """Return a parameter that is log10 of a mass."""
    return Parameter(name, label, _LOG_MASS_PRIOR, loose=1, per_dex_of_mass=1)


def log_density_parameter(name: str, label: str) -> Parameter:
    """Return a parameter that is log10 of a number density."""
    return Parameter(name, label, _LOG_DENSITY_PRIOR, step=3, per_dex_of_density=1)


def slope_parameter(name: str, label: str) -> Parameter:
    """Return a parameter that is a slope of ln dn/dM against ln M."""
    return Parameter(name, label, _SLOPE_PRIOR)


@dataclass(frozen=True)
class ParameterSpace:
    """Every parameter of a fit, fixed or free, in the order of a parameter vector.

    Attributes
    ----------
    parameters : tuple of Parameter
        The model's come first, then the mass offsets, then the data sets' other nuisance
        parameters, and last the modes.
    n_reported : int
        The number of the model's parameters and the mass offsets together. A *mass offset* is a
        fitted bias of one data set's masses, in dex.
    n_modes : int
        The number of *modes*. These are the unit normal amplitudes of fluctuations, such as cosmic
        variance, and can be integrated out.
    """

    parameters: tuple[Parameter, ...]
    n_reported: int
    n_modes: int = 0

    def __len__(self) -> int:
        return len(self.parameters)

    def __getitem__(self, name: str) -> Parameter:
        return self.parameters[self.names.index(name)]

    def positions(self, names: Iterable[str]) -> list[int]:
        """Return where these parameters stand in a parameter vector."""
        return [self.names.index(name) for name in names]

    def named(self, theta: Floats) -> dict[str, float]:
        """Return the values of the first `n_reported` parameters, by name."""
        return dict(zip(self.names[: self.n_reported], theta, strict=False))

    def holding(self, values: Mapping[str, float]) -> "ParameterSpace":
        """Return the same space with the named parameters fixed at these values."""
        parameters = tuple(
            parameter.held_at(values[parameter.name]) if parameter.name in values else parameter
            for parameter in self.parameters
        )
        return replace(self, parameters=parameters)

    def steps(self, theta: Floats) -> Floats:
        """Return a large but reasonable change in each parameter from `theta`, as a (P,) array."""
        pairs = zip(self.parameters, theta, strict=True)
        return np.array([parameter.step_at(value) for parameter, value in pairs])

    @property
    def first_mode(self) -> int:
        """The position of the first mode, which is P if there are none."""
        return len(self) - self.n_modes

    @cached_property
    def names(self) -> list[str]:
        return [parameter.name for parameter in self.parameters]

    @cached_property
    def low(self) -> Floats:
        """The (P,) lower bounds."""
        return np.array([parameter.prior.low for parameter in self.parameters], dtype=float)

    @cached_property
    def high(self) -> Floats:
        """The (P,) upper bounds."""
        return np.array([parameter.prior.high for parameter in self.parameters], dtype=float)

    @cached_property
    def free(self) -> np.ndarray:
        """The (P,) mask of the parameters that are not fixed."""
        return self.low < self.high

    @cached_property
    def prior_mean(self) -> Floats:
        """The (P,) means of the priors."""
        return np.array([parameter.prior.mean for parameter in self.parameters], dtype=float)

    @cached_property
    def prior_precision(self) -> Floats:
        """The (P,) values of 1/σ² of the priors, which are zero for uniform ones."""
        sigmas = np.array([parameter.prior.sigma for parameter in self.parameters], dtype=float)
        return sigmas**-2
