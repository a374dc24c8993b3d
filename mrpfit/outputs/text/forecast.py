"""A forecast as columns, for its printed table and its CSV file.

A *design* is one choice of the settings of a survey, or of one or more boxes. The summary's list of
`forecasts` has an entry for each, in which `design` holds the settings that differ between them,
and `flags` the reasons, if any, not to trust it. Its `errors` are the parameters' 1σ errors, and
`derived` gives those of quantities that follow from the parameters.

`n_halos` is the number of haloes or groups that its catalogues are expected to hold. A survey also
has a limiting apparent magnitude `mag_limit`, the `min_members` of a group, and an `area` in square
degrees.

The summary's `form` and `edges` are those of the true mass function, and `fitted_form` and
`fitted_edges` those of the model. Only a stepwise function has edges, which are in log10 mass.
"""

from itertools import pairwise
from typing import Any

from mrpfit.analysis.predictions.forecast import design_text
from mrpfit.engine.models.stepwise import bin_name
from mrpfit.outputs.text.layout import Summary, aligned, closing_line, validity_lines

# Numbers between these sizes are printed whole, with commas.
_LEAST_WHOLE = 1e3
_GREATEST_WHOLE = 1e10


def forecast_columns(summary: Summary) -> dict[str, list[Any]]:
    """Return the columns of `forecast.csv` by name. Each has a value for each design."""
    entries = summary["forecasts"]
    columns = _design_columns(entries)
    for name in entries[0]["errors"]:
        columns[f"error_{name}"] = [entry["errors"][name] for entry in entries]
    for name in entries[0]["derived"]:
        columns[f"error_{name}"] = [entry["derived"][name]["error"] for entry in entries]
    columns["flags"] = [" ".join(entry["flags"]) for entry in entries]
    columns["best_for"] = [_best_for(summary, index) for index in range(len(entries))]
    return columns


def forecast_table(summary: Summary) -> str:
    """Return all that is printed for the summary of `forecast`."""
    columns = _printed_columns(summary)
    rows = [[name.removeprefix("error_") for name in columns]]
    for values in zip(*columns.values(), strict=True):
        rows.append([_cell(value) for value in values])

    edges = summary["fitted_edges"]
    if edges and len(summary["forecasts"]) < len(edges):
        rows = _with_bins_as_rows(rows, edges)
    lines = [_title(summary), "", *aligned(rows), "", *validity_lines(summary)]
    return "\n".join([*lines, closing_line(summary)])


def _design_columns(entries: list[Summary]) -> dict[str, list[Any]]:
    """Return the columns of the settings that vary, of a survey's size, and of expected haloes."""
    columns = {}
    for key in entries[0]["design"]:
        columns[key] = [design_text(entry["design"][key]) for entry in entries]
    is_survey = "min_members" in entries[0]
    size_keys = ["mag_limit", "min_members", "area", "n_halos"] if is_survey else ["n_halos"]
    for key in size_keys:
        columns[key] = [entry[key] for entry in entries]
    return columns


def _best_for(summary: Summary, index: int) -> str:
    """Return the parameters that this design measures best, and `overall` if it is the best.

    The summary's `best` gives the index of the design with the least error in each parameter, and
    under `overall` that with the error ellipsoid of least volume. Designs with flags do not count.
    """
    best_designs = summary["best"] or {}
    return " ".join(name for name, best_index in best_designs.items() if best_index == index)


def _printed_columns(summary: Summary) -> dict[str, list[Any]]:
    """Return the columns to print, which leave out the derived quantities.

    `flags` and `best_for` are kept only if there are several designs, and the column is not empty.
    """
    entries = summary["forecasts"]
    columns = forecast_columns(summary)
    if summary["fitted_edges"]:
        # Every bin's name would make the line too long.
        columns["best_for"] = [
            "overall" if "overall" in names else "" for names in columns["best_for"]
        ]
    shown = [*_design_columns(entries), *(f"error_{name}" for name in entries[0]["errors"])]
    if len(entries) > 1:
        shown += [name for name in ("flags", "best_for") if any(columns[name])]
    return {name: columns[name] for name in shown}


def _with_bins_as_rows(rows: list[list[str]], edges: list[float]) -> list[list[str]]:
    """Return the table with a column for each design, as the bins would not fit on a line."""
    ranges = {
        bin_name(number): f" ({low:g} to {high:g})"
        for number, (low, high) in enumerate(pairwise(edges), start=1)
    }
    transposed = zip(*rows, strict=True)
    return [[name + ranges.get(name, ""), *cells] for name, *cells in transposed]


def _title(summary: Summary) -> str:
    """Return a line that names the true function, and the fitted form if that is another."""
    if edges := summary.get("edges"):
        truth = f"{len(edges) - 1} stepwise bins from log M = {edges[0]:g} to {edges[-1]:g}"
    else:
        truth = ", ".join(f"{name} {value:.6g}" for name, value in summary["mass_function"].items())
    if summary["fitted_form"] == summary["form"]:
        return f"Expected errors for {truth}"
    return f"Expected errors of the {summary['fitted_form']} form, fitted to {truth}"


def _cell(value: Any) -> str:
    """Return any value of a column as it is printed."""
    if value is None:
        return "-"
    if not isinstance(value, float):
        return str(value)
    if _LEAST_WHOLE <= abs(value) < _GREATEST_WHOLE:
        return f"{value:,.0f}"
    return f"{value:.4g}"
