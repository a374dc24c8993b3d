"""The mass function: binned data, the model and its band, and residuals."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from mrpfit.analysis.band import Band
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
    data, bands, note = fit.series, fit.bands, fit.verdict.note
    per_h, distorted = (
        fit.problem.config.working_units.per_h,
        any(series.distorted for series in data),
    )
    longest = max(len(bands[0].label), *(len(literal(series.label)) for series in data))
    columns = max(1, 95 // (longest + 8))
    rows_below = math.ceil((len(data) + 3) / columns) if len(data) > _MOST_IN_PANEL else 0

    def draw(figure: "Figure") -> None:
        top, bottom = figure.subplots(2, sharex=True, height_ratios=[2.6, 1])
        bottom.axhline(1, color="black", lw=0.8)
        for band in bands:
            _draw_band(
                top, None if distorted or len(bands) > 1 else bottom, band, named=band is bands[0]
            )
        ratios = [_draw_series(top, bottom, series, i) for i, series in enumerate(data)]

        seen = np.concatenate([series.density[series.density > 0] for series in data])
        fitted = max(np.nanmax(band.density, initial=0) for band in bands)
        highest = max(seen.max(), min(fitted, 1e3 * seen.max()))
        top.set(yscale="log", ylim=(seen.min() / 10, highest * 3))
        top.set_ylabel(rf"$\mathrm{{d}}n/\mathrm{{d}}\log_{{10}}M$  {density_unit(per_h)}")
        if distorted:
            top.plot([], [], "--", lw=1, color="0.4", label="model as observed")
        if rows_below:
            entries = top.get_legend_handles_labels()
            figure.legend(*entries, loc="outside lower center", ncols=columns, fontsize=7.5)
        else:
            top.legend(loc="best" if distorted or len(bands) > 1 else "lower left")
        top.text(0.96, 0.95, note, transform=top.transAxes, ha="right", va="top", color=colour(1))
        reach = float(np.clip(2.5 * np.quantile(np.concatenate(ratios), 0.75), 0.005, 1.1))
        span = np.concatenate(
            [band.log_mass if band.edges is None else band.edges for band in bands]
        )
        bottom.set(xlim=(span.min(), span.max()), ylim=(1 - reach, 1 + reach))
        bottom.set(xlabel=mass_label(per_h), ylabel="data / model")
        _mark_off_scale(bottom, data, reach)

    return render(stem, (5.4, 5.4 + 0.16 * rows_below), draw)


def _draw_band(top: "Axes", bottom: "Axes | None", band: Band, *, named: bool) -> None:
    label = band.label if named else None
    if band.edges is not None and band.limits:
        _draw_steps(top, band.label, band.edges, band.density, band.limits)
        return
    top.plot(band.log_mass, band.density, color="black", lw=1.1, label=label)
    if band.limits:
        shade: dict[str, Any] = {"color": "0.5", "alpha": 0.3, "lw": 0}
        top.fill_between(band.log_mass, *band.limits, label="68% band" if named else None, **shade)
        if bottom:
            lower, upper = np.array(band.limits) / np.maximum(band.density, 1e-200)
            bottom.fill_between(band.log_mass, lower, np.minimum(upper, 10), **shade)


def _draw_steps(
    axes: "Axes", label: str, edges: Floats, density: Floats, limits: tuple[Floats, Floats]
) -> None:
    """Draw each stepwise bin as a point, as an upper limit, or as a strip if it is undetermined."""
    centres = (edges[1:] + edges[:-1]) / 2
    halves = np.diff(edges) / 2
    low, high = limits
    style: dict[str, Any] = {"lw": 1, "color": "black"}

    measured = density > 0
    bars = np.nan_to_num(np.abs([density - low, high - density]))[:, measured]
    point = centres[measured], density[measured]
    axes.errorbar(*point, bars, halves[measured], "s", ms=3.5, label=label, zorder=3, **style)

    limited = ~measured & (high > 0)
    arrows = 0.5 * high[limited]
    axes.errorbar(
        centres[limited], high[limited], arrows, halves[limited], "none", uplims=True, **style
    )

    for order, index in enumerate(np.flatnonzero(~measured & ~limited)):
        name = "undetermined bin" if order == 0 else None
        axes.axvspan(edges[index], edges[index + 1], color="0.9", lw=0, zorder=0, label=name)


def _draw_series(top: "Axes", bottom: "Axes", series: Points, index: int) -> Floats:
    """Returns how far from one each point of the residual panel reaches."""
    seen, shade = series.density > 0, colour(index)
    bars = np.array([series.density - series.limits[0], series.limits[1] - series.density])
    expected, limits = np.maximum(series.expected, 1e-200), seen & (series.limits[0] == 0)
    highest = series.density[limits]
    top.errorbar(
        series.log_mass[limits], highest, 0.6 * highest, fmt="_", uplims=True, lw=0.8, color=shade
    )
    seen = seen & ~limits
    for axes, scale, shown in ((top, np.ones_like(expected), seen), (bottom, expected, ~limits)):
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
            beyond = series.log_mass[
                (sign * excess > reach) & ((series.limits[0] > 0) | (series.density == 0))
            ]
            height = np.full(len(beyond), 1 + sign * 0.93 * reach)
            axes.plot(beyond, height, arrow, ms=4, mfc="white", color=colour(index))
