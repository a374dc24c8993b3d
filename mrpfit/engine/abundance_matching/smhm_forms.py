"""Closed forms of the stellar-to-halo mass ratio M★/M, and their least-squares fits in dex.

They are those of Murray et al. 2018, §6: M13 (Mutch et al. 2013), M10 (Moster et al. 2010), B10
(Behroozi et al. 2010), and the paper's own triple power law, TPL. Each takes its parameters by the
names that they have in `summary.json`, with an array of log10 halo masses, and returns log10 M★/M.
Both masses are in Msun/h, or in Msun under `units: physical`.

Abundance matching gives the limit M★/M → K M^p at low mass. A fit is *tied* if two of its
parameters are set by that limit.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import optimize

from mrpfit.engine.abundance_matching.equal_abundance import LowMassLimit
from mrpfit.engine.numerics.arrays import LN10, Floats

# The values of a form's parameters, by name.
Parameters = dict[str, float]

_LOG_2 = float(np.log10(2))
_TINY = 1e-300  # keeps log10 k finite at k = 0

# Inverting B10.
_N_BISECTIONS = 24
_GREATEST_EXPONENT = 100  # keeps powers of ten finite

# The fits.
_BOUNDS = {
    "sigma": (0.05, 50),
    "beta": (0.01, 10),
    "gamma": (0, 10),
    "delta": (0, 10),
    "log_w": (-12, 12),
    "k": (0, 1e4),
}
_OTHER_BOUNDS = (-40, 40)  # for the log masses and log ratios
_SCOUTING_EVALUATIONS = 25  # each start gets a short search, and only the best is finished
_FINAL_EVALUATIONS = 300
_FINAL_TOLERANCE = 1e-13


@dataclass(frozen=True)
class Relation:
    """A family of stellar mass–halo mass relations.

    Attributes
    ----------
    log_ratio : callable
        It takes the parameters and log halo masses to log10 M★/M.
    starts : callable
        It takes the log halo mass at which M★/M peaks, and log10 M★/M there, to the sets of
        parameters from which searches start. Their slopes and widths are only rough guesses. Each
        set lists the parameters in the order in which they are reported.
    tie : callable or None
        It takes the other parameters and the low-mass limit to the two that the limit fixes.
    """

    log_ratio: Callable[[Parameters, Floats], Floats]
    starts: Callable[[float, float], list[Parameters]]
    tie: Callable[[Parameters, LowMassLimit], Parameters] | None = None


@dataclass(frozen=True)
class FittedRelation:
    """A relation with its best parameters, and the `rms` and `largest` of its residuals in dex."""

    relation: Relation
    parameters: Parameters
    rms: float
    largest: float

    def log_ratio(self, log_mass: Floats) -> Floats:
        """Return log10 M★/M at these log halo masses."""
        return self.relation.log_ratio(self.parameters, log_mass)


def _log_sum(*log_terms: Floats | float) -> Floats:
    """Return log10 of a sum, from log10 of its terms, which broadcast."""
    return np.logaddexp.reduce(LN10 * np.array(np.broadcast_arrays(*log_terms))) / LN10


def _m13(parameters: Parameters, log_mass: Floats) -> Floats:
    """Return log10 of ε exp(−[(log M − log M_peak) / σ]²)."""
    deviate = (log_mass - parameters["log_m_peak"]) / parameters["sigma"]
    return parameters["log_epsilon"] - deviate**2 / LN10


def _m10(parameters: Parameters, log_mass: Floats) -> Floats:
    """Return log10 of 2 f₀ / (y^−β + y^γ), where y = M/M₁."""
    log_y = log_mass - parameters["log_m1"]
    log_denominator = _log_sum(-parameters["beta"] * log_y, parameters["gamma"] * log_y)
    return _LOG_2 + parameters["log_f0"] - log_denominator


def _tpl(parameters: Parameters, log_mass: Floats) -> Floats:
    """Return log10 of (w y^δ + 2 f₀) / (y^−β + w y^γ + k), where y = M/M₁.

    The paper prints −δ, which contradicts its own high-mass slope, δ − γ.
    """
    log_y = log_mass - parameters["log_m1"]
    log_w = parameters["log_w"]
    log_numerator = _log_sum(log_w + parameters["delta"] * log_y, _LOG_2 + parameters["log_f0"])
    log_denominator = _log_sum(
        -parameters["beta"] * log_y,
        log_w + parameters["gamma"] * log_y,
        np.log10(parameters["k"] + _TINY),
    )
    return log_numerator - log_denominator


def _b10_log_halo_mass(parameters: Parameters, log_y: Floats) -> Floats:
    """Return log M = log M₀ + β log y + y^δ / (1 + y^−γ) − ½, where y = M★/M₁."""
    y_to_delta = 10 ** np.minimum(parameters["delta"] * log_y, _GREATEST_EXPONENT)
    y_to_minus_gamma = 10 ** np.minimum(-parameters["gamma"] * log_y, _GREATEST_EXPONENT)
    upturn = y_to_delta / (1 + y_to_minus_gamma)
    return parameters["log_m0"] + parameters["beta"] * log_y + upturn - 0.5


def _b10(parameters: Parameters, log_mass: Floats) -> Floats:
    """Return log10 M★/M, by solving `_b10_log_halo_mass` for log y."""
    # The upturn y^δ / (1 + y^−γ) is positive, and at most 1 where y < 1. So log y lies between
    # `low` and `high`.
    high = (log_mass - parameters["log_m0"] + 0.5) / parameters["beta"]
    low = np.minimum(high - 1 / parameters["beta"], 0)
    for _ in range(_N_BISECTIONS):
        middle = (low + high) / 2
        is_too_heavy = _b10_log_halo_mass(parameters, middle) > log_mass
        low = np.where(is_too_heavy, low, middle)
        high = np.where(is_too_heavy, middle, high)

    # A straight line across the last bracket finishes it.
    log_m_low = _b10_log_halo_mass(parameters, low)
    log_m_high = _b10_log_halo_mass(parameters, high)
    past_low = (high - low) * (log_mass - log_m_low) / (log_m_high - log_m_low)
    log_stellar_mass = parameters["log_m1"] + low + past_low
    return log_stellar_mass - log_mass


def _tie_m10(parameters: Parameters, limit: LowMassLimit) -> Parameters:
    """Return β and f₀ of M10 or TPL, from β = p and 2 f₀ / M₁^p = K."""
    p, log_k = limit
    return {"beta": p, "log_f0": log_k + p * parameters["log_m1"] - _LOG_2}


def _tie_b10(parameters: Parameters, limit: LowMassLimit) -> Parameters:
    """Return β and M₀ of B10, from β = 1/(p + 1) and M₁ (√10 / M₀)^(1/β) = K."""
    p, log_k = limit
    beta = 1 / (p + 1)
    return {"beta": beta, "log_m0": 0.5 + beta * (parameters["log_m1"] - log_k)}


# The numbers below are only where the least-squares fits start. Each start is tried, and the most
# promising is followed to the end.


def _m13_starts(log_peak_mass: float, log_peak_ratio: float) -> list[Parameters]:
    return [{"log_epsilon": log_peak_ratio, "log_m_peak": log_peak_mass, "sigma": 1.5}]


def _m10_starts(log_peak_mass: float, log_peak_ratio: float) -> list[Parameters]:
    return [{"log_m1": log_peak_mass, "log_f0": log_peak_ratio, "beta": 1, "gamma": 0.6}]


def _b10_starts(log_peak_mass: float, log_peak_ratio: float) -> list[Parameters]:
    """Return starts with M₀ and M₁ a little above the peak's halo and stellar masses."""
    dex_above_peak = 0.3
    return [
        {
            "log_m0": log_peak_mass + dex_above_peak,
            "log_m1": log_peak_mass + log_peak_ratio + dex_above_peak,
            "beta": 0.5,
            "delta": 0.6,
            "gamma": gamma,
        }
        for gamma in (1, 3)
    ]


