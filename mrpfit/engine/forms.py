"""The functional forms that can be fitted, as ln dn/dlog10 M with analytic derivatives."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from mrpfit.engine.arrays import LN10, Floats
from mrpfit.engine.reparameterise import to_ht

# Far past the cut-off the density is zero either way; the cap keeps derivatives finite.
_LN_X_CAP = 200.0


@dataclass(frozen=True)
class Parameter:
    """One parameter of a form.

    `bounds` is the default prior. An error above `loose` means that the data do not fix it.
    A `positive` parameter has its `step` and `loose` as fractions of its value.
    """

    name: str
    label: str
    bounds: tuple[float, float]
    step: float = 1.0
    loose: float = math.inf
    positive: bool = False

    def loosest_error(self, value: float) -> float:
        return self.loose * (value if self.positive else 1)


@dataclass(frozen=True)
class Form:
    """A family of mass functions.

    log_density: (B, P) parameters and (K,) log masses to (B, K) values of ln dn/dlog10 M.
    derivatives: (P,) and (K,) to its gradient (K, P) and Hessian (K, P, P).
    starts: the data's range in log mass to (G, B, P) trial shapes; the best of each group of B
        starts one search.
    amplitudes, slopes: the parameters that, raised together by one, multiply the function by e,
        or by M/M★.
    derived, derive: the names and labels of further quantities, and (..., P) to their values.
    cut_off: the log mass and the sharpness of a cut-off whose sharpness can vary.
    restated: the form in which results are reported, if another, and the map to its parameters.
        Only the amplitudes may differ.
    """

    name: str
    title: str
    parameters: tuple[Parameter, ...]
    log_density: Callable[[Floats, Floats], Floats]
    derivatives: Callable[[Floats, Floats], tuple[Floats, Floats]]
    starts: Callable[[float, float], Floats]
    amplitudes: tuple[int, ...]
    slopes: tuple[int, ...]
    derived: Mapping[str, str]
    derive: Callable[[Floats], Floats]
    cut_off: tuple[int, int] | None = None
    restated: tuple["Form", Callable[[Floats], Floats]] | None = None

    @property
    def names(self) -> list[str]:
        return [parameter.name for parameter in self.parameters]

    def at(self, theta: Floats) -> Callable[[Floats], Floats]:
        """ln dn/dlog10 M against log mass, for one set of parameters."""
        return lambda log_mass: self.log_density(theta[None], log_mass)[0]


def _mrp_log_density(thetas: Floats, log_mass: Floats) -> Floats:
    log_hs, alpha, beta, ln_a = thetas.T[:, :, None]
    ln_y = LN10 * (log_mass - log_hs)
    level = ln_a + np.log(LN10 * beta) + LN10 * log_hs
    return level + (alpha + 1) * ln_y - np.exp(np.minimum(beta * ln_y, _LN_X_CAP))


def _mrp_derivatives(theta: Floats, log_mass: Floats) -> tuple[Floats, Floats]:
    log_hs, alpha, beta, _ = theta
    ln_y = LN10 * (log_mass - log_hs)
    x = np.exp(np.minimum(beta * ln_y, _LN_X_CAP))
    gradient = np.array([LN10 * (beta * x - alpha), ln_y, 1 / beta - x * ln_y, np.ones_like(x)]).T
    hessian = np.zeros((len(x), 4, 4))
    hessian[:, 0, 0] = -((LN10 * beta) ** 2) * x
    hessian[:, 0, 1] = hessian[:, 1, 0] = -LN10
    hessian[:, 0, 2] = hessian[:, 2, 0] = LN10 * x * (1 + beta * ln_y)
    hessian[:, 2, 2] = -1 / beta**2 - x * ln_y**2
    return gradient, hessian


def _mrp_starts(low: float, high: float) -> Floats:
    # Each β gets cut-offs that range from barely felt to deep at the heaviest halo.
    log_x = np.linspace(-2, 2, 13)
    return np.array(
        [[(high - x / beta, -1.9, beta, -40) for x in log_x] for beta in (0.15, 0.4, 1, 2.5, 8)]
    )


def _mrp_derive(theta: Floats) -> Floats:
    return np.array([to_ht(theta)[..., 0], theta[..., 3] / LN10 + theta[..., 0]]).T


MRP_FORM = Form(
    name="mrp",
    title="MRP",
    parameters=(
        Parameter("log_hs", r"\log_{10}\mathcal{H}_\star", (2, 20), loose=1),
        Parameter("alpha", r"\alpha", (-6, 4)),
        Parameter("beta", r"\beta", (0.05, 10), step=0.5, loose=1, positive=True),
        Parameter("ln_a", r"\ln A", (-500, 500), step=20),
    ),
    log_density=_mrp_log_density,
    derivatives=_mrp_derivatives,
    starts=_mrp_starts,
    amplitudes=(3,),
    slopes=(1,),
    derived={"log_ht": r"\log_{10}\mathcal{H}_T", "log_phi_star": r"\log_{10}\phi_\star"},
    derive=_mrp_derive,
    cut_off=(0, 2),
)
