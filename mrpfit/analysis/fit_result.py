"""Everything that a fit or a chain finds."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mrpfit.analysis.band import Band, model_band
from mrpfit.analysis.goodness import goodness_of_fit
from mrpfit.analysis.measurements import describe_parameters
from mrpfit.analysis.problem import Problem
from mrpfit.analysis.resampling import Resampling, resampled_errors
from mrpfit.analysis.verdict import Verdict, judge_peak
from mrpfit.datasets.dataset import Comparison, Dataset
from mrpfit.datasets.kinds import mixture_warnings
from mrpfit.engine.inference.estimates import ChainEstimate, Estimate, GaussianEstimate
from mrpfit.engine.inference.evidence import best_log_likelihood, criteria
from mrpfit.engine.inference.uncertainty import Laplace
from mrpfit.engine.likelihood.posterior import Posterior, SeenModel
from mrpfit.engine.models.parameters import ParameterSpace
from mrpfit.engine.observation.fluctuation import Fluctuation

# How far, in σ, halving the bins of the cosmic variance may move a parameter unremarked.
_STABLE = 0.1


@dataclass(frozen=True)
class FitResult:
    """What `fit` or `sample` found. The summary, tables, text and plots are views of it.

    Attributes
    ----------
    laplace : Laplace
        The best fit, and the curvature there.
    estimate : Estimate
        The uncertainty, from that curvature or from a chain.
    measurements : dict
        `parameters`, `covariance` and `derived`, by name.
    comparisons : list of Comparison
        Each data set's points and residuals.
    """

    problem: Problem
    laplace: Laplace
    estimate: Estimate
    verdict: Verdict
    measurements: dict[str, Any]
    comparisons: list[Comparison]
    goodness_of_fit: dict[str, Any]
    log_likelihood: float
    criteria: dict[str, float]
    resampling: dict[str, Resampling]
    warnings: list[str]

    @cached_property
    def band(self) -> Band:
        shaded = isinstance(self.estimate, ChainEstimate) or self.verdict.status == "ok"
        model = self.problem.posterior.model
        return model_band(model, self.estimate, self.comparisons, shaded=shaded)


def find_best_fit(problem: Problem) -> FitResult:
    posterior = problem.posterior
    laplace = Laplace.at(posterior, problem.peak.theta)
    stated = laplace.mapped(posterior.reported) if posterior.model.restated else laplace
    return assess(problem, laplace, GaussianEstimate(stated), judge_peak(problem, laplace))


def assess(problem: Problem, laplace: Laplace, estimate: Estimate, verdict: Verdict) -> FitResult:
    """Compare a best fit with the data, and make the further fits that check it."""
    posterior, space = problem.posterior, problem.posterior.space
    shift = math.nan if verdict.unconstrained else _shift_with_halved_bins(problem, laplace)
    comparisons = [
        _compare(dataset, model, posterior, estimate, shift)
        for dataset, model in problem.views(laplace.theta)
    ]
    # A mode that the data leave at its prior takes no degree of freedom.
    n_free = space.free.sum() - np.minimum(laplace.errors[space.first_mode :] ** 2, 1).sum()
    goodness, misfit = goodness_of_fit(comparisons, round(n_free))
    resampling = resampled_errors(problem, laplace.theta)
    figures = criteria(posterior, laplace, sum(d.n_halos + d.n_points for d in problem.datasets))
    if verdict.unconstrained:
        figures["log_evidence"] = math.nan

    warnings = [warning for dataset in problem.datasets for warning in dataset.warnings]
    warnings += [*mixture_warnings(problem.datasets), *misfit]
    if shift > _STABLE:
        warnings.append(
            f"halving `cosmic_variance.bin_width` moves the fit by {shift:.2g} sigma; lower it"
        )
    warnings += [
        f"{each.n_unconstrained} of {each.n_samples} {name} samples have no maximum within the "
        "priors, so its errors cannot be trusted"
        for name, each in resampling.items()
        if each.n_unconstrained
    ]
    return FitResult(
        problem,
        laplace,
        estimate,
        verdict,
        describe_parameters(posterior, estimate),
        comparisons,
        goodness,
        best_log_likelihood(posterior, laplace),
        figures,
        resampling,
        warnings + verdict.warnings,
    )


def _compare(
    dataset: Dataset, model: SeenModel, posterior: Posterior, estimate: Estimate, shift: float
) -> Comparison:
    with np.errstate(over="ignore", invalid="ignore"):
        comparison = dataset.compare(model)
    component = model.component
    for fluctuation in component.fluctuations:
        described = _describe_fluctuation(fluctuation, posterior.space, estimate)
        comparison.entry["cosmic_variance"] = described | {"shift_with_halved_bins": shift}
    if component.offset or component.fluctuations:
        return replace(comparison, points=replace(comparison.points, distorted=True))
    return comparison


def _shift_with_halved_bins(problem: Problem, laplace: Laplace) -> float:
    """The most, in σ, that any parameter moves when the cosmic variance's bins are halved."""
    space = problem.posterior.space
    if not space.n_modes:
        return math.nan
    free = np.flatnonzero(space.free[: space.n_reported])
    moves = replace(problem, halved_bins=True).peak.theta[free] - laplace.theta[free]
    return float(np.abs(moves / laplace.errors[free]).max(initial=0))


def _describe_fluctuation(
    fluctuation: Fluctuation, space: ParameterSpace, estimate: Estimate
) -> dict[str, Any]:
    centres, modes = fluctuation.centres, space.positions(each.name for each in fluctuation.modes)
    entries, _ = estimate.describe(lambda theta: fluctuation.log_factor(theta[..., modes], centres))
    return {
        "log_mass": centres,
        "sigma": fluctuation.size(centres),
        "correlation_length": fluctuation.length,
        "ln_factor": [entry["value"] for entry in entries],
        "ln_factor_error": [entry["error"] for entry in entries],
    }
