"""The density against distance, over its mean, that each light cone's counts imply.

In each bin of distance it is the observed count over the count that the fit expects at uniform
density, with its Poisson error. The expected counts are scaled to the observed total. A cone's
`kind` says whether the fit took its density to be "uniform" or left it "free".
"""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from mrpfit.outputs.plots.figures import colour, literal, marker, render
from mrpfit.outputs.text.layout import Summary, is_per_h

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FIGURE_SIZE = (5.4, 3.6)  # inches


def plot_radial_density(summary: Summary) -> dict[str, bytes]:
    """Return the files of the plot for a fit's summary, or none if it has no light cone."""
    cones = [catalog for catalog in summary["catalogs"] if catalog.get("radial_density")]
    if not cones:
        return {}
    draw = partial(_draw_figure, cones=cones, per_h=is_per_h(summary))
    return render("radial_density", _FIGURE_SIZE, draw)


def _draw_figure(figure: "Figure", cones: list[Summary], per_h: bool) -> None:
    """Draw all the cones, which are entries of the summary's `catalogs`, in one panel."""
    axes = figure.subplots()
    axes.axhline(1, color="black", lw=0.8)
    for index, cone in enumerate(cones):
        _draw_cone(axes, cone, index)
    unit = r"$h^{-1}\,$Mpc" if per_h else "Mpc"
    axes.set(xlabel=f"comoving distance [{unit}]", ylabel="density / mean", ylim=(0, None))
    axes.legend()


def _draw_cone(axes: "Axes", cone: Summary, index: int) -> None:
    """Draw one cone as steps, with an error bar in each bin of distance. `index` sets its style."""
    profile = cone["radial_density"]
    edges = np.array(profile["distance_edges"])
    centres = (edges[1:] + edges[:-1]) / 2
    axes.stairs(profile["density"], edges, baseline=None, color=colour(index), lw=0.8)
    axes.errorbar(
        centres,
        profile["density"],
        profile["error"],
        fmt=marker(index),
        ms=3.5,
        lw=0.8,
        color=colour(index),
        label=literal(f"{cone['label']} (fitted as {profile['kind']})"),
    )
