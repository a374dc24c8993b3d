"""The corner plot and the traces."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from mrpfit.analysis.sampling import SampleResult
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.outputs.plots.figures import colour, render
from mrpfit.outputs.text.layout import number

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_BINS = 40
# The form's parameters come first, so it is the later mass offsets that are left out.
_MOST_IN_CORNER, _MOST_TRACED = 7, 12
_MOST_TRACES, _MOST_TRACE_POINTS = 12, 1500


def plot_chain(result: SampleResult) -> dict[str, bytes]:
    space = result.explored.space
    shown = np.flatnonzero(result.explored.varying[: space.n_reported])
    labels = [space.parameters[index].label for index in shown]
    corner = _plot_corner(result.samples[:, shown], labels, result.fit.verdict.note)
    return corner | _plot_traces(result.chain.samples, labels, result.burn)


def _plot_corner(samples: Floats, labels: Sequence[str], note: str) -> dict[str, bytes]:
    """Histograms, and 68% and 95% contours, of (n, parameters) samples."""
    from matplotlib.ticker import MaxNLocator

    count = min(len(labels), _MOST_IN_CORNER)
    note = "\n".join(filter(None, [note, _left_out(count, len(labels))]))
    ends = np.quantile(samples[:, :count], [0.001, 0.999], axis=0).T
    ends += 1e-9 * np.array([-1, 1])

    def draw(figure: "Figure") -> None:
        # Fixed margins and no minor ticks, since laying out so many axes takes most of the time.
        figure.set_layout_engine("none")
        inner = {"left": 0.9 / side, "bottom": 0.6 / side, "right": 1 - 0.2 / side}
        grid = figure.add_gridspec(
            count, count, top=1 - 0.4 / side, wspace=0.08, hspace=0.2, **inner
        )
        for row, column in ((i, j) for i in range(count) for j in range(i + 1)):
            axes = figure.add_subplot(grid[row, column])
            axes.minorticks_off()
            axes.tick_params(labelbottom=row == count - 1)
            if column == row:
                _draw_marginal(axes, samples[:, row], ends[row], labels[row])
            else:
                _draw_contours(axes, samples[:, [column, row]], ends[[column, row]])
                axes.set_ylim(ends[row])
                axes.yaxis.set_major_locator(MaxNLocator(4, prune="both"))
                axes.tick_params(labelleft=column == 0)
                if column == 0:
                    axes.set_ylabel(f"${labels[row]}$")
            axes.set_xlim(ends[column])
            axes.xaxis.set_major_locator(MaxNLocator(3, prune="both"))
            axes.ticklabel_format(useOffset=False)
            if row == count - 1:
                axes.set_xlabel(f"${labels[column]}$")
        figure.text(0.97, 0.97, note, ha="right", va="top", color=colour(1))

    side = 1.2 + 1.65 * count
    return render("corner", (side, side), draw)


def _left_out(shown: int, total: int) -> str:
    return f"the first {shown} of {total} parameters" if shown < total else ""


def _draw_marginal(axes: "Axes", values: Floats, ends: Floats, label: str) -> None:
    axes.stairs(*np.histogram(values, _BINS, (ends[0], ends[1])), color=colour(0))
    low, median, high = np.quantile(values, [0.16, 0.5, 0.84])
    axes.axvspan(low, high, color=colour(0), alpha=0.15, lw=0)
    centre, up, down = (number(x, (high - low) * 5) for x in (median, high - median, median - low))
    axes.set_title(f"${label} = {centre}^{{+{up}}}_{{-{down}}}$", fontsize=9.5)
    axes.set_yticks([])


def _draw_contours(axes: "Axes", pairs: Floats, ends: Floats) -> None:
    from scipy.ndimage import gaussian_filter

    # Smoothing in sheared coordinates keeps a thin, tilted contour as thin as it is.
    covariance = np.cov(pairs.T) if len(pairs) > 1 else np.eye(2)
    slope = covariance[0, 1] / max(covariance[0, 0], 1e-300)
    across = pairs[:, 1] - slope * pairs[:, 0]
    reach = np.quantile(across, [0.001, 0.999]) + 1e-9 * np.array([-1, 1])
    counts, x, y = np.histogram2d(pairs[:, 0], across, _BINS, [ends[0], reach])
    density = gaussian_filter(counts, 1.0)
    ranked = np.sort(density.ravel())[::-1]
    wanted = np.searchsorted(ranked.cumsum(), np.array([0.95, 0.68]) * ranked.sum())
    levels = np.unique(np.r_[ranked[wanted], 1.01 * ranked[0] + 1e-9])
    xs, ys = np.meshgrid((x[1:] + x[:-1]) / 2, (y[1:] + y[:-1]) / 2, indexing="ij")
    axes.contourf(xs, ys + slope * xs, density, levels, colors=[colour(5), colour(0)], alpha=0.8)


def _plot_traces(chain: Floats, labels: Sequence[str], burn: int) -> dict[str, bytes]:
    """Some walkers of a (steps, walkers, parameters) chain, with the burn-in shaded."""
    steps = np.arange(0, len(chain), max(1, len(chain) // _MOST_TRACE_POINTS))
    note = _left_out(_MOST_TRACED, len(labels))
    labels = labels[:_MOST_TRACED]

    def draw(figure: "Figure") -> None:
        grid = figure.subplots(len(labels), sharex=True, squeeze=False)[:, 0]
        for index, (axes, label) in enumerate(zip(grid, labels, strict=True)):
            shown = chain[steps, :_MOST_TRACES, index]
            axes.plot(steps, shown, color=colour(0), lw=0.4, alpha=0.35, rasterized=True)
            axes.plot(steps, np.median(chain[steps, :, index], axis=1), color="black", lw=0.7)
            axes.axvspan(0, burn, color="0.5", alpha=0.25, lw=0)
            axes.set(ylabel=f"${label}$", xlim=(0, len(chain)))
            axes.minorticks_off()
            axes.ticklabel_format(useOffset=False)
        grid[0].set_title(note, fontsize=10)
        grid[-1].set_xlabel("step (grey: burn-in; black: median of all walkers)")

    return render("traces", (7, 0.8 + 1.3 * len(labels)), draw)
