"""The plot of `evaluate`: mass functions over one another, and their ratios to the first.

All the curves are on one grid of log masses. A curve has rows of ℓ = ln dn/dlog10 M: for
a fit the best value and the two ends of its 68% range, and for theory the value alone. A curve is
*extrapolated*, and is dotted, outside its *fitted* masses: the span of the data, or of the theory,
to which it was fitted. Theory that is drawn for comparison has no such span, and is never dotted.
"""

from collections.abc import Sequence
from functools import partial
from itertools import cycle
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mrpfit.analysis.predictions.evaluation import Curve
from mrpfit.engine.numerics.arrays import LN10, Floats
from mrpfit.outputs.plots.figures import (
    LegendLayout,
    colour,
    density_label,
    literal,
    marker,
    mass_label,
    render,
)
from mrpfit.outputs.text.layout import Summary, is_per_h

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_WIDTH_INCHES = 5.4
_HEIGHT_INCHES = 5.2  # without any legend below the panels
_PANEL_HEIGHT_RATIOS = (2.4, 1)
# In characters: the room for a legend entry's symbol, and the width of a row of entries.
_LEGEND_SYMBOL_WIDTH = 9
_LEGEND_ROW_WIDTH = 85

_THEORY_DASHES = ("--", "-.", (0, (9, 2)), (0, (5, 1.5, 1, 1.5, 1, 1.5)))
_MARKER_SPACING = 40  # points of the grid between a fit's markers
_MARKER_STAGGER = 7  # and between the first markers of successive curves
_GREATEST_LN_VALUE = 300  # what is drawn is clipped to ± this, so that its exponential is finite

_MOST_DECADES = 14  # of density, below the highest
_LEAST_HIGHEST_LN_DENSITY = -40  # the upper panel reaches at least this high
# The lower panel reaches this many times this quantile of |ln ratio|, within the next two bounds.
_RATIO_HEADROOM = 1.5
_TYPICAL_QUANTILE = 0.85
_LEAST_LN_RATIO_SHOWN = 0.01
_GREATEST_LN_RATIO_SHOWN = 7
_GREATEST_LINEAR_LN_RATIO = 1.2  # its scale is logarithmic if it shows more than this


class _Style(NamedTuple):
    """A curve's colour, and matplotlib's keywords for the dashes or the markers of its line."""

    color: str
    line: dict[str, Any]


def plot_evaluation(curves: Sequence[Curve], summary: Summary) -> dict[str, bytes]:
    """Return the content of `evaluate.png` and `evaluate.pdf`, by name."""
    longest_label = max(len(literal(curve.label)) for curve in curves)
    legend = LegendLayout.of(
        len(curves),
        n_other_entries=1,
        entry_width=longest_label + _LEGEND_SYMBOL_WIDTH,
        row_width=_LEGEND_ROW_WIDTH,
    )
    draw = partial(_draw_figure, curves=curves, legend=legend, per_h=is_per_h(summary))
    return render("evaluate", (_WIDTH_INCHES, _HEIGHT_INCHES + legend.extra_height), draw)


def _draw_figure(
    figure: "Figure", curves: Sequence[Curve], legend: LegendLayout, per_h: bool
) -> None:
    """Draw the densities above their ratios. `per_h` says if the units are Msun/h and Mpc/h."""
    top, bottom = figure.subplots(2, sharex=True, height_ratios=_PANEL_HEIGHT_RATIOS)
    _draw_densities(top, curves, per_h)
    legend.draw(figure, top, inside="lower left")
    _draw_ratios(bottom, curves, per_h)


def _draw_densities(axes: "Axes", curves: Sequence[Curve], per_h: bool) -> None:
    """Draw the upper panel, of dn/dlog10 M."""
    for curve, style in zip(curves, _styles(curves), strict=True):
        _draw_curve(axes, curve, curve.ln_density_rows, style)
    axes.set(yscale="log", ylim=_density_range(curves))
    axes.set_ylabel(density_label(per_h))
    if any(_is_extrapolated(curve) for curve in curves):
        axes.plot([], [], ":", color="0.4", label="extrapolated")


