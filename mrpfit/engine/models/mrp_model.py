"""The MRP as a form: ln dn/dlog10 M and its analytic derivatives."""

import numpy as np

from mrpfit.engine.models.formula import smooth_form
from mrpfit.engine.models.model import LN_X_CAP, Derived
from mrpfit.engine.models.mrp import MRP
from mrpfit.engine.models.parameters import (
    LOG_PHI_WIDTH,
    Parameter,
    Prior,
    log_mass_parameter,
    slope_parameter,
)
from mrpfit.engine.models.reparameterise import to_ht
from mrpfit.engine.models.search_hints import SearchHints
from mrpfit.engine.numerics.arrays import LN10, Floats

TURNOVER_LABEL = r"\log_{10}\mathcal{H}_T"


def _ln_density(
    log_mass: Floats, log_hs: Floats, alpha: Floats, beta: Floats, ln_a: Floats
) -> Floats:
    """Return ℓ = ln(A β H★ ln 10) + (α + 1) ln(M/H★) − (M/H★)^β."""
    # In place, since this is most of the cost of an MCMC step.
    ell = log_mass - log_hs
    x = LN10 * beta * ell
    np.exp(np.minimum(x, LN_X_CAP, out=x), out=x)
    ell *= LN10 * (alpha + 1)
    ell += ln_a + np.log(LN10 * beta) + LN10 * log_hs
    ell -= x
    return ell


def _derivatives(
    log_mass: Floats, log_hs: Floats, alpha: Floats, beta: Floats, ln_a: Floats
) -> tuple[Floats, Floats]:
    ln_y = LN10 * (log_mass - log_hs)
    x = np.exp(np.minimum(beta * ln_y, LN_X_CAP))
    gradient = np.array([LN10 * (beta * x - alpha), ln_y, 1 / beta - x * ln_y, np.ones_like(x)]).T
    hessian = np.zeros((len(x), 4, 4))
    hessian[:, 0, 0] = -((LN10 * beta) ** 2) * x
    hessian[:, 0, 1] = hessian[:, 1, 0] = -LN10
    hessian[:, 0, 2] = hessian[:, 2, 0] = LN10 * x * (1 + beta * ln_y)
    hessian[:, 2, 2] = -1 / beta**2 - x * ln_y**2
    return gradient, hessian


def _starts(low: float, high: float) -> Floats:
    # Each β gets cut-offs that range from barely felt to deep at the heaviest halo.
    log_x = np.linspace(-2, 2, 13)
    return np.array(
        [[(high - x / beta, -1.9, beta, -40) for x in log_x] for beta in (0.15, 0.4, 1, 2.5, 8)]
    )


def _log_phi_star(theta: Floats) -> Floats:
    return theta[..., 3] / LN10 + theta[..., 0]


MRP_MODEL = smooth_form(
    "mrp",
    "MRP",
    (
        log_mass_parameter("log_hs", r"\log_{10}\mathcal{H}_\star"),
        slope_parameter("alpha", r"\alpha"),
        Parameter("beta", r"\beta", Prior(0.05, 10), step=0.5, loose=1, positive=True),
        # A is per unit mass, as well as per unit volume.
        Parameter(
            "ln_a",
            r"\ln A",
            Prior(-500, 500),
            step=20,
            evidence_width=LOG_PHI_WIDTH * LN10,
            per_dex_of_mass=-LN10,
            per_dex_of_density=LN10,
        ),
    ),
    _ln_density,
    derivatives=_derivatives,
    hints=SearchHints(
        _starts,
        amplitudes=("ln_a",),
        slopes=("alpha",),
        cut_off=("log_hs", "beta"),
        ridge=(("ln_a",), ("alpha",), ("log_hs",)),
    ),
    derived={
        "log_ht": Derived(TURNOVER_LABEL, lambda theta: to_ht(theta)[..., 0], "log_hs"),
        "log_phi_star": Derived(r"\log_{10}\phi_\star", _log_phi_star, "ln_a", LN10),
    },
    as_mrps=lambda theta: (MRP(*theta.tolist()),),
)
