"""What `fit` and `sample` print: the data sets, the parameters, and how good the fit is."""

from collections.abc import Callable

from mrpfit.outputs.text.datasets import catalog_lines, curve_lines
from mrpfit.outputs.text.layout import Summary, aligned, closing_line, decimals, plus_or_minus
from mrpfit.outputs.text.parameters import parameter_lines


def fit_table(summary: Summary) -> str:
    """Return all that is printed for the summary of `fit` or `sample`."""
    lines = []
    for catalog in summary["catalogs"]:
        lines += catalog_lines(catalog)
    for curve in summary["curves"]:
        lines += curve_lines(curve)
    lines += ["", *parameter_lines(summary), ""]
    if summary.get("at_redshift"):
        lines += [*_redshift_lines(summary), ""]
    if "diagnostics" in summary:
        lines += _diagnostic_lines(summary["diagnostics"])
    lines += quality_lines(summary)
    lines.append(_model_comparison_line(summary["model_comparison"]))
    lines.append(closing_line(summary))
    return "\n".join(lines)


def quality_lines(summary: Summary) -> list[str]:
    """Return χ², the size of the residuals, and advice on which errors to quote."""
    goodness = summary["goodness_of_fit"]
    lines = []
    if goodness["p_value"] is not None:
        lines.append(
            f"chi2 = {goodness['chi2']:.1f} for {goodness['dof']} degrees of freedom "
            f"(p = {goodness['p_value']:.2g})"
        )
    if goodness["rms_residual"] is not None:
        lines.append(
            f"residuals {goodness['rms_residual']:.1%} rms, and {goodness['max_residual']:.1%} at "
            f"most, at log M = {goodness['max_residual_log_mass']:.2f}"
        )
    tolerance = summary["model"]["tolerance"]
    if tolerance is not None:
        lines.append(f"the form is trusted to {tolerance:.2%}")
    if summary["tolerant_fit"]:
        lines.append(_tolerant_fit_line(summary["tolerant_fit"]))
    if "jackknife" in summary["resampling"]:
        lines.append(
            "jackknife errors are for a part of a larger volume; for a whole periodic box they are "
            "up to about 3 times too large"
        )
    return lines


def _tolerant_fit_line(tolerant_fit: Summary) -> str:
    """Return whether to quote the second fit, which lets the data deviate from the form."""
    tolerance = tolerant_fit["tolerance"]
    if tolerant_fit["recommended"]:
        return (
            f"the tolerant fit trusts the form to {tolerance:.2%}: "
            "quote it if the data are complete (--tolerance auto makes it the result)"
        )
    return (
        f"the tolerant fit trusts the form to {tolerance:.2%}: "
        "quote neither until the cause of the residuals is found"
    )


def _redshift_lines(summary: Summary) -> list[str]:
    """Return the table of an evolving form's parameters at each redshift."""
    epochs = summary["at_redshift"]
    rows = [["z", *epochs[0]["parameters"]]]
    for epoch in epochs:
        entries = epoch["parameters"].values()
        cells = [plus_or_minus(entry["value"], entry["error"]) for entry in entries]
        rows.append([f"{epoch['z']:.4g}", *cells])
    lines = aligned(rows)

    all_are_cones = all("light_cone" in catalog for catalog in summary["catalogs"])
    if summary["curves"] or not all_are_cones:
        lines.append(
            "redshifts are fitted as independent, which snapshots of one simulation are not"
        )
    return lines


def _diagnostic_lines(diagnostics: Summary) -> list[str]:
    """Return the size of the chain, and the worst value of each test of its convergence."""
    r_hat = _worst(diagnostics["r_hat"], max, n_decimals=3)
    autocorrelation_time = _worst(diagnostics["autocorrelation_time"], max, n_decimals=1)
    effective_samples = _worst(diagnostics["effective_samples"], min, n_decimals=0)
    return [
        f"{diagnostics['walkers']} walkers, {diagnostics['steps']} steps ({diagnostics['burn']} "
        f"burn-in), acceptance {diagnostics['acceptance']:.2f}",
        f"R-hat {r_hat}, autocorrelation time {autocorrelation_time}, "
        f"effective samples {effective_samples}",
    ]


def _worst(by_parameter: Summary, choose: Callable[[list[float]], float], n_decimals: int) -> str:
    """Return the value that `choose` picks among the parameters', or `unknown` if any is."""
    values = list(by_parameter.values())
    return "unknown" if None in values else decimals(choose(values), n_decimals)


def _model_comparison_line(criteria: Summary) -> str:
    """Return the three figures by which models of the same data are compared."""
    return (
        f"AIC {decimals(criteria['aic'], 1)}, BIC {decimals(criteria['bic'], 1)}, "
        f"ln evidence {decimals(criteria['log_evidence'], 1)}"
    )
