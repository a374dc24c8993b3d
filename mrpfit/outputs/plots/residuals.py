"""How far the MRP lies from theoretical mass functions."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from mrpfit.analysis.predictions.cosmology import Residual
from mrpfit.outputs.plots.figures import LINE_STYLES, colour, literal, mass_label, render
from mrpfit.outputs.text.layout import Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS = 36


def plot_residuals(residuals: Sequence[Residual], summary: Summary) -> dict[str, bytes]:
    model, per_h = summary.get("results", [summary])[0]["model"], summary["units"]["system"] == "h"
    titles = list(dict.fromkeys(each.panel for each in residuals))
    titles = titles[:: math.ceil(len(titles) / _MOST_PANELS)]
    columns = math.ceil(math.sqrt(len(titles)))
    rows = math.ceil(len(titles) / columns)

    def draw(figure: "Figure") -> None:
        grid: Any = figure.subplots(rows, columns, sharey=True, squeeze=False)
        for axes in grid.flat[len(titles) :]:
            axes.set_visible(False)
        for axes, title in zip(grid.flat, titles, strict=False):
            own = [each for each in residuals if each.panel == title]
            axes.axhspan(-5, 5, color="0.92", lw=0)
            axes.axhline(0, color="black", lw=0.6)
            for index, each in enumerate(own):
                label = f"{each.label}: {np.sqrt(np.mean(each.fitted**2)):.1%} rms"
                axes.plot(
                    each.log_mass,
                    100 * np.expm1(each.fitted),
                    color=colour(index),
                    ls=LINE_STYLES[index % 4],
                    label=label,
                )
            formulae = 100 * np.expm1(np.minimum(own[0].table3, 5))
            if (np.abs(formulae) < 12).mean() > 0.5:
                axes.plot(own[0].log_mass, formulae, ":", color="0.3", label="Table 3")
            axes.set_title(title, fontsize=10)
            axes.legend(loc="lower center", fontsize=7.5, labelspacing=0.15)
        reach = 100 * max(0.08, 1.1 * max(np.abs(each.fitted).max() for each in residuals))
        grid[0, 0].set_ylim(-1.8 * reach, reach)
        figure.supxlabel(mass_label(per_h), fontsize=11)
        figure.supylabel(f"MRP / {literal(model)} $-$ 1  [%]", fontsize=11)

    return render("residuals", (1.8 + 3.1 * columns, 1.2 + 2.3 * rows), draw)
