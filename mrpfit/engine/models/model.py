"""What a mass function must supply to be fitted."""

from collections.abc import Callable, Mapping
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


@dataclass(frozen=True)
class Model:
    """A family of mass functions, as ℓ = ln dn/dlog10 M at each log mass and redshift.

    Attributes
    ----------
    parameters : tuple of Parameter
        With their priors. They lead every parameter vector, in this order.
    log_density : callable
        (B, P) parameters, (K,) log masses and redshifts to (B, K) values of ℓ.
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
        return [(1, slopes, 1.0), (0, levels, self.per_amplitude)]

    def stated_log_density(self, thetas: Floats, log_mass: Floats, z: Redshifts = 0.0) -> Floats:
        """(..., K) values of ℓ, for (..., P) parameters as results state them."""
        own = self.own(np.atleast_2d(thetas))
        own = 2 * own - self.restated(own) if self.restated else own
        return self.log_density(own, log_mass, z).reshape(*thetas.shape[:-1], -1)

    def at(self, theta: Floats, z: Redshifts = 0.0) -> LogDensity:
        """ℓ against log mass, for one set of parameters."""
        return lambda log_mass: self.log_density(self.own(theta)[None], log_mass, z)[0]
