"""What `fit` and `sample` both say of a problem once they have its best fit and an estimate."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from mrpfit.analysis.priors import describe_model
from mrpfit.analysis.problem import PLOT_STEMS, Problem
from mrpfit.analysis.resampling import resampled_errors
from mrpfit.analysis.verdict import Verdict
from mrpfit.datasets.dataset import Comparison, goodness_of_fit
from mrpfit.engine.inference.estimates import Estimate, describe_parameters, model_band
from mrpfit.engine.inference.evidence import best_log_likelihood, criteria
from mrpfit.engine.inference.uncertainty import Laplace
from mrpfit.engine.likelihood.posterior import Component
from mrpfit.outputs.atomic import Content
from mrpfit.outputs.debiased_masses import debiased_files
from mrpfit.outputs.folder import ResultsFolder
from mrpfit.outputs.plots.mass_function import plot_mass_function
from mrpfit.outputs.result import Result, deliver, make_summary
from mrpfit.outputs.text.fit import fit_table

# How far, in σ, halving the bins of the cosmic variance may move a parameter unremarked.
_STABLE = 0.1


def report(
    command: str,
    folder: ResultsFolder | None,
    problem: Problem,
    laplace: Laplace,
    estimate: Estimate,
    verdict: Verdict,
    *,
    plots: bool,
    entries: dict[str, Any] | None = None,
    files: dict[str, bytes] | None = None,
) -> Result:
    """`laplace` is at the best fit. `entries` and `files` are the command's own."""
    posterior, config = problem.posterior, problem.config
    comparisons = _compare(problem, laplace)
    # A mode that the data leave at its prior takes no degree of freedom.
    n_free = posterior.free.sum() - np.minimum(laplace.errors[posterior.n_named :] ** 2, 1).sum()
    quality, misfit = goodness_of_fit(comparisons, round(n_free))
    resampled, unsettled = resampled_errors(problem, laplace.theta)
    figures = criteria(
        posterior, laplace, problem.n_halos + sum(len(each.term.points) for each in problem.curves)
    )
    shift, unstable = _halving(problem, laplace, verdict)
    described = [
        comparison.entry | _fluctuations(component, estimate, shift)
        for comparison, component in zip(comparisons, posterior.components, strict=True)
    ]
    body = {
        "n_halos": problem.n_halos,
        **describe_parameters(posterior, estimate),
        "unconstrained": verdict.unconstrained,
        **(entries or {}),
        "resampling": resampled,
        "log_likelihood": best_log_likelihood(posterior, laplace),
        "model_comparison": figures | ({"log_evidence": None} if verdict.unconstrained else {}),
        "goodness_of_fit": quality,
        "method": config.method,
        "model": describe_model(config.model, posterior),
        "catalogs": described[: len(problem.catalogs)],
        "curves": described[len(problem.catalogs) :],
    }
    warnings = [*problem.warnings, *misfit, *unstable, *unsettled, *verdict.warnings]
    units = config.working_units
    summary = make_summary(command, body, units=units, warnings=warnings, status=verdict.status)

    def all_files() -> dict[str, Content]:
        made = {**(files or {}), **debiased_files(problem, laplace.theta)}
        if not plots:
            return made
        shaded = command == "sample" or verdict.status == "ok"
        band = model_band(posterior.reported_form, estimate, comparisons, shaded=shaded)
        series = [comparison.series for comparison in comparisons]
        return made | plot_mass_function(
            PLOT_STEMS[command][0], series, band, per_h=units.per_h, note=verdict.note
        )

    return deliver(folder, config, summary, fit_table(summary), all_files)


def _compare(problem: Problem, laplace: Laplace) -> list[Comparison]:
    comparisons = []
    for data, component in zip(problem.data, problem.posterior.components, strict=True):
        with np.errstate(over="ignore", invalid="ignore"):
            comparison = data.compare(problem.posterior.seen_by(component, laplace.theta))
        if component.offset or component.fluctuation:
            comparison = replace(comparison, series=replace(comparison.series, distorted=True))
        comparisons.append(comparison)
    return comparisons


def _halving(problem: Problem, laplace: Laplace, verdict: Verdict) -> tuple[float, list[str]]:
    """The most, in σ, that any parameter moves when the cosmic variance's bins are halved."""
    named = problem.posterior.n_named
    if named == len(laplace.theta) or verdict.unconstrained:
        return math.nan, []
    free = problem.posterior.free[:named]
    moves = np.abs(replace(problem, halved_bins=True).peak.theta[:named] - laplace.theta[:named])
    shift = float((moves[free] / laplace.errors[:named][free]).max(initial=0))
    told = f"halving `cosmic_variance.bin_width` moves the fit by {shift:.2g} sigma; lower it"
    return shift, [told] * (shift > _STABLE)


def _fluctuations(component: Component, estimate: Estimate, shift: float) -> dict[str, Any]:
    if (fluctuation := component.fluctuation) is None:
        return {}
    centres = fluctuation.centres
    entries, _ = estimate.describe(
        lambda theta: fluctuation.log_factor(theta[..., component.modes], centres)
    )
    return {
        "cosmic_variance": {
            "log_mass": centres,
            "sigma": fluctuation.size(centres),
            "correlation_length": fluctuation.length,
            "ln_factor": [entry["value"] for entry in entries],
            "ln_factor_error": [entry["error"] for entry in entries],
            "shift_with_halved_bins": shift,
        }
    }
