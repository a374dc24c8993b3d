"""An evolving model's parameters against redshift."""

import math
from typing import TYPE_CHECKING

from mrpfit.analysis.fit_result import FitResult
from mrpfit.outputs.plots.figures import colour, render

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_evolution(fit: FitResult) -> dict[str, bytes]:
    evolution = fit.problem.posterior.model.evolution
    if evolution is None:
        return {}
    parameters, epochs = evolution.form.parameters, fit.measurements.at_redshift
    z, centres, lows, highs = fit.tracks
    rows = math.ceil(len(parameters) / 2)

    def draw(figure: "Figure") -> None:
        panels = figure.subplots(rows, 2, sharex=True, squeeze=False).ravel()
        for index, (axes, each) in enumerate(zip(panels, parameters, strict=False)):
            axes.fill_between(
                z, lows[:, index], highs[:, index], color="0.5", alpha=0.3, lw=0, label="68% band"
            )
            axes.plot(z, centres[:, index], color="black", lw=1.1)
            values = [epoch.parameters[each.name].value for epoch in epochs.values()]
            axes.plot(
                list(epochs),
                values,
                "o",
                ms=3.5,
                color=colour(0),
                label="redshifts of the data",
            )
            axes.set_ylabel(f"${each.label}$")
        for axes in panels[len(parameters) - 2 : len(parameters)]:
            axes.set_xlabel("$z$")
            axes.tick_params(labelbottom=True)
        for axes in panels[len(parameters) :]:
            axes.remove()
        panels[0].legend()

    return render("evolution", (7, 2.2 * rows + 0.3), draw)
