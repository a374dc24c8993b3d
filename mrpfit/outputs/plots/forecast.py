"""A forecast's fractional errors across its designs, and App. B's comparison of the forms."""

import math
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np

from mrpfit.analysis.predictions.forecast import design_text
from mrpfit.engine.models.forms import MODELS
from mrpfit.engine.models.mrp_model import MRP_MODEL
from mrpfit.engine.numerics.arrays import LN10
from mrpfit.outputs.plots.figures import (
    LINE_STYLES,
    colour,
    literal,
    marker,
    mass_label,
    plot_names,
    render,
)
from mrpfit.outputs.text.layout import Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_LINES = 18
_MOST_PANELS = 6
_MOST_BARS = 20


def forecast_plot_names(designs: list[dict[str, Any]], form: str) -> list[str]:
    if _axis(designs) == "log_mmin" and form.lower() == MRP_MODEL.name:
        return plot_names("forecast", "reparameterisations")
    return plot_names("forecast")


def _axis(designs: list[dict[str, Any]]) -> str | None:
    """The setting to plot against."""
    numeric = [
        key for key in designs[0] if all(isinstance(each[key], int | float) for each in designs)
    ]
    return next((key for key in ("mag_limit", "log_mmin", *numeric) if key in numeric), None)


def plot_forecast(summary: Summary) -> dict[str, bytes]:
    entries, per_h = summary["forecasts"], summary["units"]["system"] == "h"
    along = _axis([entry["design"] for entry in entries])
    if along is None:
        return _plot_bars(summary)
    lines: dict[str, list[Summary]] = {}
    for entry in sorted(entries, key=lambda each: each["design"][along]):
        others = (
            f"{key} {design_text(value)}" for key, value in entry["design"].items() if key != along
        )
        lines.setdefault(", ".join(others), []).append(entry)
    named = {"mag_limit": "limiting magnitude", "log_mmin": mass_label(per_h, r"M_\mathrm{min}")}
    length = r"h^{-1}\,\mathrm{Mpc}" if per_h else r"\mathrm{Mpc}"
    named |= {
        "log_mmax": mass_label(per_h, r"M_\mathrm{max}"),
        "box_size": f"side of the box $[{length}]$",
        "volume": f"volume $[({length})^3]$",
        "area": "area [square degrees]",
        "mass_error": "mass error [dex]",
        "n_galaxies": "number of galaxies",
        "min_members": "least number of members",
    }
    label = named.get(along, literal(along))
    files = _plot_errors(summary, dict(list(lines.items())[:_MOST_LINES]), along, label)
    first = next(iter(lines.values()))
    if along == "log_mmin" and summary["fitted_form"] == MRP_MODEL.name:
        files |= _plot_forms(summary, first, label)
    return files


def _labels(summary: Summary, most_bins: int) -> dict[str, str]:
    """Return the TeX of the fitted form's parameters, by name; of a few, if they are many bins."""
    if summary["fitted_form"] in MODELS:
        return {each.name: each.label for each in MODELS[summary["fitted_form"]].parameters}
    n_bins = len(summary["fitted_edges"]) - 1
    shown = np.unique(np.linspace(1, n_bins, most_bins).round().astype(int)).tolist()
    return {f"log_phi_bin_{number}": rf"\phi_{{{number}}}" for number in shown}


def _shows_fractions(summary: Summary) -> bool:
    """Return whether errors are drawn as fractions: of the MRP, as in the paper, or of a bin."""
    return summary["fitted_form"] == MRP_MODEL.name or summary["fitted_form"] not in MODELS


def _error_label(summary: Summary) -> str:
    return "fractional error" if _shows_fractions(summary) else "error"


def _plotted_errors(summary: Summary, entries: list[Summary], name: str) -> np.ndarray:
    errors = np.array([entry["errors"][name] for entry in entries], dtype=float)
    errors = np.where(errors > 0, errors, np.nan)
    if summary["fitted_form"] not in MODELS:
        return LN10 * errors
    if not _shows_fractions(summary):
        return errors
    sizes = np.abs([entry["values"][name] for entry in entries])
    return errors / np.where(sizes > 0, sizes, np.nan)


