"""How far the MRP lies from theoretical mass functions (Murray et al. 2018, Figs 1 and 2).

A `Residual` holds ln(MRP / theory) against log mass, for the fitted MRP and for that of Table 3.
Both are drawn as MRP / theory − 1, in per cent. A panel is one cosmology, redshift and definition
of mass, and has a line for each range of masses that was fitted.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from mrpfit.analysis.predictions.cosmology import Residual
from mrpfit.outputs.plots.figures import LINE_STYLES, colour, literal, mass_label, render
from mrpfit.outputs.text.layout import Summary, is_per_h

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS = 36  # a larger grid is thinned evenly
_SHADED_PERCENT = 5  # the grey strip spans ± this
_GREATEST_LN_RATIO = 5  # ln(Table 3 / theory) is capped here
_TABLE3_NEAR_PERCENT = 12  # Table 3 is drawn only if most of it is this near to theory
_TABLE3_NEAR_SHARE = 0.5  # "most" is more than this share of its masses
_LEAST_TOP = 0.08  # the panels reach at least this high, as a fraction
_HEADROOM = 1.1  # and otherwise to this many times the largest residual
_DEPTH_OVER_TOP = 1.8  # they reach this many times as far below zero, to make room for the legends
# In inches: the size of a panel, and the room for the labels around them all.
_PANEL_WIDTH = 3.1
_PANEL_HEIGHT = 2.3
_MARGIN_WIDTH = 1.8
_MARGIN_HEIGHT = 1.2


def plot_residuals(residuals: Sequence[Residual], summary: Summary) -> dict[str, bytes]:
    """Return the files of the plot, for the summary of `params-from-cosmo`."""
    all_titles = list(dict.fromkeys(residual.panel for residual in residuals))
    titles = all_titles[:: math.ceil(len(all_titles) / _MOST_PANELS)]
    n_columns = math.ceil(math.sqrt(len(titles)))
    n_rows = math.ceil(len(titles) / n_columns)
    draw = partial(
        _draw_figure, residuals=residuals, titles=titles, shape=(n_rows, n_columns), summary=summary
    )
    width = _MARGIN_WIDTH + _PANEL_WIDTH * n_columns
    height = _MARGIN_HEIGHT + _PANEL_HEIGHT * n_rows
    return render("residuals", (width, height), draw)


def _draw_figure(
    figure: "Figure",
    residuals: Sequence[Residual],
    titles: list[str],
    shape: tuple[int, int],
    summary: Summary,
) -> None:
    """Draw the panel of each title, on a grid whose `shape` is its rows and columns."""
    grid: Any = figure.subplots(*shape, sharey=True, squeeze=False)
    for axes in grid.flat[len(titles) :]:
        axes.set_visible(False)
    for axes, title in zip(grid.flat, titles, strict=False):
        _draw_panel(axes, [residual for residual in residuals if residual.panel == title], title)

    largest = max(np.abs(residual.fitted).max() for residual in residuals)
    top = 100 * max(_LEAST_TOP, _HEADROOM * largest)
    grid[0, 0].set_ylim(-_DEPTH_OVER_TOP * top, top)

    # The summary of a single cosmology is its one result.
    theory_name = summary.get("results", [summary])[0]["model"]
    figure.supxlabel(mass_label(is_per_h(summary)), fontsize=11)
    figure.supylabel(f"MRP / {literal(theory_name)} $-$ 1  [%]", fontsize=11)


def _draw_panel(axes: "Axes", residuals: list[Residual], title: str) -> None:
    """Draw the fits to one theoretical function, and Table 3 over the masses of the first."""
    axes.axhspan(-_SHADED_PERCENT, _SHADED_PERCENT, color="0.92", lw=0)
    axes.axhline(0, color="black", lw=0.6)
    for index, residual in enumerate(residuals):
        _draw_fit(axes, residual, index)
    _draw_table3(axes, residuals[0])
    axes.set_title(title, fontsize=10)
    axes.legend(loc="lower center", fontsize=7.5, labelspacing=0.15)


def _draw_fit(axes: "Axes", residual: Residual, index: int) -> None:
    """Draw the residuals of one fit, labelled with the rms of ln ratio. `index` sets its style."""
    rms = np.sqrt(np.mean(residual.fitted**2))
    axes.plot(
        residual.log_mass,
        100 * np.expm1(residual.fitted),
        color=colour(index),
        ls=LINE_STYLES[index % len(LINE_STYLES)],
        label=f"{residual.label}: {rms:.1%} rms",
    )


def _draw_table3(axes: "Axes", residual: Residual) -> None:
    """Draw the residuals of Table 3, unless they are mostly far off or unknown."""
    percent = 100 * np.expm1(np.minimum(residual.table3, _GREATEST_LN_RATIO))
    share_near = (np.abs(percent) < _TABLE3_NEAR_PERCENT).mean()
    if share_near > _TABLE3_NEAR_SHARE:
        axes.plot(residual.log_mass, percent, ":", color="0.3", label="Table 3")
