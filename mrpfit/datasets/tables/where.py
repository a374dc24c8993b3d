"""Apply a config's `where`, which picks the rows of a table by value or by range.

Each of its keys names a column, and becomes one `Condition`. A row is kept if it meets them all.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mrpfit.catalogs.tables.table import Table, TextColumn
from mrpfit.config.fields import to_number
from mrpfit.config.sources import Where
from mrpfit.encoding import decode_narrow
from mrpfit.errors import InputError

# The words for true and false, in a config or in a column of text, and the numbers that they match.
_BOOLEAN_WORDS = {"true": 1.0, "t": 1.0, "yes": 1.0, "false": 0.0, "f": 0.0, "no": 0.0}
# A message lists up to this many of a column's values.
_MOST_SHOWN = 12


@dataclass(frozen=True)
class Condition:
    """What one column must hold for its row to be kept.

    A saved digest records a hash of its repr, so its name and its fields must stay as they are.

    Attributes
    ----------
    column : str
        The column as the table spells it. It is a `TextColumn` if it holds text.
    text : str
        What a column of text must hold, in any letter case. It is empty for a range.
    low, high : float
        The inclusive range of a column of numbers. For a single value both are that value, or NaN
        if it is neither a number nor a word for true or false.
    """

    column: str
    text: str
    low: float = math.nan
    high: float = math.nan

    def passes(self, values: np.ndarray) -> np.ndarray:
        """Return the mask of the column's values that meet this condition."""
        if isinstance(self.column, TextColumn):
            texts, text_of_row = np.unique(values, return_inverse=True)
            matches = np.array([self._matches(_as_text(text)) for text in texts], bool)
            return matches[text_of_row]

        # The ends are taken in the column's precision, so that 0.1 matches a float32's 0.1.
        with np.errstate(over="ignore"):
            low = values.dtype.type(self.low)
            high = values.dtype.type(self.high)
            return (values >= low) & (values <= high)

    def _matches(self, text: str) -> bool:
        """Return whether a cell holds the wanted text, or a word for the wanted true or false."""
        return text.casefold() == self.text.casefold() or _boolean_value(text) == self.low


def conditions_of(where: Where | None, table: Table) -> tuple[Condition, ...]:
    """Return the condition that each key of a `where` puts on this table."""
    conditions = []
    for name, wanted in (where or {}).items():
        if isinstance(wanted, tuple):
            conditions.append(_range_condition(name, *wanted, table))
        else:
            conditions.append(_value_condition(name, wanted, table))
    return tuple(conditions)


def _range_condition(name: str, low: float | None, high: float | None, table: Table) -> Condition:
    """Return the condition that a column of numbers lies in a range.

    Parameters
    ----------
    name : str
        The column, as the key of `where` spells it.
    low, high : float or None
        The inclusive ends, in the unit in which the table holds the column. None is an open end.
    """
    column = _column_named(name, table)
    if isinstance(column, TextColumn):
        raise InputError(f"{table.path}: `where` gives a range for {name!r}, which holds text")
    return Condition(
        column,
        text="",
        low=-math.inf if low is None else low,
        high=math.inf if high is None else high,
    )


def _value_condition(name: str, wanted: str, table: Table) -> Condition:
    """Return the condition that a column holds one number or one text."""
    column = _column_named(name, table)
    try:
        value = to_number(wanted)
    except ValueError:
        value = _boolean_value(wanted)
    return Condition(column, text=wanted.strip(), low=value, high=value)


def _column_named(name: str, table: Table) -> str:
    """Return the column that `name` means, as a `TextColumn` if it holds text."""
    folded_name = name.casefold()
    text_columns = {column.casefold(): column for column in table.text_names()}
    if folded_name in text_columns and name not in table.names():
        return TextColumn(text_columns[folded_name])
    try:
        return table.resolve(name)
    except InputError:
        # The name may be that of a field, without the name of its table.
        fields = [column for key, column in text_columns.items() if key.endswith(f"/{folded_name}")]
        if len(fields) != 1:
            raise
        return TextColumn(fields[0])


def passing(conditions: Sequence[Condition], columns: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return the mask of the rows that meet all the `conditions`, which must not be empty."""
    masks = [condition.passes(columns[condition.column]) for condition in conditions]
    return np.logical_and.reduce(masks)


def values_present(
    conditions: Sequence[Condition], columns: Mapping[str, np.ndarray]
) -> frozenset[tuple[str, float | str]]:
    """Return (column, value) pairs of what the tested columns hold, for `nothing_kept`.

    They are each column's least distinct values, one more than a message lists, and the greatest
    value of a column of numbers.
    """
    present: set[tuple[str, float | str]] = set()
    for condition in conditions:
        column = condition.column
        distinct = np.unique(columns[column])
        if isinstance(column, TextColumn):
            present |= {(column, _as_text(text)) for text in distinct[: _MOST_SHOWN + 1]}
        else:
            numbers = distinct[~np.isnan(distinct)]
            least_and_greatest = (*numbers[: _MOST_SHOWN + 1], *numbers[-1:])
            present |= {(column, float(number)) for number in least_and_greatest}
    return frozenset(present)


def nothing_kept(name: str, present: Collection[tuple[str, float | str]]) -> InputError:
    """Return the error for a `where` that keeps no row.

    `name` is what messages call the table, and `present` is from `values_present`.
    """
    message = f"{name}: `where` keeps no row"
    for column in sorted({column for column, _ in present}):
        values = sorted(value for holder, value in present if holder == column)
        message += f"; {column} holds {_value_listing(values)}"
    return InputError(message)


def _value_listing(values: Sequence[float | str]) -> str:
    """Return sorted values as a message shows them. Many numbers become their range."""
    shown = [repr(value) if isinstance(value, str) else f"{value:.7g}" for value in values]
    if len(shown) <= _MOST_SHOWN:
        return ", ".join(shown)
    if isinstance(values[0], str):
        return ", ".join([*shown[:_MOST_SHOWN], "..."])
    return f"{shown[0]} to {shown[-1]}"


def _boolean_value(text: str) -> float:
    """Return 1 or 0 for a word that means true or false, and NaN for any other text."""
    return _BOOLEAN_WORDS.get(text.lower(), math.nan)


def _as_text(value: bytes | str) -> str:
    text = decode_narrow(value) if isinstance(value, bytes) else str(value)
    return text.strip()
