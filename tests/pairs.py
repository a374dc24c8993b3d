"""Pairs of data sets, to be fitted one after the other with `prior_from`, and jointly.

The haloes are drawn by `reference`, which shares no code with the package.
"""

from dataclasses import dataclass, field

import numpy as np

import mrpfit
from reference import TRUTH, draw, errors, values


@dataclass(frozen=True)
class Pair:
    """The volume and `log_mmin` of the earlier box and of the later one.

    `priors` are those of the earlier fit and of the joint one.
    """

    earlier: tuple[float, float]
    later: tuple[float, float]
    mass_error: float = 0.0
    model: dict = field(default_factory=dict)
    priors: dict = field(default_factory=dict)


PAIRS = {
    "1e7 then 1e8": Pair((1e7, 12), (1e8, 12)),
    "1e7 then 1e8, above 13": Pair((1e7, 13), (1e8, 13)),
    "1e7 then 1e9 above 14": Pair((1e7, 12), (1e9, 14)),
    "1e8 then 1e7": Pair((1e8, 13), (1e7, 12)),
    "0.2 dex errors": Pair((1e7, 12.5), (1e8, 13.5), mass_error=0.2),
    "beta fixed": Pair((1e6, 12), (1e8, 13), model={"fixed": {"beta": float(TRUTH[2])}}),
    "a prior on beta": Pair((2e5, 12), (1e7, 12.5), priors={"beta": {"normal": [0.75, 0.1]}}),
}


def box(volume, log_mmin, rng, mass_error=0.0):
    masses = draw(TRUTH, volume, log_mmin - 6 * mass_error, rng)
    masses = masses + mass_error * rng.standard_normal(len(masses))
    data = {"mass": 10 ** masses[masses >= log_mmin]}
    return {"data": data, "volume": volume, "log_mmin": log_mmin, "mass_error": mass_error or None}


def distances_from_joint_fit(label, seed):
    """Return the worst parameter's shift in σ, and the worst error's misfit as a fraction.

    It is None if the earlier fit cannot serve as a prior.
    """
    pair = PAIRS[label]
    rng = np.random.default_rng(seed)
    boxes = [box(*size, rng, pair.mass_error) for size in (pair.earlier, pair.later)]
    with_priors = pair.model | {"priors": pair.priors}
    first = mrpfit.fit({"catalogs": boxes[0], "model": with_priors})
    if first.status != "ok":
        return None
    second = mrpfit.fit({"catalogs": boxes[1], "model": pair.model | {"prior_from": first}}).summary
    joint = mrpfit.fit({"catalogs": boxes, "model": with_priors}).summary
    free = errors(joint) > 0
    shifts = (values(second) - values(joint))[free] / errors(joint)[free]
    return np.abs(shifts).max(), np.abs(errors(second)[free] / errors(joint)[free] - 1).max()