def _draw_ratios(axes: "Axes", curves: Sequence[Curve], per_h: bool) -> None:
    """Draw the lower panel, of each curve over the best value of the first."""
    reference = curves[0].ln_density_rows[0]
    fitted_ln_ratios = []
    for curve, style in zip(curves, _styles(curves), strict=True):
        ln_ratios = curve.ln_density_rows - reference
        _draw_curve(axes, curve, ln_ratios, style)
        fitted_ln_ratios += ln_ratios[:, _is_fitted(curve)].ravel().tolist()

    # The zero keeps the quantile defined if no ratio is known.
    typical = np.nanquantile(np.abs([*fitted_ln_ratios, 0]), _TYPICAL_QUANTILE)
    wanted = _RATIO_HEADROOM * typical
    half_range = float(np.clip(wanted, _LEAST_LN_RATIO_SHOWN, _GREATEST_LN_RATIO_SHOWN))
    scale = "log" if half_range > _GREATEST_LINEAR_LN_RATIO else "linear"
    axes.set(yscale=scale, ylim=np.exp([-half_range, half_range]))
    axes.set(
        xlabel=mass_label(per_h), ylabel="ratio to the first", xlim=curves[0].log_mass[[0, -1]]
    )


def _styles(curves: Sequence[Curve]) -> list[_Style]:
    """Return each curve's style: black dashes for theory, and a colour and markers for a fit."""
    dashes = cycle(_THEORY_DASHES)
    styles = []
    for index, curve in enumerate(curves):
        if curve.is_theory:
            styles.append(_Style("black", {"ls": next(dashes)}))
        else:
            first_marked = _MARKER_STAGGER * index % _MARKER_SPACING
            line = {
                "marker": marker(index),
                "markevery": (first_marked, _MARKER_SPACING),
                "ms": 3.5,
            }
            styles.append(_Style(colour(index), line))
    return styles


def _draw_curve(axes: "Axes", curve: Curve, ln_rows: Floats, style: _Style) -> None:
    """Draw one curve and any band, from rows like its `ln_density_rows`, or their ratios."""
    centre, *limits = np.exp(np.clip(ln_rows, -_GREATEST_LN_VALUE, _GREATEST_LN_VALUE))
    fitted = _is_fitted(curve)
    axes.plot(
        curve.log_mass,
        np.where(fitted, centre, np.nan),
        color=style.color,
        lw=1.1,
        label=literal(curve.label),
        **style.line,
    )
    axes.plot(curve.log_mass, np.where(fitted, np.nan, centre), ":", color=style.color, lw=1)
    if limits:
        lower, upper = limits
        axes.fill_between(
            curve.log_mass, lower, upper, where=fitted.tolist(), color=style.color, alpha=0.2, lw=0
        )


def _is_fitted(curve: Curve) -> np.ndarray:
    """Return whether each mass is within those fitted. All are, for a curve that has no range."""
    low, high = curve.fitted_span or (-np.inf, np.inf)
    return (curve.log_mass >= low) & (curve.log_mass <= high)


def _is_extrapolated(curve: Curve) -> bool:
    """Return whether any of the curve is drawn outside the fitted masses."""
    return bool(np.isfinite(curve.ln_density_rows[0, ~_is_fitted(curve)]).any())


def _density_range(curves: Sequence[Curve]) -> Floats:
    """Return the ends of the upper panel, which are an e-fold beyond the fitted densities."""
    ln_densities = []
    for curve in curves:
        if not curve.is_theory:
            ln_densities += curve.ln_density_rows[0, _is_fitted(curve)].tolist()
    highest = np.nanmax([*ln_densities, _LEAST_HIGHEST_LN_DENSITY])
    lowest = max(np.nanmin([*ln_densities, highest]), highest - _MOST_DECADES * LN10)
    return np.exp([lowest - 1, highest + 1])
