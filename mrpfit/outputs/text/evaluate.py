"""What `evaluate` prints, and its CSV file.

The summary has a *table* for each mass function and redshift. In it, each quantity is a list along
`log_mass`, and has three more lists beside it: the two ends of its 68% range, and its error, which
is half that range. The quantities are, in the summary's `units`:

    log_phi          log10 of dn/dlog10 M
    log_n_above      log10 of the number density of heavier haloes
    omega_above      the comoving mass density of heavier haloes, over today's critical density
    expected_above   the number of heavier haloes in a given volume

A row is *extrapolated* if its mass lies outside those to which the function was fitted.
"""

from mrpfit.outputs.text.layout import (
    LARGE_VALUE,
    VISIBLE_ASYMMETRY,
    Summary,
    aligned,
    closing_line,
    decimals,
    number,
)
from mrpfit.outputs.text.tables import stacked_csv, unit_columns

# The key of each quantity, and its printed heading. The last is there only if a volume is given.
_HEADINGS = {
    "log_phi": "log dn/dlogM",
    "log_n_above": "log n(>M)",
    "omega_above": "Omega(>M)",
    "expected_above": "N(>M)",
}
# What is added to a quantity's key, for each of its four lists.
_SUFFIXES = ("", "_error", "_lower", "_upper")
_TINY_ERROR = 1e-6  # a value with a smaller error is shown to four significant digits
_WHOLE_ERROR = 30  # a value with a larger error is shown with no decimals


def evaluate_table(summary: Summary) -> str:
    """Return all that is printed for the summary of `evaluate`."""
    lines = []
    for table in summary["tables"]:
        lines += [_title(table), *aligned(_rows(table))]
        if most_massive := table.get("most_massive"):
            lines.append(_most_massive_line(most_massive))
        lines.append("")
    return "\n".join([*lines, closing_line(summary)])


def evaluate_csv(summary: Summary) -> bytes:
    """Return `evaluate.csv`, which has the tables one below another."""
    tables = summary["tables"]
    quantities = [key for key in _HEADINGS if key in tables[0]]
    quantity_columns = [key + suffix for key in quantities for suffix in _SUFFIXES]
    columns = ["label", "z", "log_mass", *quantity_columns, "extrapolated"]
    units = unit_columns(summary["units"])
    return stacked_csv({key: table[key] for key in columns} | units for table in tables)


def _title(table: Summary) -> str:
    if table["errors_from"]:
        return f"{table['label']} (errors from the {table['errors_from']})"
    return f"{table['label']} (no errors)"


def _rows(table: Summary) -> list[list[str]]:
    """Return a row of headings, and then the cells at each mass."""
    quantities = [key for key in _HEADINGS if key in table]
    rows = [["log M", *(_HEADINGS[key] for key in quantities), ""]]
    for index, log_mass in enumerate(table["log_mass"]):
        cells = [f"{log_mass:g}"]
        for key in quantities:
            value, error, lower, upper = (table[key + suffix][index] for suffix in _SUFFIXES)
            cells.append(_with_error(value, error, lower, upper))
        cells.append("extrapolated" if table["extrapolated"][index] else "")
        rows.append(cells)
    return rows


def _most_massive_line(most_massive: Summary) -> str:
    """Return the median and the intervals of the log mass of the heaviest halo in the volume."""
    median = decimals(most_massive["median"], 2)
    range_68 = " to ".join(decimals(end, 2) for end in most_massive["interval_68"])
    range_95 = " to ".join(decimals(end, 2) for end in most_massive["interval_95"])
    return f"most massive halo: log M = {median} (68%: {range_68}; 95%: {range_95})"


def _with_error(value: float | None, error: float | None, lower: float, upper: float) -> str:
    """Return a value and its error, or the errors up and down if they visibly differ.

    Parameters
    ----------
    value, error : float or None
        One quantity at one mass, and half its 68% range. If the error is None or zero, the value is
        shown alone. A value of None is shown as `-`.
    lower, upper : float
        The ends of that range themselves, and not their distances from the value.
    """
    if value is None or not error:
        return number(value)

    def rounded(amount: float) -> str:
        """Return a number to the digits that suit this value and its error."""
        if error < _TINY_ERROR or abs(value) > LARGE_VALUE:
            return f"{amount:.4g}"
        if error > _WHOLE_ERROR:
            return f"{amount:.0f}"
        # `number` rounds to the third digit of its second argument. So an error is shown to three
        # digits, or to two if it starts with 3.34 or more.
        return number(amount, 3 * error)

    up = upper - value
    down = value - lower
    if abs(up - down) > VISIBLE_ASYMMETRY * error:
        return f"{rounded(value)} +{rounded(up)} -{rounded(down)}"
    return f"{rounded(value)} +- {rounded(error)}"
