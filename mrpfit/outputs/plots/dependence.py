"""How the MRP depends on cosmology, and how well Table 3 says so: the paper's Figures 5 to 7."""

from collections.abc import Mapping, Sequence
from operator import itemgetter
from typing import TYPE_CHECKING

import numpy as np

from mrpfit.analysis.predictions.cosmology import Residual
from mrpfit.config.cosmo import RANGE_KEYS, CosmoConfig, TheorySettings
from mrpfit.config.mass_functions import OMEGA_M, SIGMA_8
from mrpfit.engine.models.mrp_model import MRP_MODEL
from mrpfit.outputs.plots.figures import colour, literal, mass_label, plot_names, render
from mrpfit.outputs.text.layout import Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_AXES = {"z": "$z$", "omega_m": r"$\Omega_m$", "sigma_8": r"$\sigma_8$"}
_USUAL = {"z": 0, "omega_m": OMEGA_M, "sigma_8": SIGMA_8}
_FEWEST = 3
_REDSHIFT_RANGES = ((0, 0.5), (0.5, 1), (1, 3), (3, 8))


def dependence_plot_names(config: CosmoConfig) -> list[str]:
    """They need a run of values of some setting, and one fit for each."""
    theory = config.theory or TheorySettings()
    if any(len(getattr(theory, key) or ()) > 1 for key in (*RANGE_KEYS, "overdensity")):
        return []
    if all(len(getattr(config, key)) < _FEWEST for key in _AXES):
        return []
    return plot_names(
        "dependence", *(("turnover", "table3_errors") if len(config.z) >= _FEWEST else ())
    )


def plot_dependence(
    config: CosmoConfig, residuals: Sequence[Residual], summary: Summary
) -> dict[str, bytes]:
    names = dependence_plot_names(config)
    if not names:
        return {}
    results, per_h = summary["results"], summary["units"]["system"] == "h"
    centre = {
        key: min(getattr(config, key), key=lambda value: abs(value - _USUAL[key])) for key in _AXES
    }
    runs = {
        key: sorted(
            (
                each
                for each in results
                if all(each[other] == centre[other] for other in _AXES if other != key)
            ),
            key=itemgetter(key),
        )
        for key in _AXES
        if len(getattr(config, key)) >= _FEWEST
    }
    labels = {each.name: f"${each.label}$" for each in MRP_MODEL.parameters}
    labels |= {
        "log_hs": mass_label(per_h, r"\mathcal{H}_\star"),
        "log_ht": mass_label(per_h, r"\mathcal{H}_T"),
    }
    files = _plot_runs("dependence", runs, labels, (1 + 2.3 * len(runs), 9))
    if "turnover.png" in names:
        files |= _plot_runs("turnover", {"z": runs["z"]}, {"log_ht": labels["log_ht"]}, (4.6, 3.3))
        files |= _plot_errors(residuals, results)
    return files


def _value(entry: Summary | None, name: str) -> float:
    found = entry and (entry["parameters"] | entry["derived"])[name]["value"]
    return found if isinstance(found, float) else np.nan


def _plot_runs(
    stem: str,
    runs: Mapping[str, list[Summary]],
    labels: Mapping[str, str],
    size: tuple[float, float],
) -> dict[str, bytes]:
    def draw(figure: "Figure") -> None:
        grid = figure.subplots(len(labels), len(runs), sharex="col", squeeze=False)
        for column, (key, entries) in zip(grid.T, runs.items(), strict=True):
            x = [each[key] for each in entries]
            for axes, name in zip(column, labels, strict=True):
                axes.plot(
                    x,
                    [_value(each["table3"], name) for each in entries],
                    color=colour(1),
                    label="Table 3",
                )
                axes.plot(
                    x,
                    [_value(each, name) for each in entries],
                    "o",
                    ms=3.5,
                    color=colour(0),
                    label=f"fits to {literal(entries[0]['model'])}",
                )
            column[-1].set_xlabel(_AXES[key])
        for axes, label in zip(grid[:, 0], labels.values(), strict=True):
            axes.set_ylabel(label)
        grid[0, 0].legend()

    return render(stem, size, draw)


def _plot_errors(residuals: Sequence[Residual], results: Sequence[Summary]) -> dict[str, bytes]:
    offsets, panels = np.linspace(-3, 2, 101), {}
    for low, high in _REDSHIFT_RANGES:
        errors = np.array(
            [
                np.interp(
                    offsets,
                    each.log_mass - _value(entry, "log_ht"),
                    np.minimum(each.table3, 5),
                    np.nan,
                    np.nan,
                )
                for each, entry in zip(residuals, results, strict=True)
                if low <= entry["z"] <= high
            ]
        ).reshape(-1, len(offsets))
        if (known := np.isfinite(errors).any(axis=0)).any():
            panels[rf"${low:g} \leq z \leq {high:g}$"] = (
                offsets[known],
                100 * np.expm1(np.nanquantile(errors[:, known], [0.16, 0.5, 0.84], axis=0)),
            )

    def draw(figure: "Figure") -> None:
        grid = figure.subplots(max(len(panels), 1), sharex=True, sharey=True, squeeze=False)[:, 0]
        for axes, (title, (x, (lower, median, upper))) in zip(grid, panels.items(), strict=False):
            axes.axhline(0, color="black", lw=0.6)
            axes.fill_between(
                x, lower, upper, color=colour(0), alpha=0.25, lw=0, label="68% of the grid"
            )
            axes.plot(x, median, color=colour(0), label="median")
            axes.text(0.04, 0.8, title, transform=axes.transAxes)
        if panels:
            grid[0].legend(loc="lower left", ncols=2)
        grid[-1].set_xlabel(r"$\log_{10}(M/\mathcal{H}_T)$")
        figure.supylabel(f"Table 3 / {literal(results[0]['model'])} $-$ 1  [%]", fontsize=11)

    return render("table3_errors", (5, 1 + 1.5 * max(len(panels), 1)), draw)
