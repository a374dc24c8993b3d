"""The mass function: binned data, the model and its band, and residuals."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from mrpfit.analysis.fit_result import FitResult
from mrpfit.datasets.dataset import Points
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.outputs.plots.figures import colour, density_unit, literal, marker, mass_label, render

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# With more data sets than this, the legend goes below the panels.
_MOST_IN_PANEL = 6


def plot_mass_function(stem: str, fit: FitResult) -> dict[str, bytes]:
    data, band, note = [each.points for each in fit.comparisons], fit.band, fit.verdict.note
    per_h = fit.problem.config.working_units.per_h
    longest = max(len(band.label), *(len(literal(series.label)) for series in data))
    columns = max(1, 95 // (longest + 8))
    rows_below = math.ceil((len(data) + 3) / columns) if len(data) > _MOST_IN_PANEL else 0

    def draw(figure: "Figure") -> None:
        top, bottom = figure.subplots(2, sharex=True, height_ratios=[2.6, 1])
        top.plot(band.log_mass, band.density, color="black", lw=1.1, label=band.label)
        bottom.axhline(1, color="black", lw=0.8)
        if band.limits:
            shade = {"color": "0.5", "alpha": 0.3, "lw": 0}
            top.fill_between(band.log_mass, *band.limits, label="68% band", **shade)
        if band.limits and not any(series.distorted for series in data):
            lower, upper = np.array(band.limits) / np.maximum(band.density, 1e-200)
            bottom.fill_between(band.log_mass, lower, np.minimum(upper, 10), **shade)
        ratios = [_draw_series(top, bottom, series, i) for i, series in enumerate(data)]

        seen = np.concatenate([series.density[series.density > 0] for series in data])
        highest = max(seen.max(), min(band.density.max(), 1e3 * seen.max()))
        top.set(yscale="log", ylim=(seen.min() / 10, highest * 3))
        top.set_ylabel(rf"$\mathrm{{d}}n/\mathrm{{d}}\log_{{10}}M$  {density_unit(per_h)}")
        if any(series.distorted for series in data):
            top.plot([], [], "--", lw=1, color="0.4", label="model as observed")
        if rows_below:
            entries = top.get_legend_handles_labels()
            figure.legend(*entries, loc="outside lower center", ncols=columns, fontsize=7.5)
        else:
            top.legend(loc="best" if any(series.distorted for series in data) else "lower left")
        top.text(0.96, 0.95, note, transform=top.transAxes, ha="right", va="top", color=colour(1))
        reach = float(np.clip(2.5 * np.quantile(np.concatenate(ratios), 0.75), 0.005, 1.1))
        bottom.set(xlim=band.log_mass[[0, -1]], ylim=(1 - reach, 1 + reach))
        bottom.set(xlabel=mass_label(per_h), ylabel="data / model")
        _mark_off_scale(bottom, data, reach)

    return render(stem, (5.4, 5.4 + 0.16 * rows_below), draw)


def _draw_series(top: "Axes", bottom: "Axes", series: Points, index: int) -> Floats:
    """Returns how far from one each point of the residual panel reaches."""
    seen, shade = series.density > 0, colour(index)
    bars = np.array([series.density - series.limits[0], series.limits[1] - series.density])
    expected = np.maximum(series.expected, 1e-200)
    for axes, scale, shown in ((top, np.ones_like(expected), seen), (bottom, expected, ...)):
        axes.errorbar(
            series.log_mass[shown],
            (series.density / scale)[shown],
            (bars / scale)[:, shown],
            fmt=marker(index),
            ms=3,
            lw=0.8,
            color=shade,
            label=literal(series.label),
        )
    if series.distorted:
        top.plot(series.log_mass, expected, "--", lw=1, color=shade)
    return np.maximum(np.abs(series.density / expected - 1), bars[0] / expected)[seen]


def _mark_off_scale(axes: "Axes", data: Sequence[Points], reach: float) -> None:
    for index, series in enumerate(data):
        excess = series.density / np.maximum(series.expected, 1e-200) - 1
        for sign, arrow in ((1, "^"), (-1, "v")):
            beyond = series.log_mass[sign * excess > reach]
            height = np.full(len(beyond), 1 + sign * 0.93 * reach)
            axes.plot(beyond, height, arrow, ms=4, mfc="white", color=colour(index))
