"""The check of a catalogue's lower limit, and the limit that its counts support."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mrpfit.datasets.checks.checker import fails
from mrpfit.engine.checks.limit import LimitCounts
from mrpfit.notices import Code, Notice

# In σ.
_PLAIN_DEFICIT = 3.0


@dataclass(frozen=True)
class StatedLimit:
    """The config's `key` that sets a limit, and its value; None for a table of limits."""

    key: str
    value: float | None

    def moved_by(self, shift: float) -> str:
        """Return the words that tell a user to move it by so many dex."""
        if self.value is None:
            return f"change the masses in `{self.key}` by {shift:+.3f} dex"
        return f"set `{self.key}` to {self.value + shift:.3f}"


def chance_of_fewer(sigmas: float) -> float:
    """Return the chance of an excess as low as this many σ."""
    return math.erfc(-sigmas / math.sqrt(2)) / 2


def is_wrong(sigmas: float | None, blur: float) -> bool:
    """Return whether an excess of so many σ at a limit of this blur is a mistake.

    A sharp limit that is stated too high does no harm, since the rows below it are left out.
    """
    if sigmas is None:
        return False
    return fails(chance_of_fewer(-abs(sigmas) if blur else sigmas))


def describe_limit(
    stated: StatedLimit, counts: LimitCounts, sigmas: float, shift: float | None
) -> dict[str, Any]:
    """Return the summary's entry for counts whose excess near the limit is `sigmas`.

    `shift` is how far the limit must rise for the counts to agree, if any rise is enough.
    """
    return {
        "key": stated.key,
        "edges": counts.edges,
        "counts": counts.seen,
        "expected": counts.expected,
        "p_value": chance_of_fewer(sigmas),
        "supported_shift": shift,
        "supported_limit": None if shift is None or stated.value is None else stated.value + shift,
    }


def limit_warning(
    stated: StatedLimit, counts: LimitCounts, sigmas: float, shift: float | None
) -> Notice:
    """Return the warning for a limit that is wrong by so many σ."""
    if counts.is_cut_sharply:
        return Notice(
            Code.INCOMPLETE,
            "the objects end sharply at the limit, where the fit expects errors or "
            "`selection.width` to spread them below it, so it is biased; set `selection.acts_on: "
            "observed_mass`, with no `width`",
        )
    if counts.blur:
        return _blurred_warning(stated, sigmas, shift)
    return _sharp_warning(stated, counts, sigmas, shift)


def _sharp_warning(
    stated: StatedLimit, counts: LimitCounts, sigmas: float, shift: float | None
) -> Notice:
    # Quote the strip above the limit in which the deficit is plainest, if the fit leaves one.
    seen, expected = counts.seen.cumsum(), counts.expected.cumsum()
    deficits = (expected - seen) / np.sqrt(expected + 1)
    last = int(np.argmax(deficits))
    evidence = f"the counts fade towards it, at {-sigmas:.1f} sigma"
    if deficits[last] > _PLAIN_DEFICIT or counts.bins_in_gap:
        evidence = (
            f"{seen[last]:,.0f} within {counts.edges[last + 1]:.3f} dex of it, where the fit "
            f"expects {expected[last]:,.0f}"
        )
    advice = f"raise `{stated.key}`, though no value of it was found that the counts support"
    if shift is not None:
        advice = f"the counts support a limit {shift:.3f} dex higher, so {stated.moved_by(shift)}"
        # `log_mmin` cuts a catalogue, but many rows below a selection are refused as a slip.
        if stated.key != "log_mmin" and seen[counts.edges[1:] <= shift].any():
            advice += ", and leave out the rows below it, in the file or by `where` on a flux"
    return Notice(
        Code.INCOMPLETE,
        f"too few objects lie just above the limit, which biases the fit: {evidence}; {advice}",
    )


def _blurred_warning(stated: StatedLimit, sigmas: float, shift: float | None) -> Notice:
    advice = "check `selection.width`, `selection.acts_on` and `mass_error`"
    if shift is not None:
        advice += f". If those are right, {stated.moved_by(shift)}"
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
