"""How far a restated fit is from the plain one, and how far the laws allow it to be."""

from dataclasses import dataclass
from functools import cache

import mrpfit
from laws import variations
from laws.table import REFUSED, config_of

MOST_SIGMAS = 0.05
# A digest does not know on which side of an edge the haloes of one cell lie.
MOST_SIGMAS_OF_DIGESTED_BINS = 0.15
MOST_CHANGE_OF_ERROR = 0.05
MOST_CHANGE_OF_LN_L = 0.05
# These settings are not quite neutral, and bring in another quadrature.
NOT_QUITE_NEUTRAL = (
    variations.evolution_all_but_zero,
    variations.offset_all_but_zero,
    variations.upper_limit_beyond_every_halo,
)
MOST_CHANGE_OF_OTHER_LN_L = 0.25
# Under a limit on true mass a distance tells of the mass, and only an evolving fit uses that.
MOST_SIGMAS_FROM_DISTANCES = 0.15


@dataclass(frozen=True)
class Agreement:
    """The largest move of a value in σ, and of an error as a fraction; and the laws broken."""

    sigmas: float
    error_change: float
    ln_l_change: float
    breaches: list[str]


@cache
def plain_fit(kind, model):
    return variations.fit(config_of(kind, model))


def is_refused_by_name(kind, model):
    """Return whether a pair of `REFUSED` is refused, in a message that names its key."""
    try:
        variations.fit(config_of(kind, model))
    except mrpfit.InputError as error:
        return REFUSED[kind, model] in str(error)
    return False


def sigmas_allowed(kind, model, variation):
    if model == "stepwise" and variation in (variations.digest, variations.digest_in_parts):
        return MOST_SIGMAS_OF_DIGESTED_BINS
    if kind == "flux limit on true mass" and variation is variations.evolution_all_but_zero:
        return MOST_SIGMAS_FROM_DISTANCES
    return MOST_SIGMAS


def agreement_of(kind, model, variation, folder):
    """Return how well one variation of one pair agrees, or None if it does not apply."""
    found = variation(config_of(kind, model), folder)
    if found is None:
        return None
    plain = plain_fit(kind, model)
    free = {name: entry for name, entry in plain["parameters"].items() if not entry["fixed"]}
    moves = []
    error_changes = []
    for name, entry in free.items():
        if "upper_limit" in entry:
            # The bin is empty, so its upper limit stands for both its value and its error.
            ratio = 10 ** (found["parameters"][name]["upper_limit"] - entry["upper_limit"])
            moves.append(abs(ratio - 1))
            continue
        moves.append(abs(found["parameters"][name]["value"] - entry["value"]) / entry["error"])
        error_changes.append(abs(found["parameters"][name]["error"] / entry["error"] - 1))
    ln_l_change = abs(found["log_likelihood"] - plain["log_likelihood"])
    aic_change = abs(found["model_comparison"]["aic"] - plain["model_comparison"]["aic"])

    breaches = []
    if max(moves) > sigmas_allowed(kind, model, variation):
        breaches.append(f"a value moves by {max(moves):.3f} sigma")
    if max(error_changes) > MOST_CHANGE_OF_ERROR:
        breaches.append(f"an error changes by {max(error_changes):.1%}")
    if (plain["status"], found["status"]) != ("ok", "ok"):
        breaches.append(f"the status is {plain['status']}, and then {found['status']}")
    if set(found["warning_codes"]) != set(plain["warning_codes"]):
        breaches.append(f"warnings {plain['warning_codes']} become {found['warning_codes']}")
    is_neutral = variation in variations.NEUTRAL_SETTINGS
    allowed = MOST_CHANGE_OF_OTHER_LN_L if variation in NOT_QUITE_NEUTRAL else MOST_CHANGE_OF_LN_L
    if is_neutral and max(ln_l_change, aic_change / 2) > allowed:
        breaches.append(f"ln L changes by {ln_l_change:.3f}, and AIC by {aic_change:.3f}")
    return Agreement(max(moves), max(error_changes), ln_l_change, breaches)
