"""How the MRP depends on cosmology, and how well Table 3 says so (Murray et al. 2018, Figs 5–7).

`params-from-cosmo` fits the MRP to theory on a grid of z, Ω_m and σ_8. Each fit is one *result* in
its summary. A *scan* is the results along one of those settings, with the other two held at their
values nearest to the default cosmology at z = 0.

- `dependence` shows each parameter along each scan, beside the formulae of Table 3.
- `turnover` shows log10 H_T, the mass whose logarithmic bin holds the most matter, against z.
- `table3_errors` shows how far Table 3's MRP lies from theory, over the whole grid.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from operator import itemgetter
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mrpfit.analysis.predictions.cosmology import Residual
from mrpfit.config.cosmo import RANGE_KEYS, CosmoConfig, TheorySettings
from mrpfit.config.mass_functions import OMEGA_M, SIGMA_8
from mrpfit.engine.models.mrp_model import MRP_MODEL
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.outputs.plots.figures import colour, literal, mass_label, plot_names, render
from mrpfit.outputs.text.layout import Summary, is_per_h

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SETTING_LABELS = {"z": "$z$", "omega_m": r"$\Omega_m$", "sigma_8": r"$\sigma_8$"}
_DEFAULT_SETTINGS = {"z": 0, "omega_m": OMEGA_M, "sigma_8": SIGMA_8}
_FEWEST_IN_SCAN = 3  # values of a setting
_REDSHIFT_RANGES = ((0, 0.5), (0.5, 1), (1, 3), (3, 8))  # of the panels of `table3_errors`
_LOG_MASS_OVER_HT = np.linspace(-3, 2, 101)  # where those panels show the errors
_GREATEST_LN_RATIO = 5  # ln(Table 3 / theory) is capped here


class _ErrorPanel(NamedTuple):
    """The 16th, 50th and 84th percentiles of Table 3 / theory − 1, in per cent, at each mass."""

    title: str
    log_mass_over_ht: Floats
    lower: Floats
    median: Floats
    upper: Floats


def dependence_plot_names(config: CosmoConfig) -> list[str]:
    """Return the names of the plots' files.

    There are none if there is no scan, or if each cosmology is fitted over several ranges of mass
    or at several overdensities.
    """
    theory = config.theory or TheorySettings()
    if any(len(getattr(theory, key) or ()) > 1 for key in (*RANGE_KEYS, "overdensity")):
        return []
    scanned = _scanned_settings(config)
    if "z" in scanned:
        return plot_names("dependence", "turnover", "table3_errors")
    return plot_names("dependence") if scanned else []


def plot_dependence(
    config: CosmoConfig, residuals: Sequence[Residual], summary: Summary
) -> dict[str, bytes]:
    """Return the contents of the plots' files, by name.

    For each of the summary's results, `residuals` has ln(MRP / theory) against log mass, both for
    the fitted MRP and for Table 3's.
    """
    if not dependence_plot_names(config):
        return {}
    results = summary["results"]
    scans = {setting: _scan(config, results, setting) for setting in _scanned_settings(config)}
    labels = _parameter_labels(is_per_h(summary))

    draw_all = partial(_draw_scans, scans=scans, labels=labels)
    size_in_inches = (1 + 2.3 * len(scans), 9)
    files = render("dependence", size_in_inches, draw_all)
    if "z" in scans:
        draw_turnover = partial(
            _draw_scans, scans={"z": scans["z"]}, labels={"log_ht": labels["log_ht"]}
        )
        files |= render("turnover", (4.6, 3.3), draw_turnover)
        files |= _plot_table3_errors(residuals, results)
    return files


def _scanned_settings(config: CosmoConfig) -> list[str]:
    """Return the settings that have enough values for a scan."""
    return [key for key in _SETTING_LABELS if len(getattr(config, key)) >= _FEWEST_IN_SCAN]


def _scan(config: CosmoConfig, results: Sequence[Summary], setting: str) -> list[Summary]:
    """Return the results along one setting, in its rising order."""
    held = {key: _nearest_to_default(config, key) for key in _SETTING_LABELS if key != setting}
    on_scan = [result for result in results if all(result[key] == held[key] for key in held)]
    return sorted(on_scan, key=itemgetter(setting))


def _nearest_to_default(config: CosmoConfig, setting: str) -> float:
    return min(getattr(config, setting), key=lambda value: abs(value - _DEFAULT_SETTINGS[setting]))


def _parameter_labels(per_h: bool) -> dict[str, str]:
    """Return the label of each of the MRP's parameters, and of `log_ht`, by name."""
    labels = {parameter.name: f"${parameter.label}$" for parameter in MRP_MODEL.parameters}
    labels["log_hs"] = mass_label(per_h, r"\mathcal{H}_\star")
    labels["log_ht"] = mass_label(per_h, r"\mathcal{H}_T")
    return labels


