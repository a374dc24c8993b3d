"""The plot of `forecast`: the expected errors of the parameters, across the designs.

A *design* is one choice of the settings of a box or a survey, and has an *entry* in the summary's
`forecasts`. It is *flagged* if it cannot be trusted, as when it has too few haloes.

If the designs differ in a numeric setting, each parameter has a panel of its error against that
setting, with a line for each choice of the other settings. Otherwise the errors are drawn as bars.

    Fitted form    What is drawn, for an error σ
    -------------  ------------------------------------------------------------
    MRP            σ / |value|, as in the paper
    Stepwise       σ ln 10, the fractional error of a bin's φ, since σ is in dex
    Any other      σ

A *stepwise* form has one parameter for each bin of mass: log10 φ, where φ is its mean dn/dlog10 M.
"""

import math
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mrpfit.analysis.predictions.forecast import design_text
from mrpfit.engine.models.forms import MODELS
from mrpfit.engine.models.mrp_model import MRP_MODEL
from mrpfit.engine.models.stepwise import bin_name
from mrpfit.engine.numerics.arrays import LN10, Floats
from mrpfit.outputs.plots.figures import (
    COLOURS,
    LINE_STYLES,
    colour,
    literal,
    marker,
    mass_label,
    plot_names,
    render,
)
from mrpfit.outputs.plots.reparameterisations import plot_reparameterisations
from mrpfit.outputs.text.layout import Summary, is_per_h

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PREFERRED_SETTINGS = ("mag_limit", "log_mmin")  # for the x axis, where several are numeric
_MOST_LINES = 18  # in a panel; and the most designs that are drawn as bars
# Of a stepwise fit's bins, the most that get a panel, and the most that get bars.
_MOST_PANELS = 6
_MOST_BARS = 20
# An axis is logarithmic if its values span more than these factors.
_LOG_Y_SPAN = 5
_LOG_X_SPAN = 20
_GREATEST_Y_SPAN = 1e6  # the factor between the ends of a logarithmic axis of errors, roughly
_Y_MARGIN = 1.2  # the factor by which that axis reaches beyond the errors, at each end
# Parameters are one unit apart. The bars of each are spread over the first of these widths, and
# together fill the second.
_GROUP_WIDTH = 0.8
_FILLED_WIDTH = 0.7


class _Line(NamedTuple):
    """Designs that differ only in the setting on the x axis, in rising order of their `x`.

    `label` gives their other settings.
    """

    label: str
    entries: list[Summary]
    x: np.ndarray

    @property
    def flagged(self) -> np.ndarray:
        """Whether each design is flagged."""
        return np.array([bool(entry["flags"]) for entry in self.entries])


def forecast_plot_names(designs: list[dict[str, Any]], form: str) -> list[str]:
    """Return the names of the files, from the settings that vary and the form that is fitted."""
    if _x_setting(designs) == "log_mmin" and form.lower() == MRP_MODEL.name:
        return plot_names("forecast", "reparameterisations")
    return plot_names("forecast")


def plot_forecast(summary: Summary) -> dict[str, bytes]:
    """Return the content of each file of the plot of errors, by its name.

    For the MRP against `log_mmin` there is a second plot, of the other parameterisations in Murray
    et al. (2018, App. B).
    """
    entries = summary["forecasts"]
    setting = _x_setting([entry["design"] for entry in entries])
    if setting is None:
        return _plot_bars(summary)

    lines = _lines_along(setting, entries)
    x_label = _setting_label(setting, is_per_h(summary))
    files = _plot_panels(summary, lines[:_MOST_LINES], x_label)
    if setting == "log_mmin" and _fits_mrp(summary):
        files |= plot_reparameterisations(lines[0].entries, x_label)
    return files


def _x_setting(designs: list[dict[str, Any]]) -> str | None:
    """Return the setting to plot against, or None if none is a number in every design."""
    numeric = [
        key for key in designs[0] if all(isinstance(design[key], int | float) for design in designs)
    ]
    for key in _PREFERRED_SETTINGS:
        if key in numeric:
            return key
    return numeric[0] if numeric else None


def _lines_along(setting: str, entries: list[Summary]) -> list[_Line]:
    """Return the designs grouped by their values of all the settings but this one."""
    groups: dict[str, list[Summary]] = {}
    for entry in sorted(entries, key=lambda entry: entry["design"][setting]):
        others = [
            f"{key} {design_text(value)}"
            for key, value in entry["design"].items()
            if key != setting
        ]
        groups.setdefault(", ".join(others), []).append(entry)
    return [
        _Line(label, group, x=np.array([entry["design"][setting] for entry in group]))
        for label, group in groups.items()
    ]


