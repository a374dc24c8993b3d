"""Turn a table's errors, as papers print them, into errors of ln density.

A pair of errors is averaged. With x the density and e the listed error, the error of ln x is:

    `error_kind`    fractional   dex        linear   bounds
    σ               e            e ln 10    e / x    as for linear, with e = (upper − lower) / 2

If the densities are listed as logarithms, so are their bounds, which then give σ = e ln(base). The
other three kinds are unchanged. ln(base) is `rows.ln_base`, which is None for linear densities.

If one error of a pair is infinite, or a lower bound reaches zero density, the point is a limit, and
the other error is used.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mrpfit.datasets.curves.rows import EMPTY_LOG, CurveRows
from mrpfit.engine.numerics.arrays import LN10, Floats
from mrpfit.notices import Code, Notice

# There is a warning if more than this share of the densities lie between their two errors.
_MOST_BETWEEN = 0.9


class ListedErrors(NamedTuple):
    """The errors of the fitted rows.

    Attributes
    ----------
    errors : (n_kept,) array
        The error σ of ln density.
    sides : (n_kept,) array
        1 for an upper limit, −1 for a lower limit, and 0 for a measurement.
    """

    errors: Floats
    sides: Floats
    warnings: list[Notice]


def listed_errors(rows: CurveRows, kept: np.ndarray) -> ListedErrors:
    """Return the errors that `error` gives for the rows in the mask `kept`."""
    listed = _as_listed(rows)
    is_pair = len(listed) == 2
    warnings = []
    # Each of these is (2, n_rows) for a lower and an upper error, or else (1, n_rows).
    if rows.settings.error_kind == "bounds":
        sizes = _distances_to_bounds(rows, kept, listed)
    elif is_pair:
        warnings = _look_like_bounds_warnings(rows, kept, listed)
        # One of a pair may be printed with its sign. Two negative errors stay so, and are refused.
        sizes = np.where((listed < 0).all(axis=0), listed, np.abs(listed))
    else:
        sizes = listed

    is_unbounded = np.isinf(sizes) if is_pair else np.zeros(sizes.shape, bool)
    errors = np.where(is_unbounded.any(axis=0), sizes.min(axis=0), sizes.mean(axis=0))
    _refuse_unless_positive(rows, kept, sizes, errors)
    has_no_lower_end = is_unbounded[0]
    has_no_upper_end = is_unbounded[-1]
    is_upper_limit = has_no_lower_end & ~has_no_upper_end
    is_lower_limit = has_no_upper_end & ~has_no_lower_end
    sides = np.select([is_upper_limit, is_lower_limit], [1.0, -1.0], default=0.0)
    return ListedErrors(_of_ln_density(rows, kept, errors[kept]), sides[kept], warnings)


def _as_listed(rows: CurveRows) -> Floats:
    """Return the lower and upper column as (2, n_rows), or one column or number as (1, n_rows)."""
    columns: Sequence[Floats]
    if "error.lower" in rows.columns:
        columns = [rows.columns["error.lower"], rows.columns["error.upper"]]
    elif "error" in rows.columns:
        columns = [rows.columns["error"]]
    else:
        columns = [np.full(len(rows.columns["value"]), rows.settings.error)]
    return np.array(columns)


def _distances_to_bounds(rows: CurveRows, kept: np.ndarray, bounds: Floats) -> Floats:
    """Return how far each value lies above its lower bound and below its upper one."""
    values = rows.columns["value"]
    lower, upper = bounds
    # An interval that reaches zero has no lower end. A logarithm up to `EMPTY_LOG` stands for zero.
    reaches_zero = lower <= (EMPTY_LOG if rows.ln_base else 0)
    distances = np.array([values - np.where(reaches_zero, -np.inf, lower), upper - values])
    rows.table.refuse(
        kept & ~(distances >= 0).all(axis=0),
        lambda row: (
            f"the density, {values[row]:g}, is not between its bounds, {lower[row]:g} and "
            f"{upper[row]:g}"
        ),
    )
    return distances


def _look_like_bounds_warnings(rows: CurveRows, kept: np.ndarray, pair: Floats) -> list[Notice]:
    """Return a warning if a (2, n_rows) pair of errors seems to be the ends of the intervals."""
    values = rows.columns["value"]
    lower, upper = pair
    is_between = (lower <= values) & (values <= upper) & (lower < upper)
    if is_between[kept].mean() <= _MOST_BETWEEN:
        return []
    message = (
        f"{rows.name}: every density lies between its two errors; if these are the ends of the "
        "interval, set `error_kind: bounds`"
    )
    return [Notice(Code.ERRORS_LOOK_LIKE_BOUNDS, message)]


def _refuse_unless_positive(
    rows: CurveRows, kept: np.ndarray, sizes: Floats, errors: Floats
) -> None:
    """Refuse a row with a negative error, or whose combined error is not positive and finite.

    Parameters
    ----------
    kept : (n_rows,) bool array
        The rows that are fitted. No others are checked.
    sizes : (2, n_rows) or (1, n_rows) array
        Each row's lower and upper error, or its only one, in the terms of `error_kind`.
    errors : (n_rows,) array
        The combined error e, in the same terms: the mean of a pair, or the finite one for a limit.
    """

    def why(row: int) -> str:
        least = sizes[:, row].min()
        if len(sizes) == 2:
            return (
                f"`error` must be positive, not {least:g}; if these are the ends of the interval, "
                "set `error_kind: bounds`"
            )
        return f"`error` must be positive, not {least:g}"

    is_usable = (sizes >= 0).all(axis=0) & (errors > 0) & np.isfinite(errors)
    rows.table.refuse(kept & ~is_usable, why)


def _of_ln_density(rows: CurveRows, kept: np.ndarray, errors: Floats) -> Floats:
    """Return σ for the kept rows, from their errors e in the terms of `error_kind`."""
    kind = rows.settings.error_kind
    if kind == "bounds" and rows.ln_base:
        return errors * rows.ln_base
    if kind in ("linear", "bounds"):
        return errors / np.exp(rows.ln_values()[kept])
    if kind == "dex":
        return errors * LN10
    return errors
