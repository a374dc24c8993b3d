"""The MRP's parameterisations compared across a forecast (Murray et al. 2018, App. B).

Each has three parameters of shape, called log μ, ν and δ. For the MRP itself they are log10 H★, α
and β. Those of the paper's other forms, HT, GG2 and GG3, are under "The mass function" in
docs/methods.md.

A *design* is one box or survey of the forecast, and those here differ in their lower limit on mass.
Against that limit, the top row of panels shows the fractional error of each parameter, and the
bottom row the correlation of each pair.
"""

from functools import partial
from itertools import combinations
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mrpfit.engine.numerics.arrays import Floats
from mrpfit.outputs.plots.figures import LINE_STYLES, colour, render
from mrpfit.outputs.text.layout import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SYMBOLS = (r"\log\mu", r"\nu", r"\delta")
_FIGURE_INCHES = (9.5, 5.8)  # width and height


class _Parameterisation(NamedTuple):
    """One parameterisation across the designs.

    Attributes
    ----------
    values : list of float
        Its P parameters, at the first design. Those of the shape come first.
    covariances : (n_designs, P, P) array
        NaN where they are not known.
    """

    name: str
    values: list[float]
    covariances: Floats

    @property
    def errors(self) -> Floats:
        """The (n_designs, P) errors, with NaN for a parameter that is fixed."""
        errors = np.sqrt(np.diagonal(self.covariances, axis1=1, axis2=2))
        return np.where(errors > 0, errors, np.nan)


def plot_reparameterisations(entries: list[Summary], x_label: str) -> dict[str, bytes]:
    """Return the content of the plot's PNG and PDF, by file name.

    `entries` are from the summary's `forecasts`: one for each design, in rising `log_mmin`.
    """
    draw = partial(
        _draw_figure,
        log_mmins=[entry["design"]["log_mmin"] for entry in entries],
        parameterisations=_parameterisations(entries),
        x_label=x_label,
    )
    return render("reparameterisations", _FIGURE_INCHES, draw)


def _parameterisations(entries: list[Summary]) -> list[_Parameterisation]:
    """Return the MRP's own parameterisation, and each other that exists for its values."""
    first = entries[0]
    mrp_covariances = np.array([entry["covariance"] for entry in entries], dtype=float)
    parameterisations = [_Parameterisation("MRP", list(first["values"].values()), mrp_covariances)]
    for name, other in first.get("reparameterisations", {}).items():
        if not other["exists"]:
            continue
        values = [parameter["value"] for parameter in other["parameters"].values()]
        covariances = [entry["reparameterisations"][name]["covariance"] for entry in entries]
        parameterisations.append(
            _Parameterisation(name, values, np.array(covariances, dtype=float))
        )
    return parameterisations


def _draw_figure(
    figure: "Figure",
    log_mmins: list[float],
    parameterisations: list[_Parameterisation],
    x_label: str,
) -> None:
    """Draw the row of errors above the row of correlations.

    Parameters
    ----------
    log_mmins : list of float
        The x axis: each design's lower limit on log10 mass, in Msun/h or Msun.
    x_label : str
        The one label, with its unit, that goes beneath all the panels. It may hold TeX.
    """
    grid: Any = figure.subplots(2, len(_SYMBOLS), sharex=True)
    error_panels, correlation_panels = grid
    for parameter, axes in enumerate(error_panels):
        _draw_errors(axes, log_mmins, parameterisations, parameter)
    pairs = combinations(range(len(_SYMBOLS)), 2)
    for pair, axes in zip(pairs, correlation_panels, strict=True):
        _draw_correlations(axes, log_mmins, parameterisations, pair)
    handles, labels = error_panels[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=4)
    figure.supxlabel(x_label, fontsize=11)


def _draw_errors(
    axes: "Axes", log_mmins: list[float], parameterisations: list[_Parameterisation], parameter: int
) -> None:
    """Draw log10(error / |value|) of one parameter. A value of 0 counts as 1.

    Parameters
    ----------
    log_mmins : list of float
        The x axis: each design's lower limit on log10 mass, in Msun/h or Msun.
    parameter : int
        0 for log μ, 1 for ν, or 2 for δ.
    """
    for index, parameterisation in enumerate(parameterisations):
        size = abs(parameterisation.values[parameter]) or 1
        log_fraction = np.log10(parameterisation.errors[:, parameter] / size)
        axes.plot(log_mmins, log_fraction, label=parameterisation.name, **_line_style(index))
    axes.set_ylabel(rf"$\log_{{10}}$ fractional error of ${_SYMBOLS[parameter]}$")


def _draw_correlations(
    axes: "Axes",
    log_mmins: list[float],
    parameterisations: list[_Parameterisation],
    pair: tuple[int, int],
) -> None:
    """Draw the correlation coefficient of two parameters.

    Parameters
    ----------
    log_mmins : list of float
        The x axis: each design's lower limit on log10 mass, in Msun/h or Msun.
    pair : (int, int)
        Their indices into (log μ, ν, δ).
    """
    i, j = pair
    for index, parameterisation in enumerate(parameterisations):
        errors = parameterisation.errors
        correlation = parameterisation.covariances[:, i, j] / errors[:, i] / errors[:, j]
        axes.plot(log_mmins, correlation, **_line_style(index))
    axes.set(ylabel=f"correlation of ${_SYMBOLS[i]}$, ${_SYMBOLS[j]}$", ylim=(-1.05, 1.05))


def _line_style(index: int) -> dict[str, Any]:
    """Return the style of a line. Each is thinner than the last, so that all show if they agree."""
    return {"color": colour(index), "lw": 2.6 - 0.5 * index, "ls": LINE_STYLES[index]}