def _setting_label(setting: str, per_h: bool) -> str:
    """Return the label of the x axis."""
    length = r"h^{-1}\,\mathrm{Mpc}" if per_h else r"\mathrm{Mpc}"
    labels = {
        "mag_limit": "limiting magnitude",
        "log_mmin": mass_label(per_h, r"M_\mathrm{min}"),
        "log_mmax": mass_label(per_h, r"M_\mathrm{max}"),
        "box_size": f"side of the box $[{length}]$",
        "volume": f"volume $[({length})^3]$",
        "area": "area [square degrees]",
        "mass_error": "mass error [dex]",
        "n_galaxies": "number of galaxies",
        "min_members": "least number of members",
    }
    return labels.get(setting, literal(setting))


def _fits_mrp(summary: Summary) -> bool:
    return summary["fitted_form"] == MRP_MODEL.name


def _fits_bins(summary: Summary) -> bool:
    """Return whether the fitted form is stepwise, which is the one that `MODELS` does not list."""
    return summary["fitted_form"] not in MODELS


def _symbols(summary: Summary, most_bins: int) -> dict[str, str]:
    """Return the TeX of the fitted form's parameters by name, or of some evenly spaced bins."""
    if not _fits_bins(summary):
        parameters = MODELS[summary["fitted_form"]].parameters
        return {parameter.name: parameter.label for parameter in parameters}
    n_bins = len(summary["fitted_edges"]) - 1
    shown = np.unique(np.linspace(1, n_bins, most_bins).round().astype(int)).tolist()
    return {bin_name(number): rf"\phi_{{{number}}}" for number in shown}


def _error_label(summary: Summary) -> str:
    return "fractional error" if _fits_mrp(summary) or _fits_bins(summary) else "error"


def _plotted_errors(summary: Summary, entries: list[Summary], name: str) -> Floats:
    """Return what is drawn for one parameter of each design; NaN if it is fixed or unknown."""
    errors = _positive_or_nan(np.array([entry["errors"][name] for entry in entries], dtype=float))
    if _fits_bins(summary):
        return LN10 * errors
    if _fits_mrp(summary):
        return errors / _positive_or_nan(np.abs([entry["values"][name] for entry in entries]))
    return errors


def _positive_or_nan(values: Floats) -> Floats:
    return np.where(values > 0, values, np.nan)


def _plot_panels(summary: Summary, lines: list[_Line], x_label: str) -> dict[str, bytes]:
    """Return the files of the plot that has a panel for each parameter."""
    symbols = _symbols(summary, _MOST_PANELS)
    n_columns = 2 if len(symbols) in (2, 4) else min(len(symbols), 3)
    n_rows = math.ceil(len(symbols) / n_columns)
    draw = partial(
        _draw_panels,
        summary=summary,
        lines=lines,
        symbols=symbols,
        shape=(n_rows, n_columns),
        x_label=x_label,
    )
    return render("forecast", (2 + 2.8 * n_columns, 0.8 + 2.6 * n_rows), draw)


def _draw_panels(
    figure: "Figure",
    summary: Summary,
    lines: list[_Line],
    symbols: dict[str, str],
    shape: tuple[int, int],
    x_label: str,
) -> None:
    """Draw the panel of each parameter.

    Parameters
    ----------
    symbols : dict
        The TeX of each parameter that gets a panel, without dollar signs, under its name.
    shape : (int, int)
        The rows and columns of the grid of panels.
    x_label : str
        The label of the setting on the x axis, which is written once below all the panels.
    """
    n_rows, n_columns = shape
    grid: Any = figure.subplots(n_rows, n_columns, sharex=True, squeeze=False)
    for unused in range(len(symbols), grid.size):
        grid.flat[unused].remove()
        # The panel above is now the last of its column.
        grid.flat[unused - n_columns].tick_params(labelbottom=True)
    for axes, (name, symbol) in zip(grid.flat, symbols.items(), strict=False):
        _draw_panel(axes, summary, lines, name)
        axes.set_ylabel(f"{_error_label(summary)} of ${symbol}$")

    if len(lines) > 1:
        handles, labels = grid[0, 0].get_legend_handles_labels()
        figure.legend(handles, labels, loc="outside upper center", ncols=3)
    if any(entry["flags"] for entry in summary["forecasts"]):
        figure.supxlabel(f"{x_label}  (crosses: flagged designs)", fontsize=11)
    else:
        figure.supxlabel(x_label, fontsize=11)


