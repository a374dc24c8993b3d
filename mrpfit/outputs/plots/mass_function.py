"""The plot of a fit: binned data with the model and its band, above their ratio.

All densities are φ = dn/dlog10 M against log10 M, and all ranges are of 68%. A `Picture` holds a
*series* of points for each data set, and a *band* of the true mass function for each redshift. A
series is *distorted* if mass errors or a selection set it apart from that function. Its own
`expected` densities, the model as observed, are then drawn too. The ratios are always to those.

`color` is one colour for everything, or None for a black model and a colour for each series.
"""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from mrpfit.analysis.band import Band, Picture
from mrpfit.datasets.dataset import Points
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.errors import InputError
from mrpfit.outputs.plots.figures import (
    LegendLayout,
    colour,
    density_label,
    literal,
    marker,
    mass_label,
    render,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_BAND_LABEL = "68% band"
_BAND_STYLE: dict[str, Any] = {"color": "0.5", "alpha": 0.3, "lw": 0}
_LEAST_DENSITY = 1e-200  # stands for a model's zero, in a ratio or on a logarithmic axis

_DECADES_WITHOUT_DATA = 8  # of density that are shown, below the peak of a model with no data
_ROOM_ABOVE = 3  # the axis of density reaches this factor above the highest that is shown
_ROOM_BELOW = 10  # and this factor below the lowest point
_MOST_ABOVE_DATA = 1e3  # the model is shown up to this factor above the highest point
# The panel of ratios spans 1 ± a half range, which is kept between these.
_LEAST_HALF_RANGE = 0.005
_GREATEST_HALF_RANGE = 1.1
_GREATEST_BAND_RATIO = 10  # the top of the band is capped here, far above that panel
_OFF_SCALE_MARK = 0.93  # a ratio beyond that panel is marked at this share of the half range

_FIGURE_INCHES = 5.4  # the width, and the height without any legend below the panels
_N_MODEL_ENTRIES = 3  # in the legend: the model, its band, and the model as observed
# In characters: the room for the symbol of a legend's entry, and the width of a row of entries.
_SYMBOL_WIDTH = 8
_LEGEND_ROW_WIDTH = 95


def plot_mass_function(stem: str, picture: Picture) -> dict[str, bytes]:
    """Return the files `stem.png` and `stem.pdf`, of the mass function above its residuals."""
    labels = [picture.bands[0].label, *(literal(series.label) for series in picture.series)]
    longest_label = max(len(label) for label in labels)
    legend = LegendLayout.of(
        len(picture.series),
        n_other_entries=_N_MODEL_ENTRIES,
        entry_width=longest_label + _SYMBOL_WIDTH,
        row_width=_LEGEND_ROW_WIDTH,
    )
    draw = partial(_draw_figure, picture=picture, legend=legend)
    return render(stem, (_FIGURE_INCHES, _FIGURE_INCHES + legend.extra_height), draw)


def draw_on_axes(axes: "Axes", picture: Picture, color: Any) -> None:
    """Draw the mass function on a caller's axes, which keep their own labels and limits."""
    _refuse_other_coordinates(axes)
    earlier_limits = axes.dataLim.frozen()
    axes.set_yscale("log")
    _draw_densities(axes, picture, color)
    _name_redshifts(axes, picture)

    # The model falls by hundreds of decades past its cut-off, so it must not set the limits.
    axes.dataLim.set(earlier_limits)
    corners = np.array([_mass_range(picture), _density_range(picture)]).T
    axes.update_datalim(corners)
    axes.autoscale_view()
    axes.set_xlabel(axes.get_xlabel() or mass_label(picture.per_h))
    axes.set_ylabel(axes.get_ylabel() or density_label(picture.per_h))

    # A caller's style may run TeX, which must not see the names of files.
    plain_labels = {literal(series.label) for series in picture.series} | {_BAND_LABEL}
    for text in axes.legend().get_texts():
        if text.get_text() in plain_labels:
            text.set_usetex(False)


def _draw_figure(figure: "Figure", picture: Picture, legend: LegendLayout) -> None:
    """Draw the densities above their ratios to the model."""
    # The band is that of the residuals only if the points are of the one true function.
    is_one_function = len(picture.bands) == 1 and not _any_distorted(picture)
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[2.6, 1])

    _draw_densities(top, picture, color=None)
    top.set(yscale="log", ylim=_density_range(picture), ylabel=density_label(picture.per_h))
    legend.draw(figure, top, inside="lower left" if is_one_function else "best")

    _draw_residuals(bottom, picture.series, picture.bands[0] if is_one_function else None)
    bottom.set(xlim=_mass_range(picture), xlabel=mass_label(picture.per_h))


def _any_distorted(picture: Picture) -> bool:
    return any(series.distorted for series in picture.series)