def _tpl_starts(log_peak_mass: float, log_peak_ratio: float) -> list[Parameters]:
    """Return starts with M₁ at the peak or below it, and with one slope δ − γ at high mass."""
    return [
        {
            "log_m1": log_peak_mass - dex_below_peak,
            "log_f0": log_peak_ratio - dex_below_peak,
            "beta": 0.9,
            "gamma": delta + 0.7,
            "log_w": -2 * dex_below_peak,
            "delta": delta,
            "k": 0.3,
        }
        for dex_below_peak, delta in product((0, 0.9, 1.8), (0.5, 1.1))
    ]


RELATIONS = {
    "M13": Relation(_m13, _m13_starts),
    "M10": Relation(_m10, _m10_starts, _tie_m10),
    "B10": Relation(_b10, _b10_starts, _tie_b10),
    "TPL": Relation(_tpl, _tpl_starts, _tie_m10),
}


def fit_relation(
    relation: Relation, log_mass: Floats, log_ratio: Floats, limit: LowMassLimit | None = None
) -> FittedRelation:
    """Return the unweighted least-squares fit of a relation, as the best of several searches.

    Parameters
    ----------
    relation : Relation
    log_mass, log_ratio : (n_masses,) ndarray
        The log halo masses, and log10 M★/M at each.
    limit : LowMassLimit, optional
        p and log10 K. If they are given, and the relation can be tied, it is tied to them.
    """
    peak = log_ratio.argmax()
    starts = relation.starts(log_mass[peak], log_ratio[peak])
    all_names = list(starts[0])

    def tied_values(parameters: Parameters) -> Parameters:
        return relation.tie(parameters, limit) if limit and relation.tie else {}

    tied_names = tied_values(starts[0]).keys()
    free_names = [name for name in all_names if name not in tied_names]
    bounds = np.array([_BOUNDS.get(name, _OTHER_BOUNDS) for name in free_names]).T

    def all_values(free_values: Floats) -> Parameters:
        parameters = dict(zip(free_names, free_values.tolist(), strict=True))
        return parameters | tied_values(parameters)

    def residuals(free_values: Floats) -> Floats:
        return relation.log_ratio(all_values(free_values), log_mass) - log_ratio

    trials = [np.clip([float(start[name]) for name in free_names], *bounds) for start in starts]
    best = _best_search(residuals, trials, bounds)
    best_values = all_values(best.x)
    return FittedRelation(
        relation,
        parameters={name: best_values[name] for name in all_names},
        rms=np.sqrt(np.mean(best.fun**2)),
        largest=np.abs(best.fun).max(),
    )


def _best_search(
    residuals: Callable[[Floats], Floats], trials: list[Floats], bounds: Floats
) -> optimize.OptimizeResult:
    """Return the end of the most promising search. `bounds` has rows of lower and upper bounds."""
    scouts = [
        optimize.least_squares(residuals, trial, bounds=bounds, max_nfev=_SCOUTING_EVALUATIONS)
        for trial in trials
    ]
    most_promising = min(scouts, key=lambda scout: scout.cost)
    return optimize.least_squares(
        residuals,
        most_promising.x,
        bounds=bounds,
        ftol=_FINAL_TOLERANCE,
        xtol=_FINAL_TOLERANCE,
        gtol=_FINAL_TOLERANCE,
        max_nfev=_FINAL_EVALUATIONS,
    )
