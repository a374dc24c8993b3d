"""The mass function: binned data, the model and its band, and residuals."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from mrpfit.analysis.band import Band, Picture
from mrpfit.datasets.dataset import Points
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.errors import InputError
from mrpfit.outputs.plots.figures import colour, density_unit, literal, marker, mass_label, render

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# With more data sets than this, the legend goes below the panels.
_MOST_IN_PANEL = 6
_DECADES_WITHOUT_DATA = 8
_BAND_LABEL = "68% band"
_BAND_STYLE: dict[str, Any] = {"color": "0.5", "alpha": 0.3, "lw": 0}
_NEXT_TO_NONE = 1e-200


def plot_mass_function(stem: str, picture: Picture) -> dict[str, bytes]:
    """Return the files of the mass function above its residuals."""
    data, bands = picture.series, picture.bands
    distorted = any(series.distorted for series in data)
    # The band is that of the residuals only if the points are of the one true function.
    is_simple = not distorted and len(bands) == 1
    longest = max(len(bands[0].label), *(len(literal(series.label)) for series in data))
    columns = max(1, 95 // (longest + 8))
    rows_below = math.ceil((len(data) + 3) / columns) if len(data) > _MOST_IN_PANEL else 0

    def draw(figure: "Figure") -> None:
        top, bottom = figure.subplots(2, sharex=True, height_ratios=[2.6, 1])
        _draw_densities(top, picture, None)
        top.set(yscale="log", ylim=_density_range(picture), ylabel=_density_label(picture))
        if rows_below:
            entries = top.get_legend_handles_labels()
            figure.legend(*entries, loc="outside lower center", ncols=columns, fontsize=7.5)
        else:
            top.legend(loc="lower left" if is_simple else "best")
        _draw_residuals(bottom, data, bands[0] if is_simple else None)
        bottom.set(xlim=_mass_range(picture), xlabel=mass_label(picture.per_h))

    return render(stem, (5.4, 5.4 + 0.16 * rows_below), draw)


def draw_on_axes(axes: "Axes", picture: Picture, color: Any) -> None:
    """Draw the mass function on a caller's axes, which keep their own labels and limits."""
    _refuse_other_coordinates(axes)
    earlier_limits = axes.dataLim.frozen()
    axes.set_yscale("log")
    _draw_densities(axes, picture, color)
    _name_redshifts(axes, picture)
    # The model falls by hundreds of decades past its cut-off, so it must not set the limits.
    axes.dataLim.set(earlier_limits)
    axes.update_datalim(np.array([_mass_range(picture), _density_range(picture)]).T)
    axes.autoscale_view()
    axes.set_xlabel(axes.get_xlabel() or mass_label(picture.per_h))
    axes.set_ylabel(axes.get_ylabel() or _density_label(picture))

    # A caller's style may run TeX, which must not see the names of files.
    own_labels = {literal(series.label) for series in picture.series} | {_BAND_LABEL}
    for text in axes.legend().get_texts():
        if text.get_text() in own_labels:
            text.set_usetex(False)


def _refuse_other_coordinates(axes: "Axes") -> None:
    """Refuse anything but one Axes, and one that plainly holds linear masses or log densities."""
    if not hasattr(axes, "dataLim"):
        raise InputError(f"`ax` must be one matplotlib Axes, not {type(axes).__name__}")
    if axes.get_xscale() == "log" or -np.inf < axes.dataLim.y1 < 0:
        raise InputError(
            "`plot` draws dn/dlog10 M against log10 M, and these axes seem to hold linear masses "
            "or logarithms of densities; for other axes, plot `result.function(log_mass)` "
            "yourself"
        )


