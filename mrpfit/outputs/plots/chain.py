"""The plots of a chain: the corner plot of its samples, and the traces of its walkers.

A *label* is a parameter's symbol in TeX, without dollar signs.
"""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from mrpfit.analysis.sampling import SampleResult
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.outputs.plots.figures import colour, render
from mrpfit.outputs.text.layout import number

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The most parameters that each plot shows. The mass function's come first, so the mass offsets are
# the first to be left out.
_MOST_IN_CORNER = 7
_MOST_TRACED_PARAMETERS = 12
_MOST_TRACED_WALKERS = 12
_TRACE_POINTS = 1500  # a long chain is thinned to between this many steps and twice as many

_BINS = 40  # of a histogram, along each axis
_SHOWN_QUANTILES = (0.001, 0.999)  # the ends of an axis
_PADDING = 1e-9  # widens a range, so that it is not empty if all the samples are equal
_LEAST_VARIANCE = 1e-300  # keeps a slope finite in that case
_SMOOTHING_BINS = 1.0  # the standard deviation of the Gaussian that smooths the contours
_CONTOUR_SHARES = (0.95, 0.68)  # of the samples, inside the outer and the inner contour
_ABOVE_PEAK = 1.01  # the top level of the filled contours, over the greatest density

# Sizes in inches. A figure has a fixed border, and so much more for each parameter.
_CORNER_BORDER = 1.2
_CORNER_PANEL = 1.65
_TRACES_BORDER = 0.8
_TRACES_PANEL = 1.3
_TRACES_WIDTH = 7


def plot_chain(result: SampleResult) -> dict[str, bytes]:
    """Return the files of the corner plot, which leaves out the burn-in, and of the traces.

    Both show the mass function's parameters and the data sets' mass offsets, if they vary.
    """
    space = result.explored.space
    shown = np.flatnonzero(result.explored.varying[: space.n_reported])
    labels = [space.parameters[index].label for index in shown]
    corner = _plot_corner(result.samples[:, shown], labels, result.fit.verdict.note)
    # The chain holds only the parameters that vary, so its first columns are those shown.
    traces = _plot_traces(result.chain.samples, labels, result.burn)
    return corner | traces


def _left_out_note(n_shown: int, n_parameters: int) -> str:
    """Return a note that only some of the parameters are shown, or nothing if all are."""
    return f"the first {n_shown} of {n_parameters} parameters" if n_shown < n_parameters else ""


def _plot_corner(samples: Floats, labels: Sequence[str], status_note: str) -> dict[str, bytes]:
    """Return the files of the corner plot of (n_samples, n_parameters) samples."""
    n_shown = min(len(labels), _MOST_IN_CORNER)
    notes = [note for note in (status_note, _left_out_note(n_shown, len(labels))) if note]
    side = _CORNER_BORDER + _CORNER_PANEL * n_shown
    draw = partial(
        _draw_corner,
        samples=samples[:, :n_shown],
        labels=labels[:n_shown],
        note="\n".join(notes),
        side=side,
    )
    return render("corner", (side, side), draw)


def _draw_corner(
    figure: "Figure", samples: Floats, labels: Sequence[str], note: str, side: float
) -> None:
    """Draw each parameter's histogram on the diagonal, and each pair's contours below it.

    Parameters
    ----------
    samples : (n_samples, n_shown) array
        The samples after the burn-in, with a column for each of the `labels`.
    note : str
        The text for the top right corner, which may be empty.
    side : float
        The side of the figure, in inches.
    """
    n_shown = len(labels)
    ranges = _shown_range(samples)
    # Fixed margins and no minor ticks, since laying out so many axes takes most of the time.
    figure.set_layout_engine("none")
    grid = figure.add_gridspec(
        n_shown,
        n_shown,
        left=0.9 / side,
        bottom=0.6 / side,
        right=1 - 0.2 / side,
        top=1 - 0.4 / side,
        wspace=0.08,
        hspace=0.2,
    )
    for row in range(n_shown):
        is_bottom_row = row == n_shown - 1
        for column in range(row + 1):
            axes = figure.add_subplot(grid[row, column])
            axes.minorticks_off()
            axes.tick_params(labelbottom=is_bottom_row)
            if column == row:
                _draw_histogram(axes, samples[:, row], ranges[row], labels[row])
            else:
                _draw_contours(axes, samples[:, [column, row]], ranges[column])
                _format_y_axis(axes, ranges[row], labels[row], labelled=column == 0)
            _format_x_axis(axes, ranges[column], labels[column], labelled=is_bottom_row)
    figure.text(0.97, 0.97, note, ha="right", va="top", color=colour(1))


def _shown_range(samples: Floats) -> Floats:
    """Return the (..., 2) ends of the range that holds nearly all of (n_samples, ...) samples."""
    ends = np.quantile(samples, _SHOWN_QUANTILES, axis=0).T
    return ends + np.array([-_PADDING, _PADDING])


def _format_x_axis(axes: "Axes", ends: Floats, label: str, *, labelled: bool) -> None:
    """Set the range and the ticks along the bottom of a panel of the corner plot.

    Parameters
    ----------
    ends : (2,) array
        The least and the greatest value of the parameter that are shown.
    labelled : bool
        Whether to write the `label` under the axis, as the bottom row does.
    """
    from matplotlib.ticker import MaxNLocator

    axes.set_xlim(ends[0], ends[1])
    axes.xaxis.set_major_locator(MaxNLocator(3, prune="both"))
    axes.ticklabel_format(useOffset=False)
    if labelled:
        axes.set_xlabel(f"${label}$")


