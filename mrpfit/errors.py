"""The failures that users are told about in one message, with no traceback.

Two helpers put names into such messages.
"""

import difflib
from collections.abc import Iterable

_MOST_NAMES_LISTED = 40  # in one message
_LEAST_SIMILARITY = 0.5  # of a name that is suggested, on difflib's scale from 0 to 1


class InputError(ValueError):
    """Bad flags, config or input. The message names the cause and what to change.

    Examples
    --------
    >>> mrpfit.fit("absent.h5")
    Traceback (most recent call last):
    mrpfit.errors.InputError: absent.h5: no such file
    """


class OutputError(OSError):
    """A result could not be written. Earlier files are unchanged.

    Examples
    --------
    >>> mrpfit.params_from_cosmo(output="configs/smhm.yaml")
    Traceback (most recent call last):
    mrpfit.errors.OutputError: cannot write to configs/smhm.yaml: ... is not a folder
    """


def nearest(name: str, valid: Iterable[str]) -> str | None:
    """Return the valid name that `name` most resembles, ignoring case; None if none is close."""
    by_lower_case = {option.casefold(): option for option in valid}
    matches = difflib.get_close_matches(
        name.casefold(), by_lower_case, n=1, cutoff=_LEAST_SIMILARITY
    )
    return by_lower_case[matches[0]] if matches else None


def listing(names: Iterable[str]) -> str:
    """Return names joined by commas for a message, or "none". A long list is cut short."""
    all_names = list(names)
    shown = ", ".join(all_names[:_MOST_NAMES_LISTED]) or "none"
    n_hidden = len(all_names) - _MOST_NAMES_LISTED
    return f"{shown} and {n_hidden} more" if n_hidden > 0 else shown
