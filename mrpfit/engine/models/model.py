"""What a mass function must supply to be fitted."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mrpfit.engine.models.joint_prior import JointPrior
from mrpfit.engine.models.parameters import Parameter
from mrpfit.engine.numerics.arrays import Floats

# One redshift, or one for each mass.
Redshifts = Floats | float
# Log masses to ln dn/dlog10 M, for one set of parameters.
LogDensity = Callable[[Floats], Floats]
# Far past the cut-off the density is zero either way; the cap keeps derivatives finite.
LN_X_CAP = 200.0
SAME_REDSHIFT = 0.01


def distinct_redshifts(redshifts: Iterable[float]) -> list[float]:
    """In order, without those that are within SAME_REDSHIFT of a lower one."""
    found: list[float] = []
    for z in sorted(set(redshifts)):
        if not found or z - found[-1] > SAME_REDSHIFT:
            found.append(z)
    return found


def parameter_rows(thetas: Floats) -> Floats:
    """(P, B, 1) for (B, P) parameters, or (P, B, K) for those that differ from mass to mass."""
    return thetas.T[:, :, None] if thetas.ndim == 2 else thetas.swapaxes(0, 1)


@dataclass(frozen=True)
class Evolution:
    """`at` takes (..., P) coefficients and a redshift to the parameters of the `form`."""

    form: "Model"
    orders: Mapping[str, int]
    at: Callable[..., Floats]


@dataclass(frozen=True)
class Model:
    """A family of mass functions, as ℓ = ln dn/dlog10 M at each log mass and redshift.

    Attributes
    ----------
    parameters : tuple of Parameter
        With their priors. They lead every parameter vector, in this order.
    log_density : callable
        (B, P) parameters, (K,) log masses and redshifts to (B, K) values of ℓ. A form that can
        evolve also takes (B, P, K) parameters here, and (P, K) in `derivatives`.
    derivatives : callable
        (P,) parameters, log masses and redshifts to the gradient (K, P) and Hessian (K, P, P).
    starts : callable
        The data's least and greatest log mass to (G, B, P) trial shapes. The best of each group
        of B starts one search.
    amplitudes, slopes : tuple of str
        The parameters that, raised together by one, multiply the function by
        exp(`per_amplitude`), or by M/M★.
    shift : tuple of float
        The change of parameters that moves the function up by one dex in mass.
    derived, derive
        The names and labels of further quantities, and (..., P) parameters to their values.
    breaks : tuple of float
        The log masses at which ℓ is not smooth.
    cut_off : (str, str) or None
        The log mass and the sharpness of a cut-off whose sharpness can vary.
    relabel : callable or None
        Parameters to the conventional ones of the same function, if there are others.
    restated : callable or None
        (..., P) parameters to those that results report, if the amplitudes differ.
    joint_priors : tuple of JointPrior
        Priors on derived quantities, or on several parameters together.
    ridge : tuple of tuples of str
        Groups of parameters that keep a step of the search on the data, if `amplitudes` and
        `slopes` cannot. The first two groups that are free do so.
    one_curve : bool
        Whether it is one smooth function of mass, the same at every redshift.
    evolution : Evolution or None
        How its parameters change with redshift.
    step_slopes : tuple of float
        For a stepwise model, dℓ/dlog10 M on either side of each of its `breaks`.
    """

    name: str
    title: str
    parameters: tuple[Parameter, ...]
    log_density: Callable[[Floats, Floats, Redshifts], Floats]
    derivatives: Callable[[Floats, Floats, Redshifts], tuple[Floats, Floats]]
    starts: Callable[[float, float], Floats]
    amplitudes: tuple[str, ...]
    slopes: tuple[str, ...]
    shift: tuple[float, ...]
    derived: Mapping[str, str] = field(default_factory=dict)
    derive: Callable[[Floats], Floats] = lambda theta: theta[..., :0]
    per_amplitude: float = 1.0
    breaks: tuple[float, ...] = ()
    cut_off: tuple[str, str] | None = None
    relabel: Callable[[Floats], Floats] | None = None
    restated: Callable[[Floats], Floats] | None = None
    joint_priors: tuple[JointPrior, ...] = ()
    ridge: tuple[tuple[str, ...], ...] = ()
    one_curve: bool = True
    evolution: Evolution | None = None
    step_slopes: tuple[float, ...] = ()

    @cached_property
    def names(self) -> list[str]:
        return [parameter.name for parameter in self.parameters]

    def own(self, thetas: Floats) -> Floats:
        """This model's part of (..., P) parameter vectors."""
        return thetas[..., : len(self.parameters)]

    @cached_property
    def levers(self) -> list[tuple[int, list[int], float]]:
        """For the slope (1), then the level (0): the positions that move it, and by how much."""
        slopes, levels = ([*map(self.names.index, each)] for each in (self.slopes, self.amplitudes))
        return [each for each in ((1, slopes, 1.0), (0, levels, self.per_amplitude)) if each[1]]

    def stated_log_density(self, thetas: Floats, log_mass: Floats, z: Redshifts = 0.0) -> Floats:
        """(..., K) values of ℓ, for (..., P) parameters as results state them."""
        own = self.own(np.atleast_2d(thetas))
        own = 2 * own - self.restated(own) if self.restated else own
        return self.log_density(own, log_mass, z).reshape(*thetas.shape[:-1], -1)

    def at(self, theta: Floats, z: Redshifts = 0.0) -> LogDensity:
        """ℓ against log mass, for one set of parameters."""
        return lambda log_mass: self.log_density(self.own(theta)[None], log_mass, z)[0]
