"""The cumulative mass functions, their mass ratio, and the residuals of its closed forms."""

from typing import TYPE_CHECKING

from mrpfit.analysis.predictions.smhm import SmhmCurves
from mrpfit.outputs.plots.figures import colour, density_unit, mass_label, render

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_smhm(curves: SmhmCurves, *, per_h: bool) -> dict[str, bytes]:
    masses, ratio = curves.log_mass, curves.log_ratio

    def draw(figure: "Figure") -> None:
        top, middle, bottom = figure.subplots(3, height_ratios=[2, 2, 1.3])
        top.semilogy(masses, curves.abundance, color=colour(0), label="haloes")
        top.semilogy(curves.matched, curves.abundance, "--", color=colour(1), label="galaxies")
        top.set(xlabel=mass_label(per_h), ylabel=rf"$n(>M)$  {density_unit(per_h)}")
        top.legend(loc="lower left")

        middle.plot(masses, ratio, color="black", lw=1.8, label="abundance matching", zorder=3)
        if curves.limits:
            for axes, base in ((middle, 0), (bottom, ratio)):
                lower, upper = (limit - base for limit in curves.limits)
                axes.fill_between(masses, lower, upper, color="0.75", lw=0, label="68% band")
        families = list(dict.fromkeys(name.partition("_")[0] for name in curves.fits))
        for name, (fitted, rms) in curves.fits.items():
            family, _, tied = name.partition("_")
            shade, line = colour(families.index(family) + 2), "--" if tied else "-"
            label = f"{family} {tied}".strip() + f" ({rms:.3f} dex)"
            middle.plot(masses, fitted, line, color=shade, lw=1, label=label)
            bottom.plot(masses, fitted - ratio, line, color=shade, lw=1)
        middle.set(ylabel=r"$\log_{10}(M_\star / M_h)$", ylim=(ratio.min() - 1, ratio.max() + 0.25))
        middle.legend(loc="lower center", fontsize=7.5, labelspacing=0.2)
        middle.tick_params(labelbottom=False)
        bottom.sharex(middle)
        bottom.axhline(0, color="black", lw=0.8)
        bottom.set(
            xlabel=mass_label(per_h, "M_h"), ylabel="fit $-$ matched [dex]", ylim=(-0.2, 0.2)
        )

    return render("smhm", (5.6, 8), draw)
