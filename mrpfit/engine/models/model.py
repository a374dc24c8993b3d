"""What a mass function must supply to be fitted.

A *form* is a family of mass functions, such as the MRP. A `Model` is a form with its priors, and
perhaps with evolution. It gives ℓ = ln dn/dlog10 M against log10 M, in the working units: Msun/h
and Mpc/h, or Msun and Mpc.

Here P counts the model's own parameters, `theta` is one vector of them, and `thetas` is a batch of
B. K counts the masses at which ℓ is needed.
"""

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
# A function from (K,) log masses to (K,) values of ℓ, for one set of parameters.
LnDensity = Callable[[Floats], Floats]

# The cap on ln x in a cut-off exp(−x). That far past it the density is zero either way, and the cap
# keeps the derivatives finite.
LN_X_CAP = 200.0
# Redshifts that differ by no more than this count as one.
SAME_REDSHIFT = 0.01
# The same for a light cone, whose mean redshift is only roughly that of its objects.
SAME_CONE_REDSHIFT = 0.1

# The two things that data fix best: the mean of ℓ over their masses, and its mean slope against
# ln M. The values are their columns in `RoughCurve.level_and_slope`.
LEVEL = 0
SLOPE = 1


def distinct_redshifts(redshifts: Iterable[float]) -> list[float]:
    """Return the redshifts in order, without any within SAME_REDSHIFT of the last one kept."""
    distinct: list[float] = []
    for z in sorted(set(redshifts)):
        if not distinct or z - distinct[-1] > SAME_REDSHIFT:
            distinct.append(z)
    return distinct


class ParameterGroup(NamedTuple):
    """A form's amplitudes, or its slopes: parameters that raise or tilt ℓ when changed together.

    Adding the same amount to every amplitude adds a constant to ℓ. Adding it to every slope adds a
    multiple of ln M. So the search and the sampler can give a model any mean level and mean slope
    over the data, without changing its cut-off. In the MRP the two groups are (ln A) and (α). In a
    double Schechter function they are (log φ₁, log φ₂) and (α₁, α₂).

    Attributes
    ----------
    quantity : int
        What the group sets: `LEVEL` for the amplitudes, and `SLOPE` for the slopes.
    positions : list of int
        Where its parameters stand in a parameter vector.
    per_unit : float
        The change of that quantity when all of them rise by one. It is 1 for α and for ln A, and
        ln 10 for log φ★.
    """

    quantity: int
    positions: list[int]
    per_unit: float


class MovedModel(NamedTuple):
    """A curve moved in mass and density: its `model`, and the (P,) `change` to add to `theta`."""

    model: "Model"
    change: Floats


@dataclass(frozen=True)
class Derived:
    """A quantity that results report beside the parameters, such as log H_T.

    H_T is the turnover mass, whose logarithmic bin holds the most matter.

    Attributes
    ----------
    label : str
        In TeX.
    function : callable
        It takes (..., P) parameters to (...) values, which are NaN where the quantity does not
        exist.
    stands_for : str
        The parameter that it could replace, as log H_T could log H★. If this quantity is given a
        prior, the evidence uses that in place of the parameter's default prior.
    per_unit : float
        The change of that parameter for each unit of this quantity.
    """

    label: str
    function: Callable[[Floats], Floats]
    stands_for: str
    per_unit: float = 1.0


@dataclass(frozen=True)
class Evolution:
    """How the parameters of a form change with redshift.

    Attributes
    ----------
    form : Model
        The mass function at any one redshift.
    orders : mapping of str to int
        The highest power of ln(1+z) in each of the form's parameters.
    at : callable
        `at(thetas, z)` takes the evolving model's (..., P) parameters, which are coefficients, to
        the form's own parameters at one redshift.
    """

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
        What configs call it, and what plots call it.
    parameters : tuple of Parameter
        With their priors. They lead every parameter vector of a fit, in this order.
    ln_density : callable
        `ln_density(thetas, log_mass, z)` takes (B, P) parameters, (K,) log masses, and one or K
        redshifts, to (B, K) values of ℓ. A form that can be made to evolve also takes (B, P, K)
        parameters, which differ from mass to mass.
    derivatives : callable
        `derivatives(theta, log_mass, z)` takes (P,) parameters to the (K, P) gradient and the
        (K, P, P) Hessian of ℓ in them. A form that can be made to evolve also takes (P, K).
    hints : SearchHints
        Help for the search for the best fit.
    derived : mapping of str to Derived
        The further quantities that results report, by name.
    as_mrps : callable or None
        It takes (P,) parameters to the MRPs whose sum is this function. That gives its integrals in
        closed form.
    joint_priors : tuple of JointPrior
        The priors on derived quantities, or on several parameters together.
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
    def form(self) -> "Model":
        """The form whose parameters evolve, or this model itself if it does not evolve."""
        return self.evolution.form if self.evolution else self

    @property
    def to_reported(self) -> Callable[[Floats], Floats] | None:
        """The function from its (..., P) parameters to those that results report, if they differ.

        They differ only for `mean_density.NormalisedModel`, whose fitted amplitude is not ln A.
        """
        return None

    @property
    def reported_model(self) -> "Model":
        """The model that takes the parameters which results report."""
        return self

    @property
    def is_smooth_and_static(self) -> bool:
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
        """The group of its slopes and then that of its amplitudes, if its hints name them.

        They must be adjusted in this order, since a tilt changes the mean level too.
        """
        groups = []
        slope_positions = [self.names.index(name) for name in self.hints.slopes]
        if slope_positions:
            groups.append(ParameterGroup(SLOPE, slope_positions, per_unit=1.0))
        amplitude_positions = [self.names.index(name) for name in self.hints.amplitudes]
        if amplitude_positions:
            per_dex = self.parameters[amplitude_positions[0]].per_dex_of_density
            groups.append(ParameterGroup(LEVEL, amplitude_positions, per_unit=LN10 / per_dex))
        return groups

    def parameters_in(self, thetas: Floats) -> Floats:
        """Return a view of this model's (..., P) part of a fit's longer parameter vectors."""
        return thetas[..., : len(self.parameters)]

    def at(self, theta: Floats, z: Redshifts = 0.0) -> LnDensity:
        """Return ℓ as a function of log mass, for one vector of parameters, which may be longer."""

        def ln_density(log_mass: Floats) -> Floats:
            return self.ln_density(self.parameters_in(theta)[None], log_mass, z)[0]

        return ln_density

    def derive(self, thetas: Floats) -> Floats:
        """Return the (..., Q) values of its Q derived quantities, for (..., P) parameters."""
        if not self.derived:
            return thetas[..., :0]
        return np.stack([quantity.function(thetas) for quantity in self.derived.values()], axis=-1)

    def moved(self, mass_dex: float, density_dex: float) -> MovedModel:
        """Return the model and the change of `theta` that raise the curve's masses and densities.

        Both moves are in dex. Only a stepwise model is itself changed, since its edges move.
        """
        per_dex_of_density = np.array(
            [parameter.per_dex_of_density for parameter in self.parameters]
        )
        return MovedModel(self, mass_dex * self.shift + density_dex * per_dex_of_density)
