"""The verdict on a catalogue's lower limit, with its warning and its entry in the summary.

Boxes and light cones share these, and the same words:

- `counts` are the seen and expected counts against *height*, which is log mass above the limit.
- `sigmas` is the excess of objects near the limit, in σ. It is negative for a deficit.
- `blur` is the width in dex over which mass errors or a soft selection spread the limit. It is
  zero for a sharp limit.
- `shift` is how far in dex the limit must rise for the counts to agree. It is negative if a blurred
  limit must fall, and None if no shift was found that is enough.

See `limit` in docs/checks.md.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mrpfit.datasets.checks.checker import fails
from mrpfit.engine.checks.limit import LimitCounts
from mrpfit.notices import Code, Notice

# In σ: a warning quotes the counts in a strip above the limit if they fall this far short.
_PLAIN_DEFICIT = 3.0


@dataclass(frozen=True)
class StatedLimit:
    """A limit as the config states it.

    Attributes
    ----------
    key : str
        The config's key that sets it.
    value : float or None
        That key's log mass, or None if the key names a table of limits.
    """

    key: str
    value: float | None

    def how_to_move(self, shift: float) -> str:
        """Return the words that tell a user to move it by so many dex."""
        if self.value is None:
            return f"change the masses in `{self.key}` by {shift:+.3f} dex"
        return f"set `{self.key}` to {self.value + shift:.3f}"


def chance_of_fewer(sigmas: float) -> float:
    """Return Φ(sigmas), the chance that good data show an excess as low as this."""
    return math.erfc(-sigmas / math.sqrt(2)) / 2


def limit_fails(sigmas: float | None, blur: float) -> bool:
    """Return whether an excess at a limit shows a mistake. One that is None shows nothing.

    A blurred limit can fail either way. A sharp limit that is stated too high does no harm, since
    the rows below it are left out, so only a deficit counts.
    """
    if sigmas is None:
        return False
    return fails(chance_of_fewer(-abs(sigmas) if blur else sigmas))


def describe_limit(
    stated: StatedLimit, counts: LimitCounts, sigmas: float, shift: float | None
) -> dict[str, Any]:
    """Return the summary's entry for the check.

    Parameters
    ----------
    sigmas : float
        The excess in `counts`. The entry's `p_value` is the chance of one as low, even at a blurred
        limit, where too many objects also fail.
    shift : float or None
        Zero for a limit that gives no warning.
    """
    supported_limit = None
    if shift is not None and stated.value is not None:
        supported_limit = stated.value + shift
    return {
        "key": stated.key,
        "edges": counts.edges,
        "counts": counts.seen,
        "expected": counts.expected,
        "p_value": chance_of_fewer(sigmas),
        "supported_shift": shift,
        "supported_limit": supported_limit,
    }


def limit_warning(
    stated: StatedLimit, counts: LimitCounts, sigmas: float, shift: float | None
) -> Notice:
    """Return the warning for a limit that has failed. It does not yet name the catalogue.

    Parameters
    ----------
    sigmas : float
        The excess in the test that failed. In a cone that may be the test at each distance's own
        masses, and not that of `counts`.
    shift : float or None
        The move in dex that the warning advises. With None, it advises no value for the limit.
    """
    # The limit is stated to be blurred, and yet next to no objects lie below it.
    if counts.is_cut_sharply:
        return Notice(
            Code.INCOMPLETE,
            "the objects end sharply at the limit, where the fit expects errors or "
            "`selection.width` to spread them below it, so it is biased; set `selection.acts_on: "
            "observed_mass`, with no `width`",
        )
    if counts.blur:
        return _blurred_limit_warning(stated, sigmas, shift)
    evidence = _deficit_at_sharp_limit(counts, sigmas)
    return Notice(Code.INCOMPLETE, f"{evidence}; {_advice_on_sharp_limit(stated, counts, shift)}")


def _deficit_at_sharp_limit(counts: LimitCounts, sigmas: float) -> str:
    """Return the first half of the warning for a sharp limit, which says what is wrong.

    It quotes the counts in the strip above the limit that falls shortest, if that deficit is plain,
    or if there is a *gap* of nearly empty bins just above the limit. Otherwise it quotes `sigmas`.
    """
    seen_in_strip = counts.seen.cumsum()
    expected_in_strip = counts.expected.cumsum()
    # The noise is Poisson, and the 1 keeps it above zero where nothing is expected.
    deficit_sigmas = (expected_in_strip - seen_in_strip) / np.sqrt(expected_in_strip + 1)
    last_bin = int(np.argmax(deficit_sigmas))
    if deficit_sigmas[last_bin] > _PLAIN_DEFICIT or counts.n_bins_in_gap:
        return (
            "too few objects lie just above the limit, which biases the fit: "
            f"{seen_in_strip[last_bin]:,.0f} within {counts.edges[last_bin + 1]:.3f} dex of it, "
            f"where the fit expects {expected_in_strip[last_bin]:,.0f}"
        )
    return (
        "too few objects lie just above the limit, which biases the fit: the counts fade towards "
        f"it, at {-sigmas:.1f} sigma"
    )


def _advice_on_sharp_limit(stated: StatedLimit, counts: LimitCounts, shift: float | None) -> str:
    """Return the second half of the warning for a sharp limit, which says what to do."""
    if shift is None:
        return f"raise `{stated.key}`, though no value of it was found that the counts support"
    # A higher `log_mmin` leaves out the rows below it. A higher selection does not, and a catalogue
    # with many rows that its selection could not have seen is refused.
    has_rows_below = counts.seen.cumsum()[counts.edges[1:] <= shift].any()
    if stated.key != "log_mmin" and has_rows_below:
        return (
            f"the counts support a limit {shift:.3f} dex higher, so {stated.how_to_move(shift)}, "
            "and leave out the rows below it, in the file or by `where` on a flux"
        )
    return f"the counts support a limit {shift:.3f} dex higher, so {stated.how_to_move(shift)}"


def _blurred_limit_warning(stated: StatedLimit, sigmas: float, shift: float | None) -> Notice:
    """Return the warning for a blurred limit with too few objects near it, or too many."""
    if shift is None:
        advice = "check `selection.width`, `selection.acts_on` and `mass_error`"
    else:
        advice = (
            "check `selection.width`, `selection.acts_on` and `mass_error`. If those are right, "
            f"{stated.how_to_move(shift)}"
        )
    if sigmas < 0:
        return Notice(
            Code.INCOMPLETE,
            f"too few objects lie near the limit ({-sigmas:.1f} sigma), which biases the fit; "
            f"{advice}",
        )
    return Notice(
        Code.MISPLACED_LIMIT,
        f"too many objects lie near the limit ({sigmas:.1f} sigma), which biases the fit; {advice}",
    )
