"""The printed table of a fit's parameters.

An *entry* is one quantity's dict in the summary. It has a `value` and an `error`, and may have
`fixed`, and `interval_68` and `interval_95` as [low, high], with None for an open end. A *stepwise*
model has one parameter for each bin of mass. Such an entry has `n_halos`, and `upper_limit` too if
the bin was fitted as zero.

Further columns give the errors from any resampling of the data, such as a jackknife, and any
*tolerant fit*: a second fit, in which the truth may depart a little from the model. Throughout,
`number(value, error)` prints the value to the digits that the error warrants.
"""

from itertools import pairwise, zip_longest

from mrpfit.outputs.text.layout import VISIBLE_ASYMMETRY, Summary, aligned, decimals, number

_INTERVAL_LEVELS = (68, 95)  # per cent
_LIMIT_DECIMALS = 3  # of the upper limit on a bin's log density


def parameter_lines(summary: Summary) -> list[str]:
    """Return the lines of the table, and one for each reparameterisation that does not exist.

    Those are the forms of the MRP in Murray et al. (2018, App. B).
    """
    forms = summary.get("reparameterisations", {}).values()
    missing_forms = [form["message"] for form in forms if not form["exists"]]
    return aligned(parameter_rows(summary)) + missing_forms


def parameter_rows(summary: Summary) -> list[list[str]]:
    """Return a row of headings, and then the cells of each parameter and derived quantity."""
    entries = summary["parameters"] | summary.get("derived", {})
    error_headings = _error_headings(summary)
    rows = [["parameter", "value", *error_headings]]
    for name, entry in entries.items():
        if note := _note_in_place_of_errors(summary, name, entry):
            error_cells = [note] + [""] * (len(error_headings) - 1)
        else:
            error_cells = _error_cells(summary, name, entry)
        rows.append([name, number(entry["value"], entry["error"]), *error_cells])

    if edges := summary["model"].get("edges"):
        rows = _with_bin_ranges(rows, edges)
        rows = _with_halo_counts(rows, [entry.get("n_halos") for entry in entries.values()])
    return rows


def fixed_note(summary: Summary, name: str) -> str:
    """Return the words for a fixed parameter, which may still change with redshift."""
    fixed_value = summary["parameters"][name]["value"]
    for epoch in summary.get("at_redshift", ()):
        value = epoch["parameters"].get(name, {}).get("value")
        if value is not None and value != fixed_value:
            return "fixed at z = 0"
    return "fixed"


def _error_headings(summary: Summary) -> list[str]:
    """Return the headings of the columns after the value, to match `_error_cells`."""
    headings = ["error"]
    if summary["command"] == "sample":
        headings += [f"{level}% interval" for level in _INTERVAL_LEVELS]
    headings += list(summary["resampling"])
    if summary["tolerant_fit"]:
        headings += ["tolerant", "error"]
    return headings


def _error_cells(summary: Summary, name: str, entry: Summary) -> list[str]:
    """Return a quantity's error, then any intervals, resampled errors and tolerant fit."""
    error = entry["error"]
    if summary["command"] == "sample":
        cells = [number(error, error)]
        for level in _INTERVAL_LEVELS:
            cells.append(" to ".join(number(end, error) for end in entry[f"interval_{level}"]))
    else:
        cells = [_profile_error(entry)]

    for resampling in summary["resampling"].values():
        resampled_error = resampling["errors"].get(name)
        cells.append("" if resampled_error is None else number(resampled_error, error))

    if tolerant_fit := summary["tolerant_fit"]:
        tolerant = (tolerant_fit["parameters"] | tolerant_fit["derived"])[name]
        cells.append(number(tolerant["value"], tolerant["error"]))
        cells.append(number(tolerant["error"], tolerant["error"]))
    return cells


def _note_in_place_of_errors(summary: Summary, name: str, entry: Summary) -> str | None:
    """Return the words for a fixed parameter, or for a bin that was fitted as zero; else None."""
    if entry.get("fixed"):
        return fixed_note(summary, name)
    if "upper_limit" not in entry:
        return None
    if entry["upper_limit"] is None:
        return "undetermined"
    limit = decimals(entry["upper_limit"], _LIMIT_DECIMALS)
    # Such a bin may yet hold objects, if they are best explained by scatter from below.
    return f"< {limit} (empty)" if entry["n_halos"] == 0 else f"< {limit}"


def _profile_error(entry: Summary) -> str:
    """Return the symmetric error, unless the 68% interval visibly differs or has an open end."""
    value = entry["value"]
    error = entry["error"]
    if "interval_68" not in entry or error == 0 or value is None:
        return number(error, error)

    low, high = entry["interval_68"]
    if low is None and high is None:
        return "no limit"
    if low is None:
        return f"< {number(high, abs(high - value))} (68%)"
    if high is None:
        return f"> {number(low, abs(low - value))} (68%)"

    up = high - value
    down = value - low
    if error:
        disagreement = max(abs(up - down), abs(up - error), abs(down - error))
        if disagreement < VISIBLE_ASYMMETRY * error:
            return number(error, error)
    # The smaller error sets the digits, unless it is zero.
    precision = min(up, down) or max(up, down)
    return f"+{number(up, precision)} -{number(down, precision)}"


def _with_bin_ranges(rows: list[list[str]], edges: list[float]) -> list[list[str]]:
    """Return the rows with each stepwise bin's range of log mass as a second column."""
    column = ["log M", *(f"{low:g} to {high:g}" for low, high in pairwise(edges))]
    # The bins come first. A mass offset has a row after them, and no range.
    return [[row[0], cell, *row[1:]] for row, cell in zip_longest(rows, column, fillvalue="")]


def _with_halo_counts(rows: list[list[str]], counts: list[int | None]) -> list[list[str]]:
    """Return the rows with the haloes observed in each bin as a last column, if there are any."""
    if not any(counts):
        return rows
    column = ["haloes", *("" if count is None else f"{count:,}" for count in counts)]
    return [[*row, cell] for row, cell in zip(rows, column, strict=True)]
