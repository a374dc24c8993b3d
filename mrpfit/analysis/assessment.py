"""The steps from a problem to its `FitResult`: the best fit, its checks and its warnings.

`find_best_fit` maximises a problem's posterior. `assess`, which `sample` uses too, then compares
the best fit with the data, makes the further fits that check it, and collects the warnings.
Throughout, `laplace` is the Gaussian that matches the posterior at that best fit, which is
`laplace.theta`. The *verdict* says whether the fit can be trusted: whether it has converged, and
which parameters, if any, are *unconstrained*, or not fixed by the data.

A model's *form* is its formula, such as the MRP. A *stepwise* model has none, but has a free
density in each bin of mass. A *tolerance* lets the true function deviate smoothly from the form by
about that fraction, which `tolerance: auto` estimates from the data. A fit is *poor* if so high a
χ² has a chance below 0.001. Its *excess* is the rms of data / form − 1 beyond what noise gives, and
`is_poor(tolerance)` also requires that to be over 1.5 times the tolerance.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mrpfit.analysis.comparisons import compare_with_data
from mrpfit.analysis.cosmic_variance import (
    coarse_bin_warnings,
    describe_cosmic_variance,
    shift_with_halved_bins,
)
from mrpfit.analysis.fit_result import FitResult, TolerantFit
from mrpfit.analysis.goodness import Goodness
from mrpfit.analysis.intervals import profile_estimate
from mrpfit.analysis.parameters.epochs import crossing_warnings, fixed_at_z0_warnings
from mrpfit.analysis.parameters.measurements import as_reported, measure
from mrpfit.analysis.problem import Problem
from mrpfit.analysis.resampling import resampled_errors, resampling_warnings
from mrpfit.analysis.tolerance import estimate_tolerance
from mrpfit.analysis.verdict import Verdict, judge_epochs, judge_peak
from mrpfit.datasets.checks.checker import Checker
from mrpfit.datasets.dataset import Comparison
from mrpfit.datasets.from_config.kinds import mixture_warnings
from mrpfit.engine.checks.fitted_model import FittedModel
from mrpfit.engine.inference.estimates import (
    Estimate,
    GaussianEstimate,
)
from mrpfit.engine.inference.evidence import Criteria, best_ln_likelihood, criteria
from mrpfit.engine.inference.laplace import Laplace
from mrpfit.engine.inference.optimise import climb
from mrpfit.engine.inference.truncation import within_chosen_ranges
from mrpfit.engine.inference.uncertainty import loose_parameters
from mrpfit.engine.likelihood.posterior import Component
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.notices import Notice

# Real mass functions follow the forms more closely than this fraction.
_MOST_RECOMMENDED_TOLERANCE = 0.15
# An excess below this is put down to the shape that is assumed within stepwise bins.
_MOST_STEP_MISFIT = 0.1


class _Agreement(NamedTuple):
    """How the best fit agrees with the data, and the warnings where it does not."""

    comparisons: list[Comparison]
    goodness: Goodness
    warnings: list[Notice]


def find_best_fit(problem: Problem) -> FitResult:
    """Return the result of `fit`: the posterior's peak, with its profile intervals and checks."""
    laplace = _laplace_at_peak(problem)
    estimate = profile_estimate(problem, laplace)
    verdict = judge_peak(problem, laplace)
    return assess(problem, laplace, estimate, verdict)


