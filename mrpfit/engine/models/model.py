"""The functional forms that can be fitted, as ln dn/dlog10 M with analytic derivatives.

A form that is added to `FORMS` works with every likelihood and command.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from mrpfit.engine.models.reparameterise import to_ht
from mrpfit.engine.numerics.arrays import LN10, Floats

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
    amplitudes, slopes: the parameters that, raised together by one, multiply the function by
        exp(`per_amplitude`), or by M/M★.
    shift: the change of parameters that moves the function up by one dex in mass.
    relabel: parameters to the conventional ones of the same function, if there are others.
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
    shift: tuple[float, ...]
    per_amplitude: float = 1.0
    cut_off: tuple[int, int] | None = None
    relabel: Callable[[Floats], Floats] | None = None
    restated: tuple["Form", Callable[[Floats], Floats]] | None = None

    @property
    def names(self) -> list[str]:
        return [parameter.name for parameter in self.parameters]

    @property
    def levers(self) -> list[tuple[int, list[int], float]]:
        """For the slope (1) and then the level (0): what moves it, and how far for each unit."""
        return [(1, list(self.slopes), 1.0), (0, list(self.amplitudes), self.per_amplitude)]

    def at(self, theta: Floats) -> Callable[[Floats], Floats]:
        """ln dn/dlog10 M against log mass, for one set of parameters."""
        return lambda log_mass: self.log_density(theta[None], log_mass)[0]


def _mrp_log_density(thetas: Floats, log_mass: Floats) -> Floats:
    log_hs, alpha, beta, ln_a = thetas.T[:, :, None]
    # In place, since this is most of the cost of an MCMC step.
    ell = log_mass - log_hs
    x = LN10 * beta * ell
    np.exp(np.minimum(x, _LN_X_CAP, out=x), out=x)
    ell *= LN10 * (alpha + 1)
    ell += ln_a + np.log(LN10 * beta) + LN10 * log_hs
    ell -= x
    return ell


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
    shift=(1, 0, 0, -LN10),
    cut_off=(0, 2),
)


def _schechter_parts(thetas: Floats, log_mass: Floats) -> tuple[Floats, Floats]:
    """For (log M★, α₁, log φ₁, α₂, ...): ln M/M★, and each component's ln of φ (M/M★)^(α+1)."""
    ln_y = LN10 * (log_mass - thetas[:, :1])
    return ln_y, LN10 * thetas.T[2::2, :, None] + (thetas.T[1::2, :, None] + 1) * ln_y


def _schechter_log_density(thetas: Floats, log_mass: Floats) -> Floats:
    ln_y, parts = _schechter_parts(thetas, log_mass)
    return math.log(LN10) + np.logaddexp.reduce(parts) - np.exp(np.minimum(ln_y, _LN_X_CAP))


def _schechter_derivatives(theta: Floats, log_mass: Floats) -> tuple[Floats, Floats]:
    ln_y, parts = (each[..., 0, :] for each in _schechter_parts(theta[None], log_mass))
    shares = np.exp(parts - np.logaddexp.reduce(parts))
    gradient = np.zeros((len(ln_y), len(theta)))
    hessian = np.zeros((len(ln_y), len(theta), len(theta)))
    for slope, share in zip(range(1, len(theta), 2), shares, strict=True):
        own = np.zeros_like(gradient)
        own[:, 0], own[:, slope], own[:, slope + 1] = -LN10 * (theta[slope] + 1), ln_y, LN10
        gradient += share[:, None] * own
        hessian += share[:, None, None] * own[:, None] * own[..., None]
        hessian[:, [0, slope], [slope, 0]] -= LN10 * share[:, None]
    hessian -= gradient[:, None] * gradient[..., None]
    y = np.exp(np.minimum(ln_y, _LN_X_CAP))
    gradient[:, 0] += LN10 * y
    hessian[:, 0, 0] -= LN10**2 * y
    return gradient, hessian


def _schechter_form(name: str, suffixes: tuple[str, ...], shapes: list[tuple[float, ...]]) -> Form:
    """`shapes` are the slopes and amplitudes from which searches start."""
    parameters = [Parameter("log_mstar", r"\log_{10}M_\star", (2, 20), loose=1)]
    for suffix in suffixes:
        # A second component that the data do not need shows as large errors on these.
        loose = 1 if suffix else math.inf
        parameters += [
            Parameter(f"alpha{suffix}", rf"\alpha{suffix}", (-6, 4), loose=loose),
            Parameter(
                f"log_phi{suffix or '_star'}",
                rf"\log_{{10}}\phi{suffix or '_*'}",
                (-40, 20),
                step=3,
                loose=loose,
            ),
        ]

    def starts(low: float, high: float) -> Floats:
        return np.array([[(high - x, *shape) for x in np.linspace(-2, 2, 21)] for shape in shapes])

    def steepest_last(theta: Floats) -> Floats:
        pairs = theta[1:].reshape(-1, 2)
        return np.r_[theta[0], pairs[np.argsort(-pairs[:, 0])].ravel()]

    return Form(
        name=name,
        title=name.replace("_", " ").replace("sch", "Sch"),
        parameters=tuple(parameters),
        log_density=_schechter_log_density,
        derivatives=_schechter_derivatives,
        starts=starts,
        amplitudes=tuple(range(2, len(parameters), 2)),
        slopes=tuple(range(1, len(parameters), 2)),
        derived={},
        derive=lambda theta: theta[..., :0],
        shift=(1,) + (0,) * (len(parameters) - 1),
        per_amplitude=LN10,
        relabel=steepest_last,
    )


_TWO_PARTS = [(-1.5 + gap, -3 + rise, -1.5, -3) for gap in (0.5, 1.2) for rise in (-0.5, 0.7, 2)]
FORMS = {
    form.name: form
    for form in (
        MRP_FORM,
        _schechter_form("schechter", ("",), [(-1.5, -3)]),
        _schechter_form("double_schechter", ("_1", "_2"), list(_TWO_PARTS)),
    )
}
