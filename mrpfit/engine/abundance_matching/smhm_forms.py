"""Closed forms of the stellar-to-halo mass ratio (§6), and their least-squares fits in dex."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import optimize

from mrpfit.engine.numerics.arrays import LN10, Floats

Parameters = dict[str, float]
Limit = tuple[float, float]

_BOUNDS = {
    "sigma": (0.05, 50),
    "beta": (0.01, 10),
    "gamma": (0, 10),
    "delta": (0, 10),
    "log_w": (-12, 12),
    "k": (0, 1e4),
}
_SCOUTING_STEPS = 25


@dataclass(frozen=True)
class Relation:
    """A family of relations.

    log_ratio: parameters and log halo masses to log10 M★/M.
    starts: trial parameters, from the peak's log halo mass and log ratio.
    tie: the other parameters and the low-mass limit (p, log K) to the two that the limit fixes.
    """

    log_ratio: Callable[[Parameters, Floats], Floats]
    starts: Callable[[float, float], list[Parameters]]
    tie: Callable[[Parameters, Limit], Parameters] | None = None


@dataclass(frozen=True)
class FittedRelation:
    relation: Relation
    parameters: Parameters
    rms: float
    largest: float

    def log_ratio(self, log_mass: Floats) -> Floats:
        return self.relation.log_ratio(self.parameters, log_mass)


def _log_sum(*logs: Floats | float) -> Floats:
    return np.logaddexp.reduce(LN10 * np.array(np.broadcast_arrays(*logs))) / LN10


def _m13(p: Parameters, m: Floats) -> Floats:
    return p["log_epsilon"] - ((m - p["log_m_peak"]) / p["sigma"]) ** 2 / LN10


def _m10(p: Parameters, m: Floats) -> Floats:
    y = m - p["log_m1"]
    return np.log10(2) + p["log_f0"] - _log_sum(-p["beta"] * y, p["gamma"] * y)


def _tpl(p: Parameters, m: Floats) -> Floats:
    # The paper prints −δ, which contradicts its own high-mass slope, δ − γ.
    y = m - p["log_m1"]
    above = _log_sum(p["log_w"] + p["delta"] * y, np.log10(2) + p["log_f0"])
    below = _log_sum(-p["beta"] * y, p["log_w"] + p["gamma"] * y, np.log10(p["k"] + 1e-300))
    return above - below


def _b10(p: Parameters, m: Floats) -> Floats:
    """The form gives halo mass from stellar mass, and is inverted by bisection."""

    def halo_mass(y: Floats) -> Floats:
        bend = 10 ** np.minimum(p["delta"] * y, 100) / (1 + 10 ** np.minimum(-p["gamma"] * y, 100))
        return p["log_m0"] + p["beta"] * y + bend - 0.5

    # The bend is positive, and at most 1 below the knee, which brackets the root.
    high = (m - p["log_m0"] + 0.5) / p["beta"]
    low = np.minimum(high - 1 / p["beta"], 0)
    for _ in range(24):
        middle = (low + high) / 2
        over = halo_mass(middle) > m
        low, high = np.where(over, low, middle), np.where(over, middle, high)
    below, above = halo_mass(low), halo_mass(high)
    return p["log_m1"] + low + (high - low) * (m - below) / (above - below) - m


def _tie_m10(p: Parameters, limit: Limit) -> Parameters:
    return {"beta": limit[0], "log_f0": limit[1] + limit[0] * p["log_m1"] - float(np.log10(2))}


def _tie_b10(p: Parameters, limit: Limit) -> Parameters:
    beta = 1 / (limit[0] + 1)
    return {"beta": beta, "log_m0": 0.5 + beta * (p["log_m1"] - limit[1])}


RELATIONS = {
    "M13": Relation(_m13, lambda m, f: [{"log_epsilon": f, "log_m_peak": m, "sigma": 1.5}]),
    "M10": Relation(
        _m10, lambda m, f: [{"log_m1": m, "log_f0": f, "beta": 1, "gamma": 0.6}], _tie_m10
    ),
    "B10": Relation(
        _b10,
        lambda m, f: [
            {"log_m0": m + 0.3, "log_m1": m + f + 0.3, "beta": 0.5, "delta": 0.6, "gamma": gamma}
            for gamma in (1, 3)
        ],
        _tie_b10,
    ),
    "TPL": Relation(
        _tpl,
        lambda m, f: [
            {"log_m1": m - shift, "log_f0": f - shift, "beta": 0.9, "gamma": delta + 0.7}
            | {"log_w": -2 * shift, "delta": delta, "k": 0.3}
            for shift, delta in product((0, 0.9, 1.8), (0.5, 1.1))
        ],
        _tie_m10,
    ),
}


def fit_relation(
    relation: Relation, log_mass: Floats, log_ratio: Floats, limit: Limit | None = None
) -> FittedRelation:
    """The best of several searches. With `limit`, the fit is tied to it."""
    peak = log_ratio.argmax()
    starts = relation.starts(log_mass[peak], log_ratio[peak])

    def tied(parameters: Parameters) -> Parameters:
        return relation.tie(parameters, limit) if limit and relation.tie else {}

    names = [name for name in starts[0] if name not in tied(starts[0])]
    bounds = np.array([_BOUNDS.get(name, (-40, 40)) for name in names]).T

    def complete(values: Floats) -> Parameters:
        parameters = dict(zip(names, values.tolist(), strict=True))
        return parameters | tied(parameters)

    def search(start: Floats, **options: float) -> optimize.OptimizeResult:
        return optimize.least_squares(
            lambda values: relation.log_ratio(complete(values), log_mass) - log_ratio,
            start,
            bounds=bounds,
            **options,
        )

    trials = [np.clip([float(start[name]) for name in names], *bounds) for start in starts]
    scouted = min((search(each, max_nfev=_SCOUTING_STEPS) for each in trials), key=lambda r: r.cost)
    best = search(scouted.x, ftol=1e-13, xtol=1e-13, gtol=1e-13, max_nfev=300)
    parameters = {name: complete(best.x)[name] for name in starts[0]}
    return FittedRelation(
        relation, parameters, np.sqrt(np.mean(best.fun**2)), np.abs(best.fun).max()
    )
