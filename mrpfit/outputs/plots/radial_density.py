"""The density against distance that a light cone's counts imply."""

from typing import TYPE_CHECKING

import numpy as np

from mrpfit.outputs.plots.figures import colour, literal, marker, render
from mrpfit.outputs.text.layout import Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_radial_density(summary: Summary) -> dict[str, bytes]:
    cones = [each for each in summary["catalogs"] if each.get("radial_density")]
    if not cones:
        return {}

    def draw(figure: "Figure") -> None:
        axes = figure.subplots()
        axes.axhline(1, color="black", lw=0.8)
        for index, entry in enumerate(cones):
            found, shade = entry["radial_density"], colour(index)
            edges = np.array(found["distance_edges"])
            axes.stairs(found["density"], edges, baseline=None, color=shade, lw=0.8)
            label = literal(f"{entry['label']} (fitted as {found['kind']})")
            centres = (edges[1:] + edges[:-1]) / 2
            axes.errorbar(
                centres,
                found["density"],
                found["error"],
                fmt=marker(index),
                ms=3.5,
                lw=0.8,
                color=shade,
                label=label,
            )
        unit = r"$h^{-1}\,$Mpc" if summary["units"]["system"] == "h" else "Mpc"
        axes.set(xlabel=f"comoving distance [{unit}]", ylabel="density / mean", ylim=(0, None))
        axes.legend()

    return render("radial_density", (5.4, 3.6), draw)