def assess(problem: Problem, laplace: Laplace, estimate: Estimate, verdict: Verdict) -> FitResult:
    """Return the whole result, from a best fit, its uncertainty, and the verdict on those so far.

    The verdict may worsen once stepwise bins or evolving parameters have been judged.
    """
    settings = problem.config.model
    theta = laplace.theta

    variance_shift = math.nan
    if not verdict.unconstrained:
        variance_shift = shift_with_halved_bins(problem, laplace)
    agreement = _agreement_with_data(problem, laplace, estimate, variance_shift)
    tolerant_fit = _tolerant_fit_if_poor(problem, agreement.goodness)
    resampling = resampled_errors(problem, theta)
    ln_likelihood, model_criteria = _likelihood_and_criteria(problem, laplace, verdict)

    measurements = measure(problem.posterior, estimate, problem.redshifts)
    is_stepwise = bool(settings.edges)
    if is_stepwise:
        # This is imported here so that a fit of a smooth form starts sooner.
        from mrpfit.analysis.step_bins import judge_bins

        measurements, verdict = judge_bins(problem, laplace, measurements, verdict)
    if settings.evolves:
        verdict = judge_epochs(problem, estimate, verdict)

    warnings = [
        *_input_warnings(problem),
        *agreement.warnings,
        *_earlier_fit_warnings(problem, theta, agreement.comparisons),
        *coarse_bin_warnings(variance_shift),
        *resampling_warnings(resampling),
        *_evolution_warnings(problem, estimate),
        *verdict.warnings,
    ]
    return FitResult(
        problem=problem,
        laplace=laplace,
        estimate=estimate,
        verdict=verdict,
        measurements=measurements,
        comparisons=agreement.comparisons,
        goodness=agreement.goodness,
        tolerant_fit=tolerant_fit,
        ln_likelihood=ln_likelihood,
        criteria=model_criteria,
        resampling=resampling,
        warnings=warnings,
    )


def _laplace_at_peak(problem: Problem) -> Laplace:
    """Return the Gaussian at the peak, cut to the ranges of any uniform priors in the config."""
    posterior = problem.posterior
    return within_chosen_ranges(posterior, Laplace.at(posterior, problem.peak.theta))


def _checkers(problem: Problem, laplace: Laplace) -> list[Checker]:
    """Return, for each data set, what compares its observables with the best fit."""
    return [
        dataset.checker(FittedModel.of(problem.posterior, laplace, index))
        for index, dataset in enumerate(problem.datasets)
    ]


def _agreement_with_data(
    problem: Problem, laplace: Laplace, estimate: Estimate, variance_shift: float
) -> _Agreement:
    """Return how each data set's masses and other observables compare with the best fit.

    Each entry for the summary gains the data set's nuisance parameters, cosmic variance and
    `checks` (docs/checks.md). `variance_shift` is the most, in σ, that a parameter moves if the
    mass bins of the cosmic variance are halved. It is NaN if that was not measured.
    """
    checkers = _checkers(problem, laplace)
    comparisons, goodness = compare_with_data(problem, laplace, checkers)
    with np.errstate(all="ignore"):
        checks = [checker.findings(poor_fit=goodness.is_poor()) for checker in checkers]

    completed = []
    for index, dataset in enumerate(problem.datasets):
        entry = {
            **comparisons[index].entry,
            **dataset.describe_nuisance(estimate, problem.posterior.places[index].nuisance),
            **describe_cosmic_variance(problem, index, estimate, variance_shift),
            "checks": checks[index].entries,
        }
        completed.append(replace(comparisons[index], entry=entry))

    warnings = [warning for comparison in comparisons for warning in comparison.warnings]
    warnings += [warning for check in checks for warning in check.warnings]
    warnings += _goodness_warnings(problem, goodness, comparisons)
    warnings += _stray_mass_warnings(problem, laplace.theta)
    return _Agreement(completed, goodness, warnings)


def _goodness_warnings(
    problem: Problem, goodness: Goodness, comparisons: Sequence[Comparison]
) -> list[Notice]:
    """Return a warning if χ² is too high or too low.

    That of a poor fit names the *suspects*, which are assumed settings that could explain it.
    """
    # A stepwise model is a power law within each bin. Enough haloes can tell that from the truth,
    # but the bin's mean is still right.
    is_stepwise = bool(problem.config.model.edges)
    if is_stepwise and goodness.is_poor() and goodness.excess < _MOST_STEP_MISFIT:
        return []
    suspects = [suspect for comparison in comparisons for suspect in comparison.suspects]
    return goodness.warnings(problem.tolerance, suspects)