def _refuse_other_coordinates(axes: "Axes") -> None:
    """Refuse anything but one Axes, and one that plainly holds linear masses or log densities."""
    if not hasattr(axes, "dataLim"):
        raise InputError(f"`ax` must be one matplotlib Axes, not {type(axes).__name__}")
    # The highest y of empty axes is −∞.
    all_y_negative = -np.inf < axes.dataLim.y1 < 0
    if axes.get_xscale() == "log" or all_y_negative:
        raise InputError(
            "`plot` draws dn/dlog10 M against log10 M, and these axes seem to hold linear masses "
            "or logarithms of densities; for other axes, plot `result.function(log_mass)` "
            "yourself"
        )


def _name_redshifts(axes: "Axes", picture: Picture) -> None:
    """Write its redshift on each curve of an evolving fit, halfway along what is shown of it."""
    lowest, _ = _density_range(picture)
    background = {"facecolor": "white", "edgecolor": "none", "pad": 0.5}
    for band in picture.bands:
        shown = np.flatnonzero(band.density > lowest)
        if band.z is None or shown.size == 0:
            continue
        middle = shown[shown.size // 2]
        axes.annotate(
            f"z = {band.z:.2g}",
            (band.log_mass[middle], band.density[middle]),
            ha="center",
            va="center",
            fontsize="x-small",
            bbox=background,
        )


def _mass_range(picture: Picture) -> tuple[float, float]:
    """Return the least and the greatest log mass of the model's curves or bins."""
    log_masses = np.concatenate(
        [band.log_mass if band.edges is None else band.edges for band in picture.bands]
    )
    return log_masses.min(), log_masses.max()


def _density_range(picture: Picture) -> tuple[float, float]:
    """Return the densities that show all the data, and the model where it is near them."""
    model_peak = max(np.nanmax(band.density, initial=0) for band in picture.bands)
    if not picture.series:
        return model_peak / 10**_DECADES_WITHOUT_DATA, model_peak * _ROOM_ABOVE
    observed = np.concatenate([series.density[series.density > 0] for series in picture.series])
    highest = max(observed.max(), min(model_peak, _MOST_ABOVE_DATA * observed.max()))
    return observed.min() / _ROOM_BELOW, highest * _ROOM_ABOVE


def _draw_densities(axes: "Axes", picture: Picture, color: Any) -> None:
    """Draw the model and the data, and write the fit's status if that is not "ok"."""
    for band in picture.bands:
        _draw_band(axes, band, color, in_legend=band is picture.bands[0])
    for index, series in enumerate(picture.series):
        _draw_series(axes, series, marker(index), colour(index) if color is None else color)
    if _any_distorted(picture):
        # One entry of the legend stands for the dashed lines of all the series.
        legend_color = "0.4" if color is None else color
        axes.plot([], [], "--", lw=1, color=legend_color, label="model as observed")
    if picture.note:
        axes.text(
            0.96,
            0.95,
            picture.note,
            transform=axes.transAxes,
            ha="right",
            va="top",
            color=colour(1),
        )


def _draw_band(axes: "Axes", band: Band, color: Any, *, in_legend: bool) -> None:
    """Draw the model at one redshift and its 68% `limits`: as bins if stepwise, or as a line."""
    line_color = "black" if color is None else color
    if band.edges is not None and band.limits:
        _draw_steps(axes, band, line_color)
        return
    line_label = band.label if in_legend else None
    axes.plot(band.log_mass, band.density, color=line_color, lw=1.1, label=line_label)
    if band.limits:
        lower, upper = band.limits
        style = _BAND_STYLE if color is None else _BAND_STYLE | {"color": color}
        band_label = _BAND_LABEL if in_legend else None
        axes.fill_between(band.log_mass, lower, upper, label=band_label, **style)


def _draw_steps(axes: "Axes", band: Band, color: Any) -> None:
    """Draw each stepwise bin as a point, as an upper limit, or as a strip if it is undetermined."""
    assert band.edges is not None and band.limits
    half_widths = np.diff(band.edges) / 2
    lower, upper = band.limits
    style: dict[str, Any] = {"lw": 1, "color": color}

    measured = band.density > 0
    error_bars = np.nan_to_num(np.abs([band.density - lower, upper - band.density]))
    axes.errorbar(
        band.log_mass[measured],
        band.density[measured],
        yerr=error_bars[:, measured],
        xerr=half_widths[measured],
        fmt="s",
        ms=3.5,
        label=band.label,
        zorder=3,
        **style,
    )

    limited = ~measured & (upper > 0)
    axes.errorbar(
        band.log_mass[limited],
        upper[limited],
        yerr=0.5 * upper[limited],  # the length of the arrow
        xerr=half_widths[limited],
        fmt="none",
        uplims=True,
        **style,
    )

    undetermined = np.flatnonzero(~measured & ~limited)
    for index in undetermined:
        label = "undetermined bin" if index == undetermined[0] else None
        left, right = band.edges[index : index + 2]
        axes.axvspan(left, right, color="0.9", lw=0, zorder=0, label=label)


def _error_bars(series: Points) -> Floats:
    """Return the (2, n_points) lengths of the error bars, down and up."""
    lower, upper = series.density_range
    return np.array([series.density - lower, upper - series.density])


def _is_upper_limit(series: Points) -> np.ndarray:
    """Return whether each point is only an upper limit: one whose range goes down to zero."""
    lower, _ = series.density_range
    return (series.density > 0) & (lower == 0)


def _expected(series: Points) -> Floats:
    """Return the model as observed at each point, kept above zero."""
    return np.maximum(series.expected, _LEAST_DENSITY)


def _draw_series(axes: "Axes", series: Points, symbol: str, color: Any) -> None:
    """Draw one data set's upper limits and points, and the model as observed if that differs."""
    style: dict[str, Any] = {"lw": 0.8, "color": color}
    limited = _is_upper_limit(series)
    axes.errorbar(
        series.log_mass[limited],
        series.density[limited],
        yerr=0.6 * series.density[limited],  # the length of the arrow
        fmt="_",
        uplims=True,
        **style,
    )

    measured = (series.density > 0) & ~limited
    axes.errorbar(
        series.log_mass[measured],
        series.density[measured],
        yerr=_error_bars(series)[:, measured],
        fmt=symbol,
        ms=3,
        label=literal(series.label),
        **style,
    )
    if series.distorted:
        axes.plot(series.log_mass, _expected(series), "--", lw=1, color=color)


def _draw_residuals(axes: "Axes", all_series: Sequence[Points], band: Band | None) -> None:
    """Draw the ratio of each point to the model, and of any `band`'s range to its best value."""
    axes.axhline(1, color="black", lw=0.8)
    if band and band.limits and band.edges is None:
        lower, upper = np.array(band.limits) / np.maximum(band.density, _LEAST_DENSITY)
        capped_upper = np.minimum(upper, _GREATEST_BAND_RATIO)
        axes.fill_between(band.log_mass, lower, capped_upper, **_BAND_STYLE)
    for index, series in enumerate(all_series):
        _draw_ratios(axes, series, index)

    half_range = _half_range(all_series)
    axes.set(ylim=(1 - half_range, 1 + half_range), ylabel="data / model")
    for index, series in enumerate(all_series):
        _mark_off_scale(axes, series, half_range, colour(index))


def _draw_ratios(axes: "Axes", series: Points, index: int) -> None:
    """Draw one data set's ratios to the model, without upper limits. `index` sets its style."""
    shown = ~_is_upper_limit(series)
    ratios = series.density / _expected(series)
    error_bars = _error_bars(series) / _expected(series)
    axes.errorbar(
        series.log_mass[shown],
        ratios[shown],
        yerr=error_bars[:, shown],
        fmt=marker(index),
        ms=3,
        lw=0.8,
        color=colour(index),
    )


def _half_range(all_series: Sequence[Points]) -> float:
    """Return how far from 1 the panel of ratios must reach, to hold most points and their bars.

    A point needs the larger of its distance from 1 and its lower error bar. The panel reaches 2.5
    times as far as three quarters of the measured points need.
    """
    needed = []
    for series in all_series:
        distance = np.abs(series.density / _expected(series) - 1)
        lower_bar = _error_bars(series)[0] / _expected(series)
        measured = (series.density > 0) & ~_is_upper_limit(series)
        needed.append(np.maximum(distance, lower_bar)[measured])
    typical = np.quantile(np.concatenate(needed), 0.75)
    return float(np.clip(2.5 * typical, _LEAST_HALF_RANGE, _GREATEST_HALF_RANGE))


def _mark_off_scale(axes: "Axes", series: Points, half_range: float, color: str) -> None:
    """Put an open triangle at the panel's edge for each ratio beyond it, except upper limits.

    Parameters
    ----------
    half_range : float
        The panel shows ratios of data to model from 1 − `half_range` to 1 + `half_range`.
    color : str
        That of the series, for the triangles' outlines.
    """
    excess = series.density / _expected(series) - 1
    lower, _ = series.density_range
    has_ratio = (lower > 0) | (series.density == 0)
    for sign, triangle in ((1, "^"), (-1, "v")):
        log_mass = series.log_mass[(sign * excess > half_range) & has_ratio]
        height = np.full(len(log_mass), 1 + sign * _OFF_SCALE_MARK * half_range)
        axes.plot(log_mass, height, triangle, ms=4, mfc="white", color=color)
