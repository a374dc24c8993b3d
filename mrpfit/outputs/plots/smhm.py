"""The plot of `smhm`: abundance matching, and the closed forms that are fitted to it.

The panels, from the top, show n(>M) of haloes and of galaxies; log10 M★/M_h, the median stellar
mass over the halo mass; and each form's residuals from that ratio (Murray et al. 2018, §6). If the
relation has no scatter, M★ and M_h are the masses that are equally abundant.
"""

from functools import partial
from typing import TYPE_CHECKING, NamedTuple

from mrpfit.analysis.predictions.smhm import SmhmCurves
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.outputs.plots.figures import colour, density_unit, mass_label, render

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FIGURE_SIZE = (5.6, 8)  # width and height, in inches
_FIRST_FORM_COLOUR = 2  # the haloes and the galaxies have the colours before it


class _FittedLine(NamedTuple):
    """One closed form's log10 M★/M_h at each halo mass, and how it is drawn."""

    log_ratio: Floats
    label: str
    color: str
    dashes: str


def plot_smhm(curves: SmhmCurves, *, per_h: bool) -> dict[str, bytes]:
    """Return the content of each file of the plot, by name.

    The axes are labelled in Msun/h and Mpc/h if `per_h`, and otherwise in Msun and Mpc.
    """
    return render("smhm", _FIGURE_SIZE, partial(_draw_figure, curves=curves, per_h=per_h))


def _draw_figure(figure: "Figure", curves: SmhmCurves, per_h: bool) -> None:
    """Draw the three panels. The lower two share their axis of halo mass."""
    top, middle, bottom = figure.subplots(3, height_ratios=[2, 2, 1.3])
    lines = _fitted_lines(curves)
    _draw_abundances(top, curves, per_h)
    _draw_ratio(middle, curves, lines)
    _draw_residuals(bottom, curves, lines)
    middle.tick_params(labelbottom=False)
    bottom.sharex(middle)
    bottom.set_xlabel(mass_label(per_h, "M_h"))


def _fitted_lines(curves: SmhmCurves) -> list[_FittedLine]:
    """Return a line for each fit, with one colour for each form.

    A fit with a name like `M10_tied` was made to follow the power law that abundance matching gives
    at low mass, and is dashed. Each label gives the rms of the fit's residuals.
    """
    forms = list(dict.fromkeys(name.partition("_")[0] for name in curves.fits))
    lines = []
    for name, (log_ratio, rms) in curves.fits.items():
        form, _, tied = name.partition("_")
        title = f"{form} {tied}" if tied else form
        color = colour(_FIRST_FORM_COLOUR + forms.index(form))
        lines.append(
            _FittedLine(log_ratio, f"{title} ({rms:.3f} dex)", color, "--" if tied else "-")
        )
    return lines


def _draw_abundances(axes: "Axes", curves: SmhmCurves, per_h: bool) -> None:
    """Draw n(>M) against the haloes' log mass, and against the galaxies' log stellar mass."""
    axes.semilogy(curves.log_mass, curves.abundance, color=colour(0), label="haloes")
    axes.semilogy(
        curves.matched_log_stellar_mass, curves.abundance, "--", color=colour(1), label="galaxies"
    )
    axes.set(xlabel=mass_label(per_h), ylabel=rf"$n(>M)$  {density_unit(per_h)}")
    axes.legend(loc="lower left")


def _draw_ratio(axes: "Axes", curves: SmhmCurves, lines: list[_FittedLine]) -> None:
    """Draw the matched log10 M★/M_h with any band, and the fits to it."""
    matched = curves.log_ratio
    axes.plot(curves.log_mass, matched, color="black", lw=1.8, label="abundance matching", zorder=3)
    _draw_band(axes, curves, relative_to=0.0)
    for line in lines:
        axes.plot(
            curves.log_mass, line.log_ratio, line.dashes, color=line.color, lw=1, label=line.label
        )
    axes.set(ylabel=r"$\log_{10}(M_\star / M_h)$", ylim=(matched.min() - 1, matched.max() + 0.25))
    axes.legend(loc="lower center", fontsize=7.5, labelspacing=0.2)


def _draw_residuals(axes: "Axes", curves: SmhmCurves, lines: list[_FittedLine]) -> None:
    """Draw each fit and any band, less the matched log10 M★/M_h."""
    _draw_band(axes, curves, relative_to=curves.log_ratio)
    for line in lines:
        residual = line.log_ratio - curves.log_ratio
        axes.plot(curves.log_mass, residual, line.dashes, color=line.color, lw=1)
    axes.axhline(0, color="black", lw=0.8)
    axes.set(ylabel="fit $-$ matched [dex]", ylim=(-0.2, 0.2))


def _draw_band(axes: "Axes", curves: SmhmCurves, relative_to: Floats | float) -> None:
    """Draw the 68% range of log10 M★/M_h less `relative_to`, if there is such a range."""
    if not curves.limits:
        return
    lower, upper = (limit - relative_to for limit in curves.limits)
    axes.fill_between(curves.log_mass, lower, upper, color="0.75", lw=0, label="68% band")
