"""Read and check the covariance matrix of a table's densities, from a text, npy or HDF5 file."""

from pathlib import Path

import h5py
import numpy as np

from mrpfit.catalogs.tables.numpy_files import load_npy
from mrpfit.datasets.curves.rows import CurveRows
from mrpfit.datasets.tables.opening import open_source
from mrpfit.datasets.tables.small_tables import SmallTable
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.errors import InputError, listing
from mrpfit.stored.hdf5 import open_hdf5

# A larger matrix is refused.
_MOST_ROWS = 3000
# The correlation matrix may differ from its transpose by this much.
_MOST_ASYMMETRY = 0.01
# It counts as singular if it has an eigenvalue below this.
_LEAST_EIGENVALUE = 1e-10
# This stands in for a divisor of zero.
_TINY = 1e-300


def covariance_of(rows: CurveRows, kept: np.ndarray) -> Floats:
    """Return the (n_kept, n_kept) covariance of the density column, in that column's own unit.

    If the column holds logarithms, it is the covariance of those. The file has a row for each of
    the table's, or for each that passes the config's `where` conditions. `kept` is the mask of the
    fitted ones among the latter.
    """
    path = rows.settings.covariance
    assert path
    of_chosen_rows = _cut_to_chosen_rows(path, _read_matrix(path), rows)
    covariance = of_chosen_rows[np.ix_(kept, kept)]
    _check_covariance(path, covariance)
    return (covariance + covariance.T) / 2


def _cut_to_chosen_rows(path: Path, matrix: Floats, rows: CurveRows) -> Floats:
    """Return the part of the matrix that belongs to the rows which `where` keeps."""
    chosen = rows.table.chosen
    n_rows = len(chosen)
    n_chosen = np.count_nonzero(chosen)
    if matrix.shape == (n_rows, n_rows):
        return matrix[np.ix_(chosen, chosen)]
    if matrix.shape == (n_chosen, n_chosen):
        return matrix
    shape = " by ".join(map(str, matrix.shape))
    raise InputError(f"{path} is the wrong size: it is {shape}, and {rows.name} has {n_rows} rows")


def _check_covariance(path: Path, covariance: Floats) -> None:
    """Refuse a matrix that is not finite, nearly symmetric and positive definite."""
    if not np.isfinite(covariance).all():
        raise InputError(f"{path} has missing values in the rows that are fitted")
    sigmas = np.sqrt(np.maximum(np.diag(covariance), 0))
    correlation = covariance / np.maximum(np.outer(sigmas, sigmas), _TINY)
    if sigmas.all() and np.abs(correlation - correlation.T).max() > _MOST_ASYMMETRY:
        raise InputError(f"{path} is not symmetric, so it is no covariance")
    if not sigmas.all() or _least_eigenvalue(correlation) < _LEAST_EIGENVALUE:
        raise InputError(f"{path} is not positive definite over the rows that are fitted")


def _least_eigenvalue(matrix: Floats) -> float:
    """Return the least eigenvalue of a matrix's symmetric part."""
    return np.linalg.eigvalsh((matrix + matrix.T) / 2).min()


def _read_matrix(path: Path) -> Floats:
    """Return the array of numbers in a file, whatever its shape."""
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    if path.suffix.lower() == ".npy":
        matrix = load_npy(path)
    elif h5py.is_hdf5(path):
        matrix = _matrix_in_hdf5(path)
    else:
        matrix = _matrix_in_table(path)
    if matrix.dtype.kind not in "fiu" or matrix.size > _MOST_ROWS**2:
        raise InputError(f"{path} must be a matrix of numbers, with at most {_MOST_ROWS} rows")
    return np.array(matrix, dtype=float)


def _matrix_in_hdf5(path: Path) -> np.ndarray:
    """Return the file's one 2-D dataset, or the one named with `cov`.

    Of one that is too large, only as much is read as shows that it is.
    """
    with open_hdf5(path) as file:
        names: list[str] = []
        file.visit(names.append)
        matrices = [name for name in names if _is_matrix(file[name])]
        candidates = [name for name in matrices if "cov" in name.lower()] or matrices
        if len(candidates) != 1:
            raise InputError(
                f"{path} must hold one matrix, or one with `cov` in its name; it has "
                f"{listing(candidates) or 'none'}"
            )
        return file[candidates[0]][: _MOST_ROWS + 1, : _MOST_ROWS + 1]


def _is_matrix(item: object) -> bool:
    """Return whether an item of an HDF5 file has two axes. A group has no shape at all."""
    shape = getattr(item, "shape", None)
    return shape is not None and len(shape) == 2


def _matrix_in_table(path: Path) -> Floats:
    """Return all the columns of a table, such as a text file, as an (n_rows, n_columns) array."""
    name, catalog = open_source(path, None)
    table = SmallTable.read(name, catalog, catalog.tables[0].names(), _MOST_ROWS)
    return np.array(table.columns).T
