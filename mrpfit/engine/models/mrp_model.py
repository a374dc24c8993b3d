"""The MRP as a form that can be fitted, with analytic derivatives (Murray et al. 2018, §2, App. D).

With y = M/H★ and x = y^β,

    ℓ = ln dn/dlog10 M = ln(A β H★ ln 10) + (α + 1) ln y − x.

The parameters are (log10 H★, α, β, ln A), in that order. Masses and lengths are in Msun/h and
Mpc/h, or in Msun and Mpc. ln x is capped at `LN_X_CAP`, far past the cut-off, so that nothing
overflows.
"""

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
from mrpfit.engine.models.search_hints import CutOff, SearchHints
from mrpfit.engine.numerics.arrays import LN10, Floats

# In TeX, for the *turnover* H_T: the mass whose logarithmic bin holds the most matter.
TURNOVER_LABEL = r"\log_{10}\mathcal{H}_T"

# The positions of the parameters.
_LOG_HS = 0
_ALPHA = 1
_BETA = 2
_LN_A = 3

# One search starts at each of these β.
_START_BETAS = (0.15, 0.4, 1, 2.5, 8)
# Each tries these log10 of the cut-off's *depth*, which is x at the heaviest halo.
_START_LOG_DEPTHS = np.linspace(-2, 2, 13)
# If α and ln A are free, the search at once adjusts these to the data.
_START_ALPHA = -1.9
_START_LN_A = -40


def _ln_density(
    log_mass: Floats, log_hs: Floats, alpha: Floats, beta: Floats, ln_a: Floats
) -> Floats:
    """Return the (B, K) values of ℓ, for arguments that broadcast.

    Parameters
    ----------
    log_mass : (K,) ndarray
        log10 M, in the same unit as H★.
    log_hs, alpha, beta, ln_a : (B, 1) or (B, K) ndarray
        log10 H★, α, β and ln A, for each of B models. Under evolution they have a value for each
        mass. A is per unit mass and volume.
    """
    # This is most of the cost of an MCMC step, so it works in place, in two arrays.
    log_y = log_mass - log_hs
    ln_x = LN10 * beta * log_y
    np.minimum(ln_x, LN_X_CAP, out=ln_x)
    x = np.exp(ln_x, out=ln_x)

    ell = np.multiply(log_y, LN10 * (alpha + 1), out=log_y)
    ell += ln_a + np.log(LN10 * beta) + LN10 * log_hs
    ell -= x
    return ell


def _derivatives(
    log_mass: Floats, log_hs: Floats, alpha: Floats, beta: Floats, ln_a: Floats
) -> tuple[Floats, Floats]:
    """Return the derivatives of ℓ in the four parameters, at K log masses.

    Parameters
    ----------
    log_mass : (K,) ndarray
        log10 M, in the same unit as H★.
    log_hs, alpha, beta, ln_a : float or (K,) ndarray
        log10 H★, α, β and ln A. Each is one number, or has a value for each mass. No derivative
        depends on ln A.

    Returns
    -------
    gradient, hessian : (K, 4) and (K, 4, 4) ndarray
        The first and second derivatives, in the order of the arguments.
    """
    ln_y = LN10 * (log_mass - log_hs)
    x = np.exp(np.minimum(beta * ln_y, LN_X_CAP))

    by_log_hs = LN10 * (beta * x - alpha)
    by_alpha = ln_y
    by_beta = 1 / beta - x * ln_y
    by_ln_a = np.ones_like(x)
    gradient = np.array([by_log_hs, by_alpha, by_beta, by_ln_a]).T

    hessian = np.zeros((len(x), 4, 4))
    hessian[:, _LOG_HS, _LOG_HS] = -((LN10 * beta) ** 2) * x
    hessian[:, _LOG_HS, _ALPHA] = hessian[:, _ALPHA, _LOG_HS] = -LN10
    hessian[:, _LOG_HS, _BETA] = hessian[:, _BETA, _LOG_HS] = LN10 * x * (1 + beta * ln_y)
    hessian[:, _BETA, _BETA] = -1 / beta**2 - x * ln_y**2
    return gradient, hessian


def _starts(lightest: float, heaviest: float) -> Floats:
    """Return the (n_betas, n_depths, 4) trial parameters for data between these log masses."""
    searches = []
    for beta in _START_BETAS:
        cut_off_masses = heaviest - _START_LOG_DEPTHS / beta
        searches.append([(log_hs, _START_ALPHA, beta, _START_LN_A) for log_hs in cut_off_masses])
    return np.array(searches)


def _log_turnover(thetas: Floats) -> Floats:
    """Return log10 H_T for (..., 4) parameters. It is NaN for α ≤ −2."""
    return to_ht(thetas)[..., 0]


def _log_phi_star(thetas: Floats) -> Floats:
    """Return log10 φ★ for (..., 4) parameters, where φ★ = A H★."""
    return thetas[..., _LN_A] / LN10 + thetas[..., _LOG_HS]


def _as_mrps(theta: Floats) -> tuple[MRP, ...]:
    """Return the MRPs whose sum is this form, for (4,) parameters. Here there is just one."""
    return (MRP(*theta.tolist()),)


MRP_MODEL = smooth_form(
    "mrp",
    "MRP",
    (
        log_mass_parameter("log_hs", r"\log_{10}\mathcal{H}_\star"),
        slope_parameter("alpha", r"\alpha"),
        # Its `step` in a search, and the error above which the data leave it `loose`, are fractions
        # of its value.
        Parameter("beta", r"\beta", Prior(0.05, 10), step=0.5, loose=1, positive=True),
        # A is per unit mass, as well as per unit volume. So ln A falls by ln 10 if the curve moves
        # up by a dex in mass, and rises by as much for a dex in density. The evidence takes its
        # prior to be as wide as that of log10 φ★ in the other forms.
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
        cut_off=CutOff(log_mass="log_hs", sharpness="beta"),
        # If ln A or α is held or evolves, the first two of these that are free follow the data.
        ridge=(("ln_a",), ("alpha",), ("log_hs",)),
    ),
    # A prior on either replaces, in the evidence, that of the parameter which it `stands_for`. That
    # parameter changes by `per_unit` for each unit of it.
    derived={
        "log_ht": Derived(TURNOVER_LABEL, _log_turnover, stands_for="log_hs"),
        "log_phi_star": Derived(
            r"\log_{10}\phi_\star", _log_phi_star, stands_for="ln_a", per_unit=LN10
        ),
    },
    as_mrps=_as_mrps,
)
