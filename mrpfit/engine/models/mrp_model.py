"""The MRP as a model to fit: ln dn/dlog10 M and its analytic derivatives."""

import numpy as np

from mrpfit.engine.models.model import LN_X_CAP, Model, Redshifts, parameter_rows
from mrpfit.engine.models.parameters import LOG_PHI_WIDTH, Parameter, Prior
from mrpfit.engine.models.reparameterise import to_ht
from mrpfit.engine.numerics.arrays import LN10, Floats


def _mrp_log_density(thetas: Floats, log_mass: Floats, z: Redshifts) -> Floats:
    log_hs, alpha, beta, ln_a = parameter_rows(thetas)
    # In place, since this is most of the cost of an MCMC step.
    ell = log_mass - log_hs
    x = LN10 * beta * ell
    np.exp(np.minimum(x, LN_X_CAP, out=x), out=x)
    ell *= LN10 * (alpha + 1)
    ell += ln_a + np.log(LN10 * beta) + LN10 * log_hs
    ell -= x
    return ell


def _mrp_derivatives(theta: Floats, log_mass: Floats, z: Redshifts) -> tuple[Floats, Floats]:
    log_hs, alpha, beta, _ = theta
    ln_y = LN10 * (log_mass - log_hs)
    x = np.exp(np.minimum(beta * ln_y, LN_X_CAP))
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


MRP_MODEL = Model(
    name="mrp",
    title="MRP",
    parameters=(
        Parameter("log_hs", r"\log_{10}\mathcal{H}_\star", Prior(2, 20), loose=1),
        Parameter("alpha", r"\alpha", Prior(-6, 4)),
        Parameter("beta", r"\beta", Prior(0.05, 10), step=0.5, loose=1, positive=True),
        Parameter("ln_a", r"\ln A", Prior(-500, 500), step=20, evidence_width=LOG_PHI_WIDTH * LN10),
    ),
    log_density=_mrp_log_density,
    derivatives=_mrp_derivatives,
    starts=_mrp_starts,
    amplitudes=("ln_a",),
    slopes=("alpha",),
    derived={"log_ht": r"\log_{10}\mathcal{H}_T", "log_phi_star": r"\log_{10}\phi_\star"},
    derive=_mrp_derive,
    shift=(1, 0, 0, -LN10),
    ridge=(("ln_a",), ("alpha",), ("log_hs",)),
    cut_off=("log_hs", "beta"),
)