def _name_redshifts(axes: "Axes", picture: Picture) -> None:
    """Write its redshift on each curve of an evolving fit, halfway along what is shown of it."""
    lowest = _density_range(picture)[0]
    blank = {"facecolor": "white", "edgecolor": "none", "pad": 0.5}
    for band in picture.bands:
        shown = np.flatnonzero(band.density > lowest)
        if band.z is not None and shown.size:
            middle = shown[shown.size // 2]
            place = band.log_mass[middle], band.density[middle]
            axes.annotate(
                f"z = {band.z:.2g}", place, ha="center", va="center", fontsize="x-small", bbox=blank
            )


def _density_label(picture: Picture) -> str:
    return rf"$\mathrm{{d}}n/\mathrm{{d}}\log_{{10}}M$  {density_unit(picture.per_h)}"


def _mass_range(picture: Picture) -> tuple[float, float]:
    masses = np.concatenate(
        [band.log_mass if band.edges is None else band.edges for band in picture.bands]
    )
    return masses.min(), masses.max()


def _density_range(picture: Picture) -> tuple[float, float]:
    """Return the densities that show all the data, and the model where it is near them."""
    fitted = max(np.nanmax(band.density, initial=0) for band in picture.bands)
    if not picture.series:
        return fitted / 10**_DECADES_WITHOUT_DATA, fitted * 3
    seen = np.concatenate([series.density[series.density > 0] for series in picture.series])
    highest = max(seen.max(), min(fitted, 1e3 * seen.max()))
    return seen.min() / 10, highest * 3


def _draw_densities(axes: "Axes", picture: Picture, color: Any) -> None:
    """Draw the model and the data, in one colour if that is given."""
    for band in picture.bands:
        _draw_band(axes, band, color, named=band is picture.bands[0])
    for index, series in enumerate(picture.series):
        _draw_series(axes, series, index, colour(index) if color is None else color)
    if any(series.distorted for series in picture.series):
        shade = "0.4" if color is None else color
        axes.plot([], [], "--", lw=1, color=shade, label="model as observed")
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


def _draw_band(axes: "Axes", band: Band, color: Any, *, named: bool) -> None:
    line = "black" if color is None else color
    if band.edges is not None and band.limits:
        _draw_steps(axes, band, line)
        return
    axes.plot(band.log_mass, band.density, color=line, lw=1.1, label=band.label if named else None)
    if band.limits:
        shade = _BAND_STYLE if color is None else _BAND_STYLE | {"color": color}
        axes.fill_between(
            band.log_mass, *band.limits, label=_BAND_LABEL if named else None, **shade
        )


def _draw_steps(axes: "Axes", band: Band, color: Any) -> None:
    """Draw each stepwise bin as a point, as an upper limit, or as a strip if it is undetermined."""
    assert band.edges is not None and band.limits
    edges, centres, density = band.edges, band.log_mass, band.density
    halves = np.diff(edges) / 2
    low, high = band.limits
    style: dict[str, Any] = {"lw": 1, "color": color}

    measured = density > 0
    bars = np.nan_to_num(np.abs([density - low, high - density]))[:, measured]
    point = centres[measured], density[measured]
    axes.errorbar(*point, bars, halves[measured], "s", ms=3.5, label=band.label, zorder=3, **style)

    limited = ~measured & (high > 0)
    arrows = 0.5 * high[limited]
    axes.errorbar(
        centres[limited], high[limited], arrows, halves[limited], "none", uplims=True, **style
    )

    for order, index in enumerate(np.flatnonzero(~measured & ~limited)):
        name = "undetermined bin" if order == 0 else None
        axes.axvspan(edges[index], edges[index + 1], color="0.9", lw=0, zorder=0, label=name)


def _bars(series: Points) -> Floats:
    """Return the (2, n) lengths of the error bars, down and up."""
    return np.array([series.density - series.limits[0], series.limits[1] - series.density])


def _is_upper_limit(series: Points) -> np.ndarray:
    return (series.density > 0) & (series.limits[0] == 0)


def _draw_series(axes: "Axes", series: Points, index: int, color: Any) -> None:
    limited = _is_upper_limit(series)
    highest = series.density[limited]
    style: dict[str, Any] = {"lw": 0.8, "color": color}
    axes.errorbar(series.log_mass[limited], highest, 0.6 * highest, fmt="_", uplims=True, **style)

    shown = (series.density > 0) & ~limited
    points = series.log_mass[shown], series.density[shown], _bars(series)[:, shown]
    axes.errorbar(*points, fmt=marker(index), ms=3, label=literal(series.label), **style)
    if series.distorted:
        axes.plot(
            series.log_mass, np.maximum(series.expected, _NEXT_TO_NONE), "--", lw=1, color=color
        )


def _draw_residuals(axes: "Axes", data: Sequence[Points], band: Band | None) -> None:
    """Draw each point over the model, with limits that most of them and their bars lie within."""
    axes.axhline(1, color="black", lw=0.8)
    if band and band.limits and band.edges is None:
        lower, upper = np.array(band.limits) / np.maximum(band.density, _NEXT_TO_NONE)
        axes.fill_between(band.log_mass, lower, np.minimum(upper, 10), **_BAND_STYLE)

    reaches = []
    for index, series in enumerate(data):
        expected = np.maximum(series.expected, _NEXT_TO_NONE)
        ratios, bars = series.density / expected, _bars(series) / expected
        shown = ~_is_upper_limit(series)
        points = series.log_mass[shown], ratios[shown], bars[:, shown]
        axes.errorbar(*points, fmt=marker(index), ms=3, lw=0.8, color=colour(index))
        reaches.append(np.maximum(np.abs(ratios - 1), bars[0])[shown & (series.density > 0)])
    reach = float(np.clip(2.5 * np.quantile(np.concatenate(reaches), 0.75), 0.005, 1.1))
    axes.set(ylim=(1 - reach, 1 + reach), ylabel="data / model")
    _mark_off_scale(axes, data, reach)


def _mark_off_scale(axes: "Axes", data: Sequence[Points], reach: float) -> None:
    for index, series in enumerate(data):
        excess = series.density / np.maximum(series.expected, _NEXT_TO_NONE) - 1
        for sign, arrow in ((1, "^"), (-1, "v")):
            beyond = series.log_mass[
                (sign * excess > reach) & ((series.limits[0] > 0) | (series.density == 0))
            ]
            height = np.full(len(beyond), 1 + sign * 0.93 * reach)
            axes.plot(beyond, height, arrow, ms=4, mfc="white", color=colour(index))
