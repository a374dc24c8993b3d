"""The failures that users are told about in one message, with no traceback."""

import difflib
from collections.abc import Iterable

_MOST_NAMES_LISTED = 40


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
    """The valid name that `name` most resembles, if any does."""
    by_folded = {option.casefold(): option for option in valid}
    matches = difflib.get_close_matches(name.casefold(), by_folded, n=1, cutoff=0.5)
    return by_folded[matches[0]] if matches else None


def listing(names: Iterable[str]) -> str:
    """Names for a message, cut short when there are many."""
    names = list(names)
    shown = ", ".join(names[:_MOST_NAMES_LISTED]) or "none"
    hidden = len(names) - _MOST_NAMES_LISTED
    return f"{shown} and {hidden} more" if hidden > 0 else shown
