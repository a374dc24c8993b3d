"""A forecast as columns, for its printed table and its CSV file."""

from itertools import pairwise
from typing import Any

from mrpfit.analysis.predictions.forecast import design_text
from mrpfit.outputs.text.layout import Summary, aligned, closing_line, validity_lines


def forecast_columns(summary: Summary) -> dict[str, list[Any]]:
    entries = summary["forecasts"]
    columns = _design_columns(entries)
    for name in entries[0]["errors"]:
        columns[f"error_{name}"] = [entry["errors"][name] for entry in entries]
    for name in entries[0]["derived"]:
        columns[f"error_{name}"] = [entry["derived"][name]["error"] for entry in entries]
    best = (summary["best"] or {}).items()
    columns["flags"] = [" ".join(entry["flags"]) for entry in entries]
    columns["best_for"] = [
        " ".join(name for name, chosen in best if chosen == index) for index in range(len(entries))
    ]
    return columns


def forecast_table(summary: Summary) -> str:
    entries, columns = summary["forecasts"], forecast_columns(summary)
    if summary["fitted_edges"]:
        # Every bin's name would make the line too long.
        columns["best_for"] = [
            "overall" if "overall" in names else "" for names in columns["best_for"]
        ]
    shown = [*_design_columns(entries), *(f"error_{name}" for name in entries[0]["errors"])]
    shown += [key for key in ("flags", "best_for") if any(columns[key]) and len(entries) > 1]
    rows = [[key.removeprefix("error_") for key in shown]]
    rows += [[_cell(columns[key][index]) for key in shown] for index in range(len(entries))]
    if (edges := summary["fitted_edges"]) and len(entries) < len(edges):
        rows = _with_bins_as_rows(rows, edges)
    return "\n".join(
        [
            _heading(summary),
            "",
            *aligned(rows),
            "",
            *validity_lines(summary),
            closing_line(summary),
        ]
    )


def _with_bins_as_rows(rows: list[list[str]], edges: list[float]) -> list[list[str]]:
    """Return the table with a column for each design, as the bins would not fit on a line."""
    spans = {
        f"log_phi_bin_{number}": f" ({low:g} to {high:g})"
        for number, (low, high) in enumerate(pairwise(edges), 1)
    }
    return [[name + spans.get(name, ""), *cells] for name, *cells in zip(*rows, strict=True)]


def _heading(summary: Summary) -> str:
    """Return a line that names the true function, and the fitted form if that is another."""
    truth = ", ".join(f"{name} {value:.6g}" for name, value in summary["mass_function"].items())
    if edges := summary.get("edges"):
        truth = f"{len(edges) - 1} stepwise bins from log M = {edges[0]:g} to {edges[-1]:g}"
    if summary["fitted_form"] == summary["form"]:
        return f"Expected errors for {truth}"
    return f"Expected errors of the {summary['fitted_form']} form, fitted to {truth}"


def _design_columns(entries: list[Summary]) -> dict[str, list[Any]]:
    columns = {
        key: [design_text(entry["design"][key]) for entry in entries]
        for key in entries[0]["design"]
    }
    keys = (
        ["mag_limit", "min_members", "area", "n_halos"]
        if "min_members" in entries[0]
        else ["n_halos"]
    )
    return columns | {key: [entry[key] for entry in entries] for key in keys}


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e3 <= abs(value) < 1e10 else f"{value:.4g}"
    return "-" if value is None else str(value)