def _stray_mass_warnings(problem: Problem, theta: Floats) -> list[Notice]:
    """Return warnings for the few masses at either end of a catalogue that drag the best fit."""
    warnings = []
    for index, (dataset, model) in enumerate(problem.views(theta)):
        warnings += dataset.stray_warnings(model, partial(_gain_on_refit, problem, theta, index))
    return warnings


def _gain_on_refit(problem: Problem, theta: Floats, index: int, trimmed: Component) -> float:
    """Return the rise in ln posterior on refitting from `theta`, with one data set trimmed.

    `trimmed` is the likelihood of the data set at `index` without its stray masses.
    `problem.rough`, a quick estimate of ln dn/dlog10 M from the data, only guides the search.
    """
    posterior = problem.posterior.with_data({index: trimmed})
    refitted = climb(posterior, problem.rough, theta)
    return refitted.value - float(posterior.value(theta[None])[0])


def _tolerant_fit_if_poor(problem: Problem, goodness: Goodness) -> TolerantFit | None:
    """Return the fit under `tolerance: auto`, if a smooth form fits poorly and has no tolerance."""
    settings = problem.config.model
    if not goodness.is_poor() or settings.tolerance is not None or settings.edges:
        return None
    tolerant = estimate_tolerance(problem)
    laplace = _laplace_at_peak(tolerant)
    is_sound = _is_sound(tolerant, laplace)
    # Under `model.mean_density`, ln A is not fitted itself, and `as_reported` converts to it.
    estimate = GaussianEstimate(as_reported(tolerant.posterior, laplace))
    return TolerantFit(
        tolerant.tolerance,
        recommended=is_sound and tolerant.tolerance <= _MOST_RECOMMENDED_TOLERANCE,
        measurements=measure(tolerant.posterior, estimate, tolerant.redshifts),
    )


def _is_sound(problem: Problem, laplace: Laplace) -> bool:
    """Return whether the fit has converged, fixes every parameter, and is not poor."""
    if not problem.peak.converged or loose_parameters(problem.posterior, laplace):
        return False
    _, goodness = compare_with_data(problem, laplace, _checkers(problem, laplace))
    return not goodness.is_poor(problem.tolerance)


def _likelihood_and_criteria(
    problem: Problem, laplace: Laplace, verdict: Verdict
) -> tuple[float, Criteria]:
    """Return ln L at the best fit, and the AIC, BIC and ln evidence that compare models.

    All include the constants that the data sets leave out of their terms. A fit that is
    unconstrained has no evidence.
    """
    n_data = sum(dataset.n_data for dataset in problem.datasets)
    constant = sum(dataset.ln_l_constant(model) for dataset, model in problem.views(laplace.theta))
    model_criteria = criteria(problem.posterior, laplace, n_data, constant)
    if verdict.unconstrained:
        model_criteria = replace(model_criteria, log_evidence=math.nan)
    return best_ln_likelihood(problem.posterior, laplace) + constant, model_criteria


def _input_warnings(problem: Problem) -> list[Notice]:
    """Return the warnings about the config, about each data set, and about their mixture."""
    warnings = list(problem.unused_key_warnings)
    for dataset in problem.datasets:
        warnings += dataset.warnings
    warnings += mixture_warnings(problem.datasets, evolving=problem.config.model.evolves)
    return warnings


def _earlier_fit_warnings(
    problem: Problem, theta: Floats, comparisons: Sequence[Comparison]
) -> list[Notice]:
    """Return the warnings about `model.prior_from`, now that the best fit `theta` is known."""
    earlier = problem.earlier
    if earlier is None:
        return []
    return [
        *earlier.warnings,
        *earlier.reused_data_warnings([comparison.entry for comparison in comparisons]),
        *earlier.conflict_warnings(problem.posterior.model, theta),
    ]


def _evolution_warnings(problem: Problem, estimate: Estimate) -> list[Notice]:
    """Return the warnings that only an evolving model can give."""
    if not problem.config.model.evolves:
        return []
    model = problem.posterior.model
    return [
        *fixed_at_z0_warnings(model),
        *crossing_warnings(model, estimate.centre, problem.redshifts),
    ]
