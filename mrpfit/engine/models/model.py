"""What a mass function must supply to be fitted."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mrpfit.engine.models.joint_prior import JointPrior
from mrpfit.engine.models.mrp import MRP
from mrpfit.engine.models.parameters import Parameter, Prior
from mrpfit.engine.models.search_hints import SearchHints
from mrpfit.engine.numerics.arrays import LN10, Floats

# One redshift, or one for each mass.
Redshifts = Floats | float
# Log masses to ln dn/dlog10 M, for one set of parameters.
LnDensity = Callable[[Floats], Floats]
# Far past the cut-off the density is zero either way; the cap keeps derivatives finite.
LN_X_CAP = 200.0
SAME_REDSHIFT = 0.01
# A light cone's mean redshift is only roughly its own.
SAME_CONE_REDSHIFT = 0.1
LEVEL, SLOPE = 0, 1


def distinct_redshifts(redshifts: Iterable[float]) -> list[float]:
    """In order, without those that are within SAME_REDSHIFT of a lower one."""
    found: list[float] = []
    for z in sorted(set(redshifts)):
        if not found or z - found[-1] > SAME_REDSHIFT:
            found.append(z)
    return found


class ParameterGroup(NamedTuple):
    """Parameters that together change ℓ's mean `LEVEL`, or its mean `SLOPE` against ln M.

    Raising those at all the `positions` by one changes that `quantity` by `per_unit`.
    """

    quantity: int
    positions: list[int]
    per_unit: float


@dataclass(frozen=True)
class Derived:
    """A quantity that results report beside the parameters.

    Attributes
    ----------
    label : str
        In TeX.
    function : callable
        (..., P) parameters to (...) values, which are NaN where it does not exist.
    stands_for : str
        The parameter whose default prior gives way to a prior on this quantity, in the evidence.
    per_unit : float
        The change of that parameter for each unit of this quantity.
    """

    label: str
    function: Callable[[Floats], Floats]
    stands_for: str
    per_unit: float = 1.0


@dataclass(frozen=True)
class Evolution:
    """`at` takes (..., P) coefficients and a redshift to the parameters of the `form`."""

    form: "Model"
    orders: Mapping[str, int]
    at: Callable[..., Floats]


@dataclass(frozen=True, eq=False, kw_only=True)
class Model:
    """A family of mass functions, as ℓ = ln dn/dlog10 M at each log mass and redshift.

    `formula.smooth_form` makes one from a formula. Its subclasses are the stepwise function, and
    the wrappers that make a form evolve or tie it to the mean density.

    Attributes
    ----------
    name, title : str
        For configs, and for plots.
    parameters : tuple of Parameter
        With their priors. They lead every parameter vector, in this order.
    ln_density : callable
        (B, P) parameters, (K,) log masses and redshifts to (B, K) values of ℓ. A form that can
        evolve also takes (B, P, K) parameters here, and (P, K) in `derivatives`.
    derivatives : callable
        (P,) parameters, log masses and redshifts to the gradient (K, P) and Hessian (K, P, P).
    hints : SearchHints
    derived : mapping of Derived
    as_mrps : callable or None
        (P,) parameters to the MRPs whose sum it is, which gives its integrals in closed form.
    joint_priors : tuple of JointPrior
        Priors on derived quantities, or on several parameters together.
    """

    name: str
    title: str
    parameters: tuple[Parameter, ...]
    ln_density: Callable[[Floats, Floats, Redshifts], Floats]
    derivatives: Callable[[Floats, Floats, Redshifts], tuple[Floats, Floats]]
    hints: SearchHints
    derived: Mapping[str, Derived] = field(default_factory=dict)
    as_mrps: Callable[[Floats], tuple[MRP, ...]] | None = None
    joint_priors: tuple[JointPrior, ...] = ()

    @property
    def breaks(self) -> tuple[float, ...]:
        """The log masses at which ℓ is not smooth: the edges of a stepwise model, and else none."""
        return ()

    @property
    def evolution(self) -> Evolution | None:
        """How its parameters change with redshift, if they do."""
        return None

    @property
    def restated(self) -> Callable[[Floats], Floats] | None:
        """What turns (..., P) parameters into those that results report, if they differ."""
        return None

    @property
    def as_stated(self) -> "Model":
        """The model that takes the parameters which results report."""
        return self

    @property
    def one_curve(self) -> bool:
        """Whether it is one smooth function of mass, the same at every redshift."""
        return not (self.breaks or self.evolution)

    @cached_property
    def names(self) -> list[str]:
        return [parameter.name for parameter in self.parameters]

    @cached_property
    def priors(self) -> dict[str, Prior]:
        return {parameter.name: parameter.prior for parameter in self.parameters}

    @cached_property
    def shift(self) -> Floats:
        """The (P,) change of parameters that moves the function up by one dex in mass."""
        return np.array([parameter.per_dex_of_mass for parameter in self.parameters])

    @cached_property
    def parameter_groups(self) -> list[ParameterGroup]:
        """What moves the function's mean slope, and then what moves its mean level."""
        parameter_groups = []
        if slopes := [self.names.index(name) for name in self.hints.slopes]:
            parameter_groups.append(ParameterGroup(SLOPE, slopes, 1.0))
        if levels := [self.names.index(name) for name in self.hints.amplitudes]:
            parameter_groups.append(
                ParameterGroup(LEVEL, levels, LN10 / self.parameters[levels[0]].per_dex_of_density)
            )
        return parameter_groups

    def parameters_in(self, thetas: Floats) -> Floats:
        """Return this model's part of (..., P) parameter vectors."""
        return thetas[..., : len(self.parameters)]

    def at(self, theta: Floats, z: Redshifts = 0.0) -> LnDensity:
        """Return ℓ against log mass, for one set of parameters."""
        return lambda log_mass: self.ln_density(self.parameters_in(theta)[None], log_mass, z)[0]

    def derive(self, thetas: Floats) -> Floats:
        """Return the (..., Q) derived quantities of (..., P) parameters."""
        values = [quantity.function(thetas) for quantity in self.derived.values()]
        return np.stack(values, axis=-1) if values else thetas[..., :0]

    def moved(self, mass_dex: float, density_dex: float) -> tuple["Model", Floats]:
        """Return the model and the change of parameters that move the function by so many dex."""
        rise = np.array([parameter.per_dex_of_density for parameter in self.parameters])
        return self, mass_dex * self.shift + density_dex * rise