def _format_y_axis(axes: "Axes", ends: Floats, label: str, *, labelled: bool) -> None:
    """Set the range and the ticks up the side of a panel of contours.

    Parameters
    ----------
    ends : (2,) array
        The least and the greatest value of the parameter that are shown.
    labelled : bool
        Whether to write the `label` and the ticks' numbers, as the first column does.
    """
    from matplotlib.ticker import MaxNLocator

    axes.set_ylim(ends[0], ends[1])
    axes.yaxis.set_major_locator(MaxNLocator(4, prune="both"))
    axes.tick_params(labelleft=labelled)
    if labelled:
        axes.set_ylabel(f"${label}$")


def _draw_histogram(axes: "Axes", values: Floats, ends: Floats, label: str) -> None:
    """Draw one parameter's samples, with the central 68% shaded and given in the title.

    Parameters
    ----------
    values : (n_samples,) array
        The samples. All count towards the median and the 68%, even those beyond `ends`.
    ends : (2,) array
        The range that the bins span.
    """
    counts, edges = np.histogram(values, _BINS, (ends[0], ends[1]))
    axes.stairs(counts, edges, color=colour(0))
    low, median, high = np.quantile(values, [0.16, 0.5, 0.84])
    axes.axvspan(low, high, color=colour(0), alpha=0.15, lw=0)

    # The range is 2σ wide. `number` rounds to the third digit of 10σ, which is the second of σ.
    ten_sigma = (high - low) * 5
    centre = number(median, ten_sigma)
    up = number(high - median, ten_sigma)
    down = number(median - low, ten_sigma)
    axes.set_title(f"${label} = {centre}^{{+{up}}}_{{-{down}}}$", fontsize=9.5)
    axes.set_yticks([])


def _draw_contours(axes: "Axes", pairs: Floats, x_range: Floats) -> None:
    """Draw the regions that hold 68% and 95% of (n_samples, 2) samples of x and y.

    The samples are binned and smoothed in x and y − slope × x, where the slope is that of the
    regression of y on x. In those sheared coordinates, a thin and tilted contour stays thin.
    """
    from scipy.ndimage import gaussian_filter

    covariance = np.cov(pairs.T) if len(pairs) > 1 else np.eye(2)
    slope = covariance[0, 1] / max(covariance[0, 0], _LEAST_VARIANCE)
    x, y = pairs.T
    sheared = y - slope * x

    counts, x_edges, sheared_edges = np.histogram2d(
        x, sheared, _BINS, [x_range, _shown_range(sheared)]
    )
    density = gaussian_filter(counts, _SMOOTHING_BINS)
    x_grid, sheared_grid = np.meshgrid(_centres(x_edges), _centres(sheared_edges), indexing="ij")
    axes.contourf(
        x_grid,
        sheared_grid + slope * x_grid,
        density,
        _contour_levels(density),
        colors=[colour(5), colour(0)],
        alpha=0.8,
    )


def _centres(edges: Floats) -> Floats:
    return (edges[1:] + edges[:-1]) / 2


def _contour_levels(density: Floats) -> Floats:
    """Return, in rising order, the density on each contour and then one above the peak."""
    descending = np.sort(density.ravel())[::-1]
    enclosed = np.array(_CONTOUR_SHARES) * descending.sum()
    on_contours = descending[np.searchsorted(descending.cumsum(), enclosed)]
    above_peak = _ABOVE_PEAK * descending[0] + _PADDING
    return np.unique(np.append(on_contours, above_peak))


def _plot_traces(chain: Floats, labels: Sequence[str], burn: int) -> dict[str, bytes]:
    """Return the files of the traces of a chain, whose first `burn` steps are burn-in.

    Its shape is (n_steps, n_walkers, n_parameters), and the `labels` are of its first parameters.
    """
    shown_labels = labels[:_MOST_TRACED_PARAMETERS]
    note = _left_out_note(len(shown_labels), len(labels))
    draw = partial(_draw_traces, chain=chain, labels=shown_labels, burn=burn, note=note)
    height = _TRACES_BORDER + _TRACES_PANEL * len(shown_labels)
    return render("traces", (_TRACES_WIDTH, height), draw)


def _draw_traces(
    figure: "Figure", chain: Floats, labels: Sequence[str], burn: int, note: str
) -> None:
    """Draw a panel for each of the labelled parameters, one above another.

    Parameters
    ----------
    chain : (n_steps, n_walkers, n_parameters) array
        The whole chain. The `labels` are of its first parameters.
    burn : int
        The number of opening steps that are shaded as burn-in.
    note : str
        The title of the top panel, which may be empty.
    """
    panels = figure.subplots(len(labels), sharex=True, squeeze=False)[:, 0]
    for index, (axes, label) in enumerate(zip(panels, labels, strict=True)):
        _draw_trace(axes, chain[:, :, index], label, burn)
    panels[0].set_title(note, fontsize=10)
    panels[-1].set_xlabel("step (grey: burn-in; black: median of all walkers)")


def _draw_trace(axes: "Axes", values: Floats, label: str, burn: int) -> None:
    """Draw some walkers of one parameter, and the median of all.

    Parameters
    ----------
    values : (n_steps, n_walkers) array
        The parameter at every step of the chain.
    burn : int
        The number of opening steps that are shaded as burn-in.
    """
    n_steps = len(values)
    steps = np.arange(0, n_steps, max(1, n_steps // _TRACE_POINTS))
    some_walkers = values[steps, :_MOST_TRACED_WALKERS]
    axes.plot(steps, some_walkers, color=colour(0), lw=0.4, alpha=0.35, rasterized=True)
    axes.plot(steps, np.median(values[steps], axis=1), color="black", lw=0.7)
    axes.axvspan(0, burn, color="0.5", alpha=0.25, lw=0)
    axes.set(ylabel=f"${label}$", xlim=(0, n_steps))
    axes.minorticks_off()
    axes.ticklabel_format(useOffset=False)
