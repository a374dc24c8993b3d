"""An evolving model's parameters against redshift, in a panel each."""

import math
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

from mrpfit.analysis.fit_result import FitResult
from mrpfit.engine.models.parameters import Parameter
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.outputs.plots.figures import colour, render

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_N_COLUMNS = 2
# In inches: the figure's width, the height of a row of panels, and the room for the label of z.
_WIDTH = 7
_ROW_HEIGHT = 2.2
_LABEL_HEIGHT = 0.3


class _Track(NamedTuple):
    """One parameter against redshift.

    Attributes
    ----------
    label : str
        Its symbol, in TeX.
    z, centre, low, high : (n_redshifts,) arrays
        A grid of redshifts, and at each the parameter's value and the ends of its 68% range. The
        value is the best fit, or a chain's median.
    at_data : dict
        Its value in the same evolving model at each redshift of the data. These are not separate
        fits.
    """

    label: str
    z: Floats
    centre: Floats
    low: Floats
    high: Floats
    at_data: dict[float, float]


def plot_evolution(fit: FitResult) -> dict[str, bytes]:
    """Return the bytes of the plot's files by name, or no files if the model does not evolve."""
    evolution = fit.problem.posterior.model.evolution
    if evolution is None:
        return {}
    tracks = _tracks(fit, evolution.form.parameters)
    n_rows = math.ceil(len(tracks) / _N_COLUMNS)
    draw = partial(_draw_figure, tracks=tracks, n_rows=n_rows)
    height = _ROW_HEIGHT * n_rows + _LABEL_HEIGHT
    return render("evolution", (_WIDTH, height), draw)


def _tracks(fit: FitResult, parameters: Sequence[Parameter]) -> list[_Track]:
    """Return the track of each of the parameters of the form that evolves."""
    z, centres, lows, highs = fit.tracks
    tracks = []
    for index, parameter in enumerate(parameters):
        at_data = {
            redshift: measured.parameters[parameter.name].value
            for redshift, measured in fit.measurements.at_redshift.items()
        }
        tracks.append(
            _Track(parameter.label, z, centres[:, index], lows[:, index], highs[:, index], at_data)
        )
    return tracks


def _draw_figure(figure: "Figure", tracks: list[_Track], n_rows: int) -> None:
    """Draw the panels, and label z below the last of each column."""
    panels = figure.subplots(n_rows, _N_COLUMNS, sharex=True, squeeze=False).ravel()
    used = panels[: len(tracks)]
    for axes, track in zip(used, tracks, strict=True):
        _draw_track(axes, track)
    for axes in used[-_N_COLUMNS:]:
        axes.set_xlabel("$z$")
        axes.tick_params(labelbottom=True)
    for axes in panels[len(tracks) :]:
        axes.remove()
    panels[0].legend()


def _draw_track(axes: "Axes", track: _Track) -> None:
    """Draw one parameter as a line in its band, with a point at each redshift of the data."""
    axes.fill_between(
        track.z, track.low, track.high, color="0.5", alpha=0.3, lw=0, label="68% band"
    )
    axes.plot(track.z, track.centre, color="black", lw=1.1)
    axes.plot(
        list(track.at_data),
        list(track.at_data.values()),
        "o",
        ms=3.5,
        color=colour(0),
        label="redshifts of the data",
    )
    axes.set_ylabel(f"${track.label}$")
