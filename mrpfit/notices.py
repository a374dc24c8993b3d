"""A warning to the user: a code for programs to act on, and a message for people to read.

The codes are released names, and docs/warnings.md says what each means. The wording of a message
may change, so nothing may depend on it.
"""

import inspect
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum, auto

# The modules that lie between a caller's line and a warning.
_NOT_THE_CALLER = ("mrpfit.", "pydantic.", "contextlib")


class Code(StrEnum):
    """What a warning is about. Each value is the member's name in lower case."""

    # Settings
    NO_EFFECT = auto()
    FILE_OVERRIDDEN = auto()
    ASSUMED_UNITS = auto()
    ASSUMED_LIMIT = auto()
    ASSUMED_MASS_DEFINITION = auto()
    ASSUMED_REDSHIFT = auto()
    FIXED_AT_Z0 = auto()
    EXACT_PRIOR = auto()
    MISSING_H = auto()

    # Reading the files
    ROWS_LEFT_OUT = auto()
    HASH_ROWS_KEPT = auto()
    MAYBE_CUT_OFF = auto()
    PARTS_UNCHECKED = auto()
    READ_AS_PLAIN_TABLE = auto()
    EMPTY_SNAPSHOT = auto()
    SUBHALOS_INCLUDED = auto()
    UNCLEANED_HALOS = auto()
    ZOOM_REGION = auto()
    MASS_NOT_SPHERICAL = auto()
    UNCODED = auto()

    # The catalogues
    INCOMPLETE = auto()
    UNRESOLVED_LIMIT = auto()
    MISPLACED_LIMIT = auto()
    IMPLAUSIBLE_MASS = auto()
    IMPLAUSIBLE_DENSITY = auto()
    STRAY_MASS = auto()
    LOOKS_BINNED = auto()
    ERRORS_TRACK_MASS = auto()
    UNSETTLED_ERRORS = auto()
    NOISY_VMAX = auto()
    OUTSIDE_SELECTION = auto()
    RADIAL_STRUCTURE = auto()
    DISTANCE_MISMATCH = auto()
    RICHNESS_MISMATCH = auto()
    ROUNDED_DISTANCES = auto()
    THICK_SLICE = auto()
    UNKNOWN_GEOMETRY = auto()
    PERIODIC_BOX = auto()

    # The tables
    REPEATED_MASSES = auto()
    DOUBTFUL_BIN_WIDTH = auto()
    ERRORS_LOOK_LIKE_BOUNDS = auto()
    CORRELATED_POINTS = auto()
    FRACTIONAL_COUNTS = auto()

    # Data sets together
    MIXED_MASS_DEFINITIONS = auto()
    MIXED_REDSHIFTS = auto()
    CORRELATED_SNAPSHOTS = auto()
    REPEATED_DATA = auto()

    # The fit or the chain
    UNCONSTRAINED = auto()
    NOT_CONVERGED = auto()
    POOR_FIT = auto()
    FIT_TOO_GOOD = auto()
    BINS_TOO_NARROW = auto()
    BINS_TOO_WIDE = auto()
    RIVAL_MODEL = auto()
    SKEWED_LIKELIHOOD = auto()
    SHARP_CUT_OFF = auto()
    PARTS_CROSS = auto()
    COARSE_VARIANCE_BINS = auto()
    UNSTABLE_RESAMPLING = auto()
    EARLIER_LIKELIHOOD = auto()

    # Predictions
    LOOKS_LOGARITHMIC = auto()
    EXTRAPOLATED = auto()
    UNTRUSTED_INPUT = auto()
    ROUGH_ERRORS = auto()
    THEORY_DIFFERS = auto()
    RANGE_CUT = auto()
    EXCEEDS_SKY = auto()
    TOO_FEW_HALOS = auto()
    UNMATCHED_MASSES = auto()
    SCATTER_TOO_WIDE = auto()
    GALAXIES_OUTWEIGH_HALOS = auto()

    # The run and its files
    RESULTS_MOVED = auto()
    FILE_KEPT = auto()
    STALE_CHAIN = auto()
    MISLEADING_NAME = auto()
    OTHER_TASKS = auto()
    WORKERS_CAPPED = auto()
    STOPPED = auto()


@dataclass(frozen=True)
class Notice:
    """One warning. Its message names the cause, and says what to do."""

    code: Code
    message: str

    def about(self, subject: str) -> "Notice":
        """Return this warning with its subject, such as a file's name, put before the message."""
        return Notice(self.code, f"{subject} {self.message}")


def warn_caller(notice: Notice) -> None:
    """Give a Python warning that points at the caller's own line, for a slip made in Python."""
    frame = inspect.currentframe()
    stack_level = 1
    while frame and frame.f_globals.get("__name__", "").startswith(_NOT_THE_CALLER):
        frame = frame.f_back
        stack_level += 1
    warnings.warn(f"{notice.message} [{notice.code.value}]", stacklevel=stack_level)


def warning_entries(notices: Sequence[Notice]) -> dict[str, list[str]]:
    """Return the two lists, of messages and of their codes, in which files keep warnings."""
    return {
        "warnings": [notice.message for notice in notices],
        "warning_codes": [notice.code.value for notice in notices],
    }