def _value_in(result: Summary | None, name: str) -> float:
    """Return a parameter or a derived quantity of one MRP; NaN if it, or the MRP, is missing."""
    if not result:
        return np.nan
    value = (result["parameters"] | result["derived"])[name]["value"]
    return value if isinstance(value, float) else np.nan


def _draw_scans(
    figure: "Figure", scans: Mapping[str, list[Summary]], labels: Mapping[str, str]
) -> None:
    """Draw a column of panels for each scan, with a row for each labelled parameter."""
    grid = figure.subplots(len(labels), len(scans), sharex="col", squeeze=False)
    for column, (setting, results) in zip(grid.T, scans.items(), strict=True):
        for axes, name in zip(column, labels, strict=True):
            _draw_scan(axes, results, setting, name)
        column[-1].set_xlabel(_SETTING_LABELS[setting])
    for axes, label in zip(grid[:, 0], labels.values(), strict=True):
        axes.set_ylabel(label)
    grid[0, 0].legend()


def _draw_scan(axes: "Axes", results: list[Summary], setting: str, name: str) -> None:
    """Draw one parameter against one setting: Table 3 as a line, and the fits as points.

    Parameters
    ----------
    setting : str
        What varies along the scan: "z", "omega_m" or "sigma_8".
    name : str
        One of the MRP's parameters, such as "alpha", or the derived "log_ht".
    """
    x = [result[setting] for result in results]
    from_table3 = [_value_in(result["table3"], name) for result in results]
    fitted = [_value_in(result, name) for result in results]
    theory_name = literal(results[0]["model"])
    axes.plot(x, from_table3, color=colour(1), label="Table 3")
    axes.plot(x, fitted, "o", ms=3.5, color=colour(0), label=f"fits to {theory_name}")


def _plot_table3_errors(
    residuals: Sequence[Residual], results: Sequence[Summary]
) -> dict[str, bytes]:
    """Return the files of Table 3's errors, with a panel for each range of z that has any."""
    panels = []
    for low, high in _REDSHIFT_RANGES:
        ln_ratios = [
            _table3_ln_ratio(residual, result)
            for residual, result in zip(residuals, results, strict=True)
            if low <= result["z"] <= high
        ]
        if np.isfinite(ln_ratios).any():
            panels.append(_error_panel(rf"${low:g} \leq z \leq {high:g}$", np.array(ln_ratios)))
    draw = partial(_draw_table3_errors, panels=panels, theory_name=results[0]["model"])
    return render("table3_errors", (5, 1 + 1.5 * max(len(panels), 1)), draw)


def _table3_ln_ratio(residual: Residual, result: Summary) -> Floats:
    """Return ln(Table 3 / theory) at `_LOG_MASS_OVER_HT`, with NaN beyond the fitted masses."""
    log_mass_over_ht = residual.log_mass - _value_in(result, "log_ht")
    ln_ratio = np.minimum(residual.table3, _GREATEST_LN_RATIO)
    return np.interp(_LOG_MASS_OVER_HT, log_mass_over_ht, ln_ratio, left=np.nan, right=np.nan)


def _error_panel(title: str, ln_ratios: Floats) -> _ErrorPanel:
    """Return the percentiles of (n_results, n_masses) ln ratios, at the masses that have any."""
    known = np.isfinite(ln_ratios).any(axis=0)
    ln_quantiles = np.nanquantile(ln_ratios[:, known], [0.16, 0.5, 0.84], axis=0)
    lower, median, upper = 100 * np.expm1(ln_quantiles)
    return _ErrorPanel(title, _LOG_MASS_OVER_HT[known], lower, median, upper)


def _draw_table3_errors(figure: "Figure", panels: list[_ErrorPanel], theory_name: str) -> None:
    """Draw the panels one above another. If there are none, draw one that is empty."""
    column = figure.subplots(max(len(panels), 1), sharex=True, sharey=True, squeeze=False)[:, 0]
    for axes, panel in zip(column, panels, strict=False):
        _draw_error_panel(axes, panel)
    if panels:
        column[0].legend(loc="lower left", ncols=2)
    column[-1].set_xlabel(r"$\log_{10}(M/\mathcal{H}_T)$")
    figure.supylabel(f"Table 3 / {literal(theory_name)} $-$ 1  [%]", fontsize=11)


def _draw_error_panel(axes: "Axes", panel: _ErrorPanel) -> None:
    """Draw the median error of one range of redshift, and the band of its central 68%."""
    x = panel.log_mass_over_ht
    axes.axhline(0, color="black", lw=0.6)
    axes.fill_between(
        x, panel.lower, panel.upper, color=colour(0), alpha=0.25, lw=0, label="68% of the grid"
    )
    axes.plot(x, panel.median, color=colour(0), label="median")
    axes.text(0.04, 0.8, panel.title, transform=axes.transAxes)
