"""The short tables that go to standard output."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

Summary = Mapping[str, Any]


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """Columns padded to line up: the first to the left, the rest to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in rows
    ]


def number(value: float | None, error: float | None = None) -> str:
    """`value` to the digits that `error` deserves."""
    if value is None:
        return "-"
    if not error or abs(value) >= 1e7:
        return f"{value:.6g}"
    return f"{value:.{min(max(2 - math.floor(math.log10(error)), 1), 9)}f}"


def parameter_lines(summary: Summary) -> list[str]:
    rows = [["parameter", "value", "error"]]
    for name, entry in (summary["parameters"] | summary.get("derived", {})).items():
        error = entry["error"]
        told = "fixed" if entry.get("fixed") else number(error, error)
        rows.append([name, number(entry["value"], error), told])
    return aligned(rows)


def catalog_lines(entry: Summary) -> list[str]:
    low, high = (number(entry[key]) for key in ("log_mmin", "log_mmax"))
    limits = {
        (True, True): f"{low} <= log M <= {high}",
        (True, False): f"log M >= {low}",
        (False, True): f"log M <= {high}",
        (False, False): "no mass limits",
    }[low != "-", high != "-"]
    lines = [
        f"{entry['path']}: {entry['n_halos']:,} haloes, {limits}, volume {entry['volume']:.6g}"
    ]
    causes = []
    for cause, rows in entry["rows_left_out"].items():
        halos = entry["halos_left_out"][cause]
        if rows:
            causes.append(f"{rows:,} {cause}" + f" ({halos:,} haloes)" * (halos != rows))
    return lines + [f"  rows left out: {', '.join(causes)}"] * bool(causes)


def fit_table(summary: Summary) -> str:
    lines = [line for entry in summary["catalogs"] for line in catalog_lines(entry)]
    lines += ["", *parameter_lines(summary), ""]
    quality, units = summary["goodness_of_fit"], summary["units"]
    if quality["p_value"] is not None:
        lines.append(
            f"chi2 = {quality['chi2']:.1f} for {quality['dof']} degrees of freedom "
            f"(p = {quality['p_value']:.2g})"
        )
    lines.append(f"units: {units['mass']}, {units['length']}; status: {summary['status']}")
    return "\n".join(lines)
