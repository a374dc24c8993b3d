"""What `evaluate` prints, and its CSV."""

from mrpfit.outputs.text.fit import VISIBLY
from mrpfit.outputs.text.layout import Summary, aligned, closing_line, decimals, number
from mrpfit.outputs.text.tables import stacked_csv, unit_columns

_COLUMNS = {
    "log_phi": "log dn/dlogM",
    "log_n_above": "log n(>M)",
    "omega_above": "Omega(>M)",
    "expected_above": "N(>M)",
}
_PARTS = ("", "_error", "_lower", "_upper")


def evaluate_table(summary: Summary) -> str:
    lines = []
    for table in summary["tables"]:
        keys = [key for key in _COLUMNS if key in table]
        rows = [["log M", *(_COLUMNS[key] for key in keys), ""]]
        for index, mass in enumerate(table["log_mass"]):
            cells = [_with_error(*(table[key + part][index] for part in _PARTS)) for key in keys]
            rows.append(
                [f"{mass:g}", *cells, "extrapolated" if table["extrapolated"][index] else ""]
            )
        source = f"errors from the {table['errors_from']}" if table["errors_from"] else "no errors"
        lines += [f"{table['label']} ({source})", *aligned(rows)]
        if heaviest := table.get("most_massive"):
            spans = [
                " to ".join(decimals(end, 2) for end in heaviest[f"interval_{level}"])
                for level in (68, 95)
            ]
            lines.append(
                f"most massive halo: log M = {decimals(heaviest['median'], 2)} (68%: {spans[0]}; "
                f"95%: {spans[1]})"
            )
        lines.append("")
    return "\n".join([*lines, closing_line(summary)])


def _with_error(value: float | None, error: float | None, lower: float, upper: float) -> str:
    if value is None or not error:
        return number(value)
    up, down = upper - value, value - lower

    def shown(each: float) -> str:
        if error < 1e-6 or abs(value) > 1e7:
            return f"{each:.4g}"
        return f"{each:.0f}" if error > 30 else number(each, 3 * error)

    spread = (
        f"+{shown(up)} -{shown(down)}" if abs(up - down) > VISIBLY * error else f"+- {shown(error)}"
    )
    return f"{shown(value)} {spread}"


def evaluate_csv(summary: Summary) -> bytes:
    tables, units = summary["tables"], summary["units"]
    keys = [
        "log_mass",
        *(key + part for key in _COLUMNS if key in tables[0] for part in _PARTS),
        "extrapolated",
    ]
    return stacked_csv(
        {"label": table["label"], "z": table["z"], **{key: table[key] for key in keys}}
        | unit_columns(units)
        for table in tables
    )
