"""`parameters.tex`: a fit's parameters, as a LaTeX table that needs no package.

An *entry* is one quantity's dict in the summary. It has a `value` and an `error`, and may have
`fixed`, and `interval_68` as [low, high], with None for an open end. That of a stepwise bin has a
68% `upper_limit` if the bin was fitted as zero.
"""

import math

from mrpfit.engine.likelihood.posterior import Posterior
from mrpfit.engine.models.evolution import orders_of
from mrpfit.engine.models.model import Model
from mrpfit.outputs.text.layout import VISIBLE_ASYMMETRY, Summary, is_per_h
from mrpfit.outputs.text.parameters import fixed_note
from mrpfit.outputs.text.tex_escapes import escaped
from mrpfit.stored.seals import sealed_tex

_MOST_LABELS = 6  # with more data sets than this, the caption gives only their number
_DECIMALS_WITHOUT_ERROR = 3
_MOST_DECIMALS = 12


def parameters_tex(summary: Summary, posterior: Posterior) -> bytes:
    """Return the file. Its first line has a checksum, by which a later run sees any edit.

    The numbers come from the summary, and the symbols and units from the posterior.
    """
    lines = [
        r"\begin{table}",
        r"\centering",
        rf"\caption{{{_caption(summary, posterior.model)}}}",
        r"\renewcommand{\arraystretch}{1.3}",
        r"\begin{tabular}{lll}",
        r"\hline",
        r"Parameter & Value & Unit \\",
        r"\hline",
        *_rows(summary, posterior),
        r"\hline",
        r"\end{tabular}",
        r"\end{table}",
    ]
    return sealed_tex("\n".join([*lines, ""]).encode())


def _caption(summary: Summary, model: Model) -> str:
    """Return what was fitted to what, how to read the table, and any status that is not ok."""
    labels = [escaped(dataset["label"]) for dataset in (*summary["catalogs"], *summary["curves"])]
    data = "; ".join(labels) if len(labels) <= _MOST_LABELS else f"{len(labels)} data sets"
    sentences = [f"The {model.title} fit to {data}.", r"Errors are 68\% intervals."]
    if summary["model"]["evolution"]:
        sentences.append(r"An outer subscript $k$ marks the coefficient of $\ln^k(1+z)$.")
    if summary["status"] != "ok":
        status = summary["status"].replace("_", " ")
        sentences.append(rf"\textbf{{This fit is {status}.}}")
    return " ".join(sentences)


def _rows(summary: Summary, posterior: Posterior) -> list[str]:
    """Return the row of each parameter, and of each derived quantity that exists."""
    symbols = {parameter.name: parameter.label for parameter in posterior.space.parameters}
    symbols |= {name: quantity.label for name, quantity in posterior.model.derived.items()}
    edges = summary["model"]["edges"]
    entries = summary["parameters"] | summary["derived"]

    rows = []
    for index, (name, entry) in enumerate(entries.items()):
        if entry["value"] is None and "upper_limit" not in entry:
            continue
        label = f"${symbols[name]}$"
        # The bins of a stepwise fit come first, and each is shown with its range of log mass.
        if edges and index < len(edges) - 1:
            label += f" ({edges[index]:g}--{edges[index + 1]:g})"
        value = _value_cell(summary, name, entry)
        unit = _unit_cell(name, posterior.model, per_h=is_per_h(summary))
        rows.append(rf"{label} & {value} & {unit} \\")
    return rows


def _value_cell(summary: Summary, name: str, entry: Summary) -> str:
    """Return a quantity's value with its errors, or else its limit, or that it is fixed."""
    if "upper_limit" in entry:
        limit = entry["upper_limit"]
        return "undetermined" if limit is None else f"$< {limit:.2f}$"

    value = entry["value"]
    error = entry["error"]
    if entry.get("fixed"):
        note = fixed_note(summary, name).replace("z = 0", "$z = 0$")
        return f"${value:.6g}$ ({note})"
    if error == 0:
        return f"${value:.6g}$ (fixed)"

    if entry.get("interval_68"):
        low, high = entry["interval_68"]
        return _with_interval(value, low, high)
    if error is None:
        return "no limit"
    return _with_interval(value, value - error, value + error)


def _with_interval(value: float, low: float | None, high: float | None) -> str:
    """Return a value with the errors of this 68% interval, or a limit if one end is open."""
    if low is None:
        return "no limit" if high is None else f"$< {_rounded(high, abs(high - value))}$"
    if high is None:
        return f"$> {_rounded(low, abs(low - value))}$"

    up = high - value
    down = value - low
    mean_error = (up + down) / 2
    if abs(up - down) < VISIBLE_ASYMMETRY * mean_error:
        return rf"${_rounded(value, mean_error)} \pm {_rounded(mean_error, mean_error)}$"
    # The smaller error sets the digits, unless it is zero.
    precision = min(up, down) or max(up, down)
    above = _rounded(up, precision)
    below = _rounded(down, precision)
    return f"${_rounded(value, precision)}^{{+{above}}}_{{-{below}}}$"


def _rounded(value: float, error: float) -> str:
    """Return a value rounded to the second significant digit of the error."""
    if error > 0:
        # The error is rounded first, since 0.0996 becomes 0.10 and needs a decimal less.
        rounded_error = float(f"{error:.2g}")
        n_decimals = 1 - math.floor(math.log10(rounded_error))
    else:
        n_decimals = _DECIMALS_WITHOUT_ERROR
    rounded = round(value, n_decimals) + 0.0  # Adding zero turns −0 into 0.
    return f"{rounded:.{min(max(n_decimals, 0), _MOST_DECIMALS)}f}"


def _unit_cell(name: str, model: Model, *, per_h: bool) -> str:
    """Return the unit of the quantity whose logarithm this is, if it has one."""
    if per_h:
        mass = r"$h^{-1}\,\mathrm{M}_\odot$"
        density = r"$h^3\,\mathrm{Mpc}^{-3}$"
        density_per_mass = r"$h^4\,\mathrm{M}_\odot^{-1}\,\mathrm{Mpc}^{-3}$"
    else:
        mass = r"$\,\mathrm{M}_\odot$"
        density = r"$\,\mathrm{Mpc}^{-3}$"
        density_per_mass = r"$\,\mathrm{M}_\odot^{-1}\,\mathrm{Mpc}^{-3}$"

    if name in model.derived:
        return {"log_ht": mass, "log_phi_star": density}.get(name, "")
    if name not in model.names:
        return "dex"  # It is a data set's mass offset.

    # A coefficient of evolution, such as `log_hs_z1`, is shown with the unit of its parameter.
    evolving_names = list(orders_of([name]))  # ["log_hs"] for that one, and [] for any plain name
    base_name = evolving_names[0] if evolving_names else name
    parameter = model.parameters[model.names.index(base_name)]
    # A parameter's unit is told by how it moves with the scales of mass and of density.
    if parameter.per_dex_of_mass and parameter.per_dex_of_density:
        return density_per_mass
    if parameter.per_dex_of_density:
        return density
    return mass if parameter.is_log_mass else ""