def _plot_errors(
    summary: Summary, lines: dict[str, list[Summary]], along: str, label: str
) -> dict[str, bytes]:
    labels = _labels(summary, _MOST_PANELS)
    n_columns = 2 if len(labels) in (2, 4) else min(len(labels), 3)
    n_rows = math.ceil(len(labels) / n_columns)

    def draw(figure: "Figure") -> None:
        grid: Any = figure.subplots(n_rows, n_columns, sharex=True, squeeze=False)
        for place in range(len(labels), grid.size):
            grid.flat[place].remove()
            grid.flat[place - n_columns].tick_params(labelbottom=True)
        for axes, (parameter, symbol) in zip(grid.flat, labels.items(), strict=False):
            drawn = []
            for index, (name, entries) in enumerate(lines.items()):
                x = np.array([entry["design"][along] for entry in entries])
                y, shade = _plotted_errors(summary, entries, parameter), colour(index)
                flagged = np.array([bool(entry["flags"]) for entry in entries])
                axes.plot(
                    x,
                    y,
                    color=shade,
                    ls=LINE_STYLES[index // 6],
                    lw=1.1,
                    label=literal(name),
                    marker=marker(index),
                    ms=3,
                    markevery=~flagged,
                )
                axes.plot(x[flagged], y[flagged], "x", ms=5, color=shade)
                drawn += list(y[np.isfinite(y) & ~(flagged & bool(summary["best"]))])
            if not drawn:
                axes.text(0.5, 0.5, "fixed or unknown", ha="center", transform=axes.transAxes)
            elif max(drawn) > 5 * min(drawn):
                axes.set(
                    yscale="log", ylim=(min(drawn) / 1.2, min(1.2 * max(drawn), 1e6 * min(drawn)))
                )
            if x.min() > 0 and x.max() > 20 * x.min():
                axes.set_xscale("log")
            axes.set_ylabel(f"{_error_label(summary)} of ${symbol}$")
        if len(lines) > 1:
            figure.legend(
                *grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3
            )
        any_flagged = any(entry["flags"] for entry in summary["forecasts"])
        figure.supxlabel(
            label + ("  (crosses: flagged designs)" if any_flagged else ""), fontsize=11
        )

    return render("forecast", (2 + 2.8 * n_columns, 0.8 + 2.6 * n_rows), draw)


def _plot_bars(summary: Summary) -> dict[str, bytes]:
    entries = summary["forecasts"][:_MOST_LINES]
    labels = _labels(summary, _MOST_BARS)

    def draw(figure: "Figure") -> None:
        axes = figure.subplots()
        for index, entry in enumerate(entries):
            fractions = [_plotted_errors(summary, [entry], name)[0] for name in labels]
            words = [
                *(str(design_text(value)) for value in entry["design"].values()),
                *entry["flags"],
            ]
            label = literal(", ".join([f"{entry['n_halos']:,.0f} haloes", *words]))
            places = np.arange(len(labels)) + 0.8 * (index + 0.5) / len(entries) - 0.4
            bars = axes.bar(
                places,
                np.nan_to_num(fractions),
                0.7 / len(entries),
                color=colour(index),
                label=label,
            )
            axes.bar_label(
                bars,
                [f"{each:.2g}" if each > 0 else "" for each in map(float, fractions)],
                fontsize=8,
            )
        axes.set_xticks(range(len(labels)), [f"${symbol}$" for symbol in labels.values()])
        axes.tick_params(axis="x", which="both", length=0)
        axes.set_ylabel(_error_label(summary))
        axes.legend()

    return render("forecast", (max(5.4, 0.5 * len(labels)), 4), draw)


def _plot_forms(summary: Summary, entries: list[Summary], label: str) -> dict[str, bytes]:
    x, symbols = [entry["design"]["log_mmin"] for entry in entries], (r"\log\mu", r"\nu", r"\delta")
    truth = list(entries[0]["values"].values())
    forms = {"MRP": [(truth, entry["covariance"]) for entry in entries]}
    for name, form in entries[0].get("reparameterisations", {}).items():
        if form["exists"]:
            values = [each["value"] for each in form["parameters"].values()]
            forms[name] = [
                (values, entry["reparameterisations"][name]["covariance"]) for entry in entries
            ]

    def draw(figure: "Figure") -> None:
        grid: Any = figure.subplots(2, 3, sharex=True)
        for index, (name, pairs) in enumerate(forms.items()):
            covariances = np.array([covariance for _, covariance in pairs], dtype=float)
            errors = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))
            errors = np.where(errors > 0, errors, np.nan)
            style = {
                "color": colour(index),
                "lw": 2.6 - 0.5 * index,
                "ls": LINE_STYLES[index],
                "label": name,
            }
            for column, (i, j) in enumerate(combinations(range(3), 2)):
                grid[0, column].plot(
                    x, np.log10(errors[:, column] / (abs(pairs[0][0][column]) or 1)), **style
                )
                grid[0, column].set_ylabel(
                    rf"$\log_{{10}}$ fractional error of ${symbols[column]}$"
                )
                grid[1, column].plot(x, covariances[:, i, j] / errors[:, i] / errors[:, j], **style)
                grid[1, column].set(
                    ylabel=f"correlation of ${symbols[i]}$, ${symbols[j]}$", ylim=(-1.05, 1.05)
                )
        figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
        figure.supxlabel(label, fontsize=11)

    return render("reparameterisations", (9.5, 5.8), draw)
