"""How a stored chain's data and settings differ from a run's, in words for a message.

A chain's *identity* is all that must stay the same for it to go on: the units, the model and its
priors, each data set's fingerprint, and the sampler's settings. It is made of JSON's types: dicts,
lists, numbers, text and None. A *fingerprint* holds the settings that decide a data set's
likelihood, and under the key `data` some sums over its data.
"""

import math
from typing import Any

from mrpfit.engine.inference.chain import Chain

# Two numbers are the same if they agree to these fractions.
# Sums depend, in their last digits, on how a catalogue's rows were shared among workers.
_SUMMED_PRECISION = 1e-11
# The mean error can come from a fitted trend, which magnifies those digits.
_FITTED_PRECISION = 1e-6
_LONGEST_VALUE = 80  # characters of a value that a message quotes


def identity_changes(chain: Chain, identity: dict[str, Any]) -> list[str]:
    """Return a phrase for each way in which a stored chain's identity differs from a run's."""
    if not chain.from_first_release:
        return differences(chain.identity, identity)
    # Release 0.1.0 saved this chain, with some keys that an identity does not have.
    stored = _without_retired_keys(chain.identity, identity)
    # The slopes within stepwise bins are measured from the data, so they may differ slightly
    # between releases. They are not compared: the check of the walkers' stored ln L shows if they
    # matter.
    stored["model"]["slopes"] = identity["model"]["slopes"]
    return differences(stored, identity)


def differences(stored: Any, current: Any, key: str = "") -> list[str]:
    """Return a phrase for each difference between two identities, or between two of their parts.

    `key` is the dotted name of the part, such as `catalogs.0.volume`. A key whose value is None
    equals an absent one.
    """
    if isinstance(stored, dict) and isinstance(current, dict):
        return _dict_differences(stored, current, key)
    if _are_lists_of_one_length(stored, current):
        return _list_differences(stored, current, key)
    if _are_same_value(stored, current, key):
        return []
    return [_describe_change(stored, current, key)]


def _dict_differences(stored: dict[str, Any], current: dict[str, Any], key: str) -> list[str]:
    """Return the differences under every name that either dict has."""
    phrases = []
    for name in stored | current:
        inner_key = f"{key}.{name}".lstrip(".")
        phrases += differences(stored.get(name), current.get(name), inner_key)
    return phrases


def _list_differences(stored: list[Any], current: list[Any], key: str) -> list[str]:
    """Return the differences item by item for lists of dicts, and as one phrase for other lists."""
    phrases = []
    for index, (stored_item, current_item) in enumerate(zip(stored, current, strict=True)):
        phrases += differences(stored_item, current_item, f"{key}.{index}")
    if not phrases or all(isinstance(item, dict) for item in stored):
        return phrases
    return [_describe_change(stored, current, key)]


def _are_lists_of_one_length(stored: Any, current: Any) -> bool:
    return isinstance(stored, list) and isinstance(current, list) and len(stored) == len(current)


def _are_same_value(stored: Any, current: Any, key: str) -> bool:
    """Return whether two values are equal, or are floats that differ only by rounding."""
    if isinstance(stored, float) and isinstance(current, float):
        precision = _FITTED_PRECISION if key.endswith("mean_mass_error") else _SUMMED_PRECISION
        return math.isclose(stored, current, rel_tol=precision)
    return stored == current


def _describe_change(stored: Any, current: Any, key: str) -> str:
    """Return the phrase for one value that has changed."""
    if ".data" in key:
        dataset = key.partition(".data")[0]
        return f"the data of {dataset} differ"
    if key in ("catalogs", "curves"):
        return f"there were {len(stored or ())} {key}, and are {len(current or ())}"
    return f"{key} was {_quoted(stored)}, and is {_quoted(current)}"


def _quoted(value: Any) -> str:
    return "unset" if value is None else str(value)[:_LONGEST_VALUE]


def _without_retired_keys(stored: Any, current: Any) -> Any:
    """Return a copy of a stored identity, without the keys that the current one does not have."""
    if isinstance(stored, dict) and isinstance(current, dict):
        kept = [key for key in stored if key in current]
        return {key: _without_retired_keys(stored[key], current[key]) for key in kept}
    if _are_lists_of_one_length(stored, current):
        return list(map(_without_retired_keys, stored, current))
    return stored