def _draw_panel(axes: "Axes", summary: Summary, lines: list[_Line], name: str) -> None:
    """Draw the error of one parameter along every line."""
    errors_to_show: list[float] = []
    for index, line in enumerate(lines):
        errors = _plotted_errors(summary, line.entries, name)
        _draw_line(axes, line, errors, index)
        sets_range = np.isfinite(errors)
        # There is a best design if any is not flagged. Flagged ones may then lie off the scale.
        if summary["best"]:
            sets_range &= ~line.flagged
        errors_to_show.extend(errors[sets_range])

    if errors_to_show:
        _scale_errors(axes, min(errors_to_show), max(errors_to_show))
    else:
        axes.text(0.5, 0.5, "fixed or unknown", ha="center", transform=axes.transAxes)
    x = lines[-1].x
    if x.min() > 0 and x.max() > _LOG_X_SPAN * x.min():
        axes.set_xscale("log")


def _draw_line(axes: "Axes", line: _Line, errors: Floats, index: int) -> None:
    """Draw the errors along one line, with crosses at flagged designs. `index` sets its style."""
    flagged = line.flagged
    axes.plot(
        line.x,
        errors,
        color=colour(index),
        ls=LINE_STYLES[index // len(COLOURS)],
        lw=1.1,
        label=literal(line.label),
        marker=marker(index),
        ms=3,
        markevery=~flagged,
    )
    axes.plot(line.x[flagged], errors[flagged], "x", ms=5, color=colour(index))


def _scale_errors(axes: "Axes", least: float, greatest: float) -> None:
    """Make the axis of errors logarithmic, if they span a wide range."""
    if greatest > _LOG_Y_SPAN * least:
        top = min(_Y_MARGIN * greatest, _GREATEST_Y_SPAN * least)
        axes.set(yscale="log", ylim=(least / _Y_MARGIN, top))


def _plot_bars(summary: Summary) -> dict[str, bytes]:
    """Return the files of the plot that has a group of bars for each parameter."""
    symbols = _symbols(summary, _MOST_BARS)
    draw = partial(_draw_bars, summary=summary, symbols=symbols)
    return render("forecast", (max(5.4, 0.5 * len(symbols)), 4), draw)


def _draw_bars(figure: "Figure", summary: Summary, symbols: dict[str, str]) -> None:
    """Draw one panel, in which each parameter has a bar for each design."""
    entries = summary["forecasts"][:_MOST_LINES]
    axes = figure.subplots()
    for index, entry in enumerate(entries):
        errors = [float(_plotted_errors(summary, [entry], name)[0]) for name in symbols]
        _draw_design_bars(axes, errors, _design_label(entry), index, n_designs=len(entries))
    axes.set_xticks(range(len(symbols)), [f"${symbol}$" for symbol in symbols.values()])
    axes.tick_params(axis="x", which="both", length=0)
    axes.set_ylabel(_error_label(summary))
    axes.legend()


def _design_label(entry: Summary) -> str:
    """Return a design's expected number of haloes, its settings and its flags."""
    settings = [str(design_text(value)) for value in entry["design"].values()]
    return literal(", ".join([f"{entry['n_halos']:,.0f} haloes", *settings, *entry["flags"]]))


def _draw_design_bars(
    axes: "Axes", errors: list[float], label: str, index: int, n_designs: int
) -> None:
    """Draw a bar for each parameter's error in one design, and write the error above it.

    Parameters
    ----------
    errors : list of float
        The height of each parameter's bar, from `_plotted_errors`. NaN leaves its place empty.
    label : str
        The design's text in the legend.
    index, n_designs : int
        The design's place, from 0, among all those that are drawn, and their number. They set the
        colour, offset and width of its bars.
    """
    ticks = np.arange(len(errors))
    x = ticks + _GROUP_WIDTH * (index + 0.5) / n_designs - _GROUP_WIDTH / 2
    bar_width = _FILLED_WIDTH / n_designs
    bars = axes.bar(x, np.nan_to_num(errors), bar_width, color=colour(index), label=label)
    axes.bar_label(bars, [f"{error:.2g}" if error > 0 else "" for error in errors], fontsize=8)
