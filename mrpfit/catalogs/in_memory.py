"""A Python caller's columns, read as the same table would be from a file.

A column may be a list, a numpy array, a pandas Series, or an astropy Quantity or Column. Its values
are left in its own unit, which the table states.
"""

from collections.abc import Mapping
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from mrpfit.catalogs.finders.catalog import Catalog
from mrpfit.catalogs.tables.arrays import ArrayTable
from mrpfit.catalogs.tables.table import blanked
from mrpfit.encoding import decode_narrow
from mrpfit.errors import InputError


def catalog_of_columns(data: Mapping[str, Any]) -> Catalog:
    """Return the columns with their astropy units, and with masked values as missing ones."""
    arrays = {}
    units = {}
    for name, given in data.items():
        column = _joined_quantities(name, given)
        arrays[name] = _plain_array(column)
        unit = getattr(column, "unit", None)
        if unit is not None:
            units[name] = str(unit)
    return Catalog("arrays", (ArrayTable(arrays, units=units),))


def _joined_quantities(name: str, column: Any) -> Any:
    """Return a list of quantities as one quantity, and any other column as it is."""
    if not (isinstance(column, list | tuple) and column and hasattr(column[0], "unit")):
        return column
    try:
        return np.stack(column)
    except (TypeError, ValueError) as error:
        raise InputError(f"data: the values of {name!r} are not all in one unit") from error


def _plain_array(column: Any) -> np.ndarray:
    """Return a column's bare values, with NaN or an empty text for each that is missing.

    An array that is no column, with more dimensions or with fields, is left as it is.
    """
    values = np.asarray(column)
    if values.ndim != 1 or values.dtype.names:
        return values
    masked = _mask_of(column, len(values))
    if values.dtype.kind == "O":
        return _from_objects(values, masked)
    return blanked(values, masked)


def _mask_of(column: Any, n_rows: int) -> np.ndarray:
    """Return which rows a column itself marks as missing, as an (n_rows,) array of booleans."""
    # numpy finds the mask of astropy's `Masked` arrays as it does that of its own.
    if isinstance(column, np.ndarray):
        return np.ma.getmaskarray(column)
    if hasattr(column, "isna"):
        return np.asarray(column.isna())
    return np.zeros(n_rows, bool)


def _from_objects(values: np.ndarray, masked: np.ndarray) -> np.ndarray:
    """Return Python objects as floats if all that are present are numbers, and else as text."""
    missing = masked | np.array([_stands_for_nothing(value) for value in values], bool)
    if all(isinstance(value, Real | Decimal | np.bool_) for value in values[~missing]):
        return np.where(missing, np.nan, values).astype(float)
    texts = [decode_narrow(value) if isinstance(value, bytes) else str(value) for value in values]
    return blanked(np.array(texts), missing)


def _stands_for_nothing(value: object) -> bool:
    """Return whether a Python object is NaN, None, numpy's `masked` or pandas's `NA`."""
    if isinstance(value, float):
        return bool(np.isnan(value))
    # pandas is no dependency, so its NA is known by name.
    return value is None or value is np.ma.masked or type(value).__name__ == "NAType"
