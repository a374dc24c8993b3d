"""Everything that a fit or a chain finds, and the steps that gather it.

`find_best_fit` maximises a problem's posterior. `assess`, which `sample` uses too, then compares
the best fit with the data, makes the further fits that check it, and collects the warnings.
Throughout, `laplace` is the Gaussian that matches the posterior at that best fit, which is
`laplace.theta`.

A model's *form* is its formula, such as the MRP. A *stepwise* model has none, but has a free
density in each bin of mass. A *tolerance* lets the true function deviate smoothly from the form by
about that fraction, and an *exact* fit is one with no tolerance.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from mrpfit.analysis.band import Band, Picture, fitted_band, step_band
from mrpfit.analysis.comparisons import compare_with_data
from mrpfit.analysis.cosmic_variance import (
    coarse_bin_warnings,
    describe_cosmic_variance,
    shift_with_halved_bins,
)
from mrpfit.analysis.goodness import Goodness
from mrpfit.analysis.intervals import profile_estimate
from mrpfit.analysis.parameters.epochs import crossing_warnings, fixed_at_z0_warnings
from mrpfit.analysis.parameters.measurements import Measurements, as_reported, measure
from mrpfit.analysis.problem import Problem
from mrpfit.analysis.resampling import Resampling, resampled_errors, resampling_warnings
from mrpfit.analysis.tolerance import estimate_tolerance
from mrpfit.analysis.verdict import Verdict, judge_epochs, judge_peak
from mrpfit.datasets.checks.checker import Checker
from mrpfit.datasets.dataset import Comparison, Points
from mrpfit.datasets.from_config.kinds import mixture_warnings
from mrpfit.engine.checks.fitted_model import FittedModel
from mrpfit.engine.inference.estimates import (
    Estimate,
    GaussianEstimate,
    ProfileEstimate,
    mapped_estimate,
)
from mrpfit.engine.inference.evidence import Criteria, best_ln_likelihood, criteria
from mrpfit.engine.inference.laplace import Laplace
from mrpfit.engine.inference.optimise import climb
from mrpfit.engine.inference.truncation import within_chosen_ranges
from mrpfit.engine.inference.uncertainty import loose_parameters
from mrpfit.engine.likelihood.posterior import Component
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.functions.mass_function import MassFunction
from mrpfit.notices import Notice
from mrpfit.stored.origin import Origin

# Real mass functions follow the forms more closely than this fraction.
_MOST_RECOMMENDED_TOLERANCE = 0.15
# A smaller rms residual, beyond noise, is put down to the shape assumed within stepwise bins.
_MOST_STEP_MISFIT = 0.1
_TRACK_REDSHIFTS = 40  # the number at which evolving parameters are plotted


@dataclass(frozen=True)
class TolerantFit:
    """The fit under `tolerance: auto`, which is given beside an exact fit that is poor.

    Attributes
    ----------
    tolerance : float
        The fraction by which the data are estimated to deviate from the form.
    recommended : bool
        Whether that is small, and the fit is converged, constrained and not itself poor.
    measurements : Measurements
        With errors from the curvature, and no intervals.
    """

    tolerance: float
    recommended: bool
    measurements: Measurements


class Tracks(NamedTuple):
    """The parameters of an evolving model's form, against redshift.

    Attributes
    ----------
    z : (n_redshifts,) array
    centres, lows, highs : (n_redshifts, n_parameters) arrays
        The values, and the ends of their 68% ranges.
    """

    z: Floats
    centres: Floats
    lows: Floats
    highs: Floats


@dataclass(frozen=True)
class FitResult:
    """What `fit` or `sample` found. The summary, tables, text and plots are views of it.

    Attributes
    ----------
    problem : Problem
        The data sets, the model and the resolved config.
    laplace : Laplace
        The best fit and the curvature there, in the parameters that were fitted.
    estimate : Estimate
        The uncertainty, from that curvature or from a chain, in the parameters that are reported.
    verdict : Verdict
        Whether the result can be trusted.
    measurements : Measurements
        The values, errors and intervals to report.
    comparisons : list of Comparison
        Each data set's points and residuals, and its whole entry in the summary.
    goodness : Goodness
    tolerant_fit : TolerantFit or None
        Made if an exact fit of a smooth form is poor.
    ln_likelihood : float
        ln L at the best fit, with any cosmic variance or deviation integrated out.
    criteria : Criteria
        AIC, BIC and the evidence.
    resampling : dict of Resampling
        Under "bootstrap" and "jackknife", if the config asks for them.
    warnings : list of Notice
        All of them, in the order in which they are shown. The verdict's come last.
    """

    problem: Problem
    laplace: Laplace
    estimate: Estimate
    verdict: Verdict
    measurements: Measurements
    comparisons: list[Comparison]
    goodness: Goodness
    tolerant_fit: TolerantFit | None
    ln_likelihood: float
    criteria: Criteria
    resampling: dict[str, Resampling]
    warnings: list[Notice]

    @cached_property
    def function(self) -> MassFunction:
        """The best-fitting mass function, with its uncertainty, in the working units."""
        model = self.problem.posterior.model
        units = self.problem.config.working_units
        origin = Origin("the fit", units, tolerance=self.problem.tolerance)
        theta = model.parameters_in(self.estimate.centre)
        estimate = mapped_estimate(self.estimate, model.parameters_in)
        return MassFunction(model.reported_model, theta, units, origin, estimate)

    @cached_property
    def picture(self) -> Picture:
        """The data's points and the fitted function, with each redshift apart."""
        series = [
            points for comparison in self.comparisons for points in comparison.points.by_redshift()
        ]
        return Picture(series, self._bands(series), self.function.units.per_h, self.verdict.note)

    def _bands(self, series: Sequence[Points]) -> list[Band]:
        """Return the fitted function to draw with these points: one band, or one at each z."""
        function = self.function
        is_stepwise = bool(function.model.breaks)
        if is_stepwise:
            return [step_band(function, self.measurements.reported.parameters)]
        # A best fit with no `boundary` of extreme models has its band from the covariance, to first
        # order. That means nothing where the data do not fix the model.
        first_order = isinstance(self.estimate, ProfileEstimate) and self.estimate.boundary is None
        shaded = not first_order or self.verdict.status == "ok"
        if function.model.evolution:
            return [fitted_band(function, series, z, shaded=shaded) for z in self.problem.redshifts]
        return [fitted_band(function, series, None, shaded=shaded)]

    @property
    def tracks(self) -> Tracks:
        """The parameters of an evolving model's form, across the redshifts of the data."""
        evolution = self.problem.posterior.model.evolution
        assert evolution
        epochs = self.problem.redshifts
        redshifts = np.linspace(epochs[0], epochs[-1], _TRACK_REDSHIFTS)
        bands = np.array([self.estimate.band(partial(evolution.at, z=z)) for z in redshifts])
        centres, lows, highs = bands.swapaxes(0, 1)
        return Tracks(redshifts, centres, lows, highs)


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
    """Return the Gaussian at the peak, cut to the ranges of any uniform priors that were chosen."""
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
    """Return a warning if χ² is too high or too low."""
    # A step is a power law, which enough haloes can tell from the truth; its mean is still right.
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

    `trimmed` is the likelihood of the data set at `index` without its suspect rows.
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
    """Return ln L at the best fit, and the figures by which models are compared.

    Both include the constants that the data sets leave out of their terms. A fit that is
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
