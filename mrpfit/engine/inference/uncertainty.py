"""Whether a maximum of the posterior fixes the parameters, and whether its errors can be trusted.

These are the tests of docs/methods.md, "When a fit cannot be trusted". A parameter is *loose* if
the data do not fix it. Each parameter states the error above which it is so, as its
`loosest_error`. That is its `loose`, times its value if it must be positive, and is infinite if it
has no such limit. A parameter is *confined* if a narrow uniform prior fixes it, and it is then
exempt from these tests.

Throughout, `laplace` is the Gaussian at the maximum, and an index is a place in its `theta`. It is
*peaked* if the posterior curves downward there in every direction. If it does not, the errors along
the flat directions are only huge stand-ins. `rough` is the rough estimate of the data's mass
function that guides a search.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain
from typing import Literal

import numpy as np

from mrpfit.engine.inference.laplace import Laplace
from mrpfit.engine.inference.optimise import Peak, best_start, climb
from mrpfit.engine.inference.rough_curve import RoughCurve
from mrpfit.engine.likelihood.posterior import Posterior
from mrpfit.engine.numerics.arrays import Floats

# An error above this share of the parameter's `loosest_error` shows a skewed likelihood.
WEAKLY_FIXED = 0.25

# A parameter lies along a flat direction if its scaled error is over this share of the greatest.
_FLAT_SHARE = 0.1
_RIVAL_FALL = 2  # a rival's ln L + ln prior is within this of the peak's, which is 2σ
_RIVAL_SIGMAS = 3  # and yet one of its parameters lies more than this many errors away
_PROBE_SIGMAS = np.array([-4, 4])  # rivals are sought with log10 H★ this many errors away

_Cause = Literal["lower_bound", "upper_bound", "flat", "large_error"]


@dataclass(frozen=True)
class Looseness:
    """A parameter that the data do not fix.

    Attributes
    ----------
    index : int
    cause : str
        `lower_bound` or `upper_bound` if the best fit is on that bound, `flat` if the posterior has
        no peak along this parameter, and `large_error` if it has one that is too wide.
    """

    index: int
    cause: _Cause


def loose_parameters(posterior: Posterior, laplace: Laplace) -> list[Looseness]:
    """Return the free parameters that the data do not fix: at least one, if there is no peak."""
    space = posterior.space
    scaled_errors = laplace.errors / space.steps(laplace.theta)
    loose = []
    for index in np.flatnonzero(space.free).tolist():
        if cause := _cause_of_looseness(posterior, laplace, index, scaled_errors):
            loose.append(Looseness(index, cause))

    # A parameter whose error has no limit, such as the MRP's α or ln A, can be in the list only by
    # lying on a bound. That bound explains a missing peak, so no other is blamed for being flat.
    has_no_limit = [math.isinf(space.parameters[looseness.index].loose) for looseness in loose]
    if any(has_no_limit):
        loose = [looseness for looseness in loose if looseness.cause != "flat"]
    if not laplace.peaked and not loose:
        return [Looseness(int(scaled_errors.argmax()), "flat")]
    return loose


def _cause_of_looseness(
    posterior: Posterior, laplace: Laplace, index: int, scaled_errors: Floats
) -> _Cause | None:
    """Return why a free parameter is loose, or None if it is not.

    `scaled_errors` are the errors of all the parameters, each over a large but reasonable change
    in that parameter, as `space.steps` gives it.
    """
    space = posterior.space
    parameter = space.parameters[index]
    value = laplace.theta[index]
    if parameter.name in laplace.confined:
        return None
    if value <= space.low[index]:
        return "lower_bound"
    if value >= space.high[index]:
        return "upper_bound"

    loosest_error = parameter.loosest_error(value)
    if laplace.peaked:
        return "large_error" if laplace.errors[index] > loosest_error else None
    is_flat = scaled_errors[index] > _FLAT_SHARE * scaled_errors.max()
    return "flat" if is_flat and math.isfinite(loosest_error) else None


def weakly_fixed(posterior: Posterior, laplace: Laplace) -> list[int]:
    """Return the indices of the parameters whose errors show the likelihood to be skewed."""
    return [
        index
        for index, parameter in enumerate(posterior.space.parameters)
        if parameter.name not in laplace.confined
        and laplace.errors[index] > WEAKLY_FIXED * parameter.loosest_error(laplace.theta[index])
    ]


def distant_rival(
    posterior: Posterior, rough: RoughCurve, peak: Peak, laplace: Laplace
) -> Peak | None:
    """Return a model that fits within 2σ of the peak although the errors put it beyond 3σ, if any.

    The maxima that the search found from its other starts are tried first, and then models with
    the MRP's cut-off mass H★ moved.
    """
    compared = posterior.space.free & ~np.isin(posterior.space.names, laplace.confined)
    for rival in chain(peak.rivals, _fits_with_cut_off_moved(posterior, rough, laplace)):
        sigmas = np.abs(rival.theta - peak.theta)[compared] / laplace.errors[compared]
        if peak.value - rival.value < _RIVAL_FALL and sigmas.max(initial=0) > _RIVAL_SIGMAS:
            return rival
    return None


def _fits_with_cut_off_moved(
    posterior: Posterior, rough: RoughCurve, laplace: Laplace
) -> Iterator[Peak]:
    """Yield the best models with the cut-off mass held 4σ to either side, if the fit is weak.

    Noise can mimic a sharp cut-off, whose small error hides a long ridge of gentler ones.
    """
    space = posterior.space
    cut_off = posterior.model.hints.cut_off
    if not cut_off or space[cut_off.log_mass].prior.fixed or not weakly_fixed(posterior, laplace):
        return
    index = space.names.index(cut_off.log_mass)
    for log_mass in laplace.theta[index] + laplace.errors[index] * _PROBE_SIGMAS:
        if space.low[index] < log_mass < space.high[index]:
            held = replace(posterior, space=space.holding({cut_off.log_mass: log_mass}))
            yield climb(held, rough, best_start(held, rough))
