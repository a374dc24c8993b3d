"""A table's errors as papers print them, and its covariance matrix."""

from pathlib import Path

import h5py
import numpy as np

from mrpfit.catalogs.tables.numpy_files import load_npy
from mrpfit.datasets.curves.rows import CurveRows
from mrpfit.datasets.tables.small_tables import SmallTable, open_source
from mrpfit.engine.numerics.arrays import LN10, Floats
from mrpfit.errors import InputError, listing
from mrpfit.notices import Code, Notice
from mrpfit.stored.hdf5 import open_hdf5

_MOST_ROWS = 3000


def listed_errors(rows: CurveRows, kept: np.ndarray) -> tuple[Floats, Floats, list[Notice]]:
    """For each kept row the error of ln density, and 1 or −1 if it is a limit; and warnings."""
    settings, values, warnings = rows.settings, rows.columns["value"], []
    given = [rows.columns[role] for role in rows.columns if role.startswith("error")]
    columns = np.array(given or [np.full(len(kept), settings.error)])
    advice = "if these are the ends of the interval, set `error_kind: bounds`"
    if settings.error_kind == "bounds":
        # An interval that reaches zero has no lower end.
        lower = columns[0] if rows.log_base else np.where(columns[0] <= 0, -np.inf, columns[0])
        columns = np.array([values - np.where(lower <= -90, -np.inf, lower), columns[1] - values])
        rows.table.refuse(
            kept & ~(columns >= 0).all(axis=0),
            lambda row: (
                f"the density, {values[row]:g}, is not between its bounds, {given[0][row]:g} and "
                f"{given[1][row]:g}"
            ),
        )
    elif len(columns) == 2:
        if ((columns[0] <= values) & (values <= columns[1]) & (columns[0] < columns[1]))[
            kept
        ].mean() > 0.9:
            warnings.append(
                Notice(
                    Code.ERRORS_LOOK_LIKE_BOUNDS,
                    f"{rows.name}: every density lies between its two errors; {advice}",
                )
            )
        # One of a pair may be printed with its sign.
        columns = np.where((columns < 0).all(axis=0), columns, np.abs(columns))
    unbounded = np.isinf(columns) & (len(columns) == 2)
    errors = np.where(unbounded.any(axis=0), columns.min(axis=0), columns.mean(axis=0))
    rows.table.refuse(
        kept & ~((columns >= 0).all(axis=0) & (errors > 0) & np.isfinite(errors)),
        lambda row: (
            f"`error` must be positive, not {columns[:, row].min():g}"
            + (f"; {advice}" if len(columns) == 2 else "")
        ),
    )
    errors, sides = errors[kept], (unbounded[0] * 1.0 - unbounded[-1])[kept]
    if settings.error_kind == "bounds" and rows.log_base:
        errors = errors * rows.log_base
    elif settings.error_kind in ("linear", "bounds"):
        errors = errors / np.exp(rows.ln_values()[kept])
    elif settings.error_kind == "dex":
        errors = errors * LN10
    return errors, sides, warnings


def covariance_of(rows: CurveRows, kept: np.ndarray) -> Floats:
    """Of the density column as it is written, cut to the kept rows."""
    path, chosen = rows.settings.covariance, rows.table.chosen
    assert path
    matrix = _read_matrix(path)
    if matrix.shape == (len(chosen),) * 2:
        matrix = matrix[np.ix_(chosen, chosen)]
    elif matrix.shape != (len(kept),) * 2:
        shape = " by ".join(map(str, matrix.shape))
        raise InputError(
            f"{path} is the wrong size: it is {shape}, and {rows.name} has {len(chosen)} rows"
        )
    matrix = matrix[np.ix_(kept, kept)]
    if not np.isfinite(matrix).all():
        raise InputError(f"{path} has missing values in the rows that are fitted")
    spread = np.sqrt(np.maximum(np.diag(matrix), 0))
    scaled = matrix / np.maximum(np.outer(spread, spread), 1e-300)
    if spread.all() and np.abs(scaled - scaled.T).max() > 0.01:
        raise InputError(f"{path} is not symmetric, so it is no covariance")
    if not spread.all() or np.linalg.eigvalsh((scaled + scaled.T) / 2).min() < 1e-10:
        raise InputError(f"{path} is not positive definite over the rows that are fitted")
    return (matrix + matrix.T) / 2


def _read_matrix(path: Path) -> Floats:
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    if path.suffix.lower() == ".npy":
        found = load_npy(path)
    elif h5py.is_hdf5(path):
        with open_hdf5(path) as file:
            names: list[str] = []
            file.visit(names.append)
            squares = [name for name in names if len(getattr(file[name], "shape", None) or ()) == 2]
            squares = [name for name in squares if "cov" in name.lower()] or squares
            if len(squares) != 1:
                raise InputError(
                    f"{path} must hold one matrix, or one with `cov` in its name; it has "
                    f"{listing(squares) or 'none'}"
                )
            found = file[squares[0]][:_MOST_ROWS, :_MOST_ROWS]
    else:
        name, catalog = open_source(path, None)
        found = np.array(
            SmallTable.read(name, catalog, catalog.tables[0].names(), _MOST_ROWS).columns
        ).T
    if found.dtype.kind not in "fiu" or found.size > _MOST_ROWS**2:
        raise InputError(f"{path} must be a matrix of numbers, with at most {_MOST_ROWS} rows")
    return np.array(found, dtype=float)
