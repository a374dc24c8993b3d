"""A `where`: the rows to keep, by value or by range."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mrpfit.catalogs.tables.table import Table, TextColumn
from mrpfit.config.fields import to_number
from mrpfit.config.fit import Where
from mrpfit.encoding import decode_narrow
from mrpfit.errors import InputError

_SWITCHES = {"true": 1.0, "t": 1.0, "yes": 1.0, "false": 0.0, "f": 0.0, "no": 0.0}
_MOST_SHOWN = 12


@dataclass(frozen=True)
class Condition:
    """An inclusive range, or if its column is a `TextColumn`, a text."""

    column: str
    text: str
    low: float = math.nan
    high: float = math.nan

    def passes(self, values: np.ndarray) -> np.ndarray:
        if not isinstance(self.column, TextColumn):
            # In the column's own precision, so that 0.1 matches a float32's 0.1.
            with np.errstate(over="ignore"):
                return (values >= values.dtype.type(self.low)) & (
                    values <= values.dtype.type(self.high)
                )
        texts, own = np.unique(values, return_inverse=True)
        return np.array([self._matches(_as_text(each)) for each in texts], bool)[own]

    def _matches(self, text: str) -> bool:
        return (
            text.casefold() == self.text.casefold()
            or _SWITCHES.get(text.lower(), math.nan) == self.low
        )


def conditions_of(where: Where | None, table: Table) -> tuple[Condition, ...]:
    conditions = []
    for name, wanted in (where or {}).items():
        column = _column_named(name, table)
        if isinstance(wanted, tuple):
            if isinstance(column, TextColumn):
                raise InputError(
                    f"{table.path}: `where` gives a range for {name!r}, which holds text"
                )
            low, high = wanted
            conditions.append(
                Condition(
                    column,
                    "",
                    -math.inf if low is None else low,
                    math.inf if high is None else high,
                )
            )
            continue
        try:
            value = to_number(wanted)
        except ValueError:
            value = _SWITCHES.get(wanted.lower(), math.nan)
        conditions.append(Condition(column, wanted.strip(), value, value))
    return tuple(conditions)


def _column_named(name: str, table: Table) -> str:
    """Return the column that `name` means, as a `TextColumn` if it holds text."""
    texts = {text.casefold(): text for text in table.text_names()}
    if name.casefold() in texts and name not in table.names():
        return TextColumn(texts[name.casefold()])
    try:
        return table.resolve(name)
    except InputError:
        # A table's field, without the name of its table.
        fields = [text for key, text in texts.items() if key.endswith(f"/{name.casefold()}")]
        if len(fields) != 1:
            raise
        return TextColumn(fields[0])


def passing(conditions: Sequence[Condition], columns: Mapping[str, np.ndarray]) -> np.ndarray:
    return np.logical_and.reduce([each.passes(columns[each.column]) for each in conditions])


def values_present(
    conditions: Sequence[Condition], columns: Mapping[str, np.ndarray]
) -> frozenset[tuple[str, float | str]]:
    """Each column's least values and its greatest, for the message if no row passes."""
    found: set[tuple[str, float | str]] = set()
    for each in conditions:
        values = np.unique(columns[each.column])
        if isinstance(each.column, TextColumn):
            found |= {(each.column, _as_text(value)) for value in values[: _MOST_SHOWN + 1]}
        else:
            values = values[~np.isnan(values)]
            found |= {
                (each.column, float(value)) for value in (*values[: _MOST_SHOWN + 1], *values[-1:])
            }
    return frozenset(found)


def nothing_kept(name: str, present: Collection[tuple[str, float | str]]) -> InputError:
    told = []
    for column in sorted({column for column, _ in present}):
        values = sorted(value for own, value in present if own == column)
        shown = [repr(each) if isinstance(each, str) else f"{each:.7g}" for each in values]
        if len(shown) > _MOST_SHOWN:
            shown = (
                [*shown[:_MOST_SHOWN], "..."]
                if isinstance(values[0], str)
                else [f"{shown[0]} to {shown[-1]}"]
            )
        told.append(f"; {column} holds {', '.join(shown)}")
    return InputError(f"{name}: `where` keeps no row{''.join(told)}")


def _as_text(value: bytes | str) -> str:
    return (decode_narrow(value) if isinstance(value, bytes) else str(value)).strip()
