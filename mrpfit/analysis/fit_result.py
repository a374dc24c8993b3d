"""Everything that a fit or a chain finds."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from mrpfit.analysis.band import Picture, fitted_band, step_band
from mrpfit.analysis.goodness import Goodness
from mrpfit.analysis.intervals import profile_estimate
from mrpfit.analysis.parameters.epochs import (
    crossing_warnings,
    fixed_at_z0_warnings,
)
from mrpfit.analysis.parameters.measurements import Measurements, measure
from mrpfit.analysis.parameters.steps import degrees_in_slopes
from mrpfit.analysis.problem import Problem
from mrpfit.analysis.resampling import Resampling, resampled_errors
from mrpfit.analysis.step_bins import judge_bins
from mrpfit.analysis.tolerance import estimate_tolerance
from mrpfit.analysis.verdict import Verdict, judge_epochs, judge_peak
from mrpfit.datasets.checks.checker import Checker
from mrpfit.datasets.dataset import Comparison
from mrpfit.datasets.from_config.kinds import mixture_warnings
from mrpfit.engine.checks.fitted_model import FittedModel
from mrpfit.engine.inference.estimates import (
    Estimate,
    GaussianEstimate,
    ProfileEstimate,
    mapped_estimate,
)
from mrpfit.engine.inference.evidence import Criteria, best_log_likelihood, criteria
from mrpfit.engine.inference.optimise import climb
from mrpfit.engine.inference.truncation import within_chosen_ranges
from mrpfit.engine.inference.uncertainty import Laplace, loose_parameters
from mrpfit.engine.likelihood.posterior import Component
from mrpfit.engine.models.parameters import ParameterSpace
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.observation.fluctuation import Fluctuation
from mrpfit.functions.mass_function import MassFunction
from mrpfit.notices import Code, Notice
from mrpfit.stored.summary_file import Origin

# How far, in σ, halving the bins of the cosmic variance may move a parameter unremarked.
_STABLE = 0.1
# Real mass functions follow the forms more closely than this.
_USUAL_TOLERANCE, _STEP_SHAPE = 0.15, 0.1


@dataclass(frozen=True)
class TolerantFit:
    """The fit under `tolerance: auto`, which is `recommended` if it is sound and that is small."""

    tolerance: float
    recommended: bool
    measurements: Measurements


@dataclass(frozen=True)
class FitResult:
    """What `fit` or `sample` found. The summary, tables, text and plots are views of it.

    Attributes
    ----------
    laplace : Laplace
        The best fit, and the curvature there.
    estimate : Estimate
        The uncertainty, from that curvature or from a chain.
    comparisons : list of Comparison
        Each data set's points and residuals.
    tolerant_fit : TolerantFit or None
        Made if the exact fit is poor.
    """

    problem: Problem
    laplace: Laplace
    estimate: Estimate
    verdict: Verdict
    measurements: Measurements
    comparisons: list[Comparison]
    goodness: Goodness
    tolerant_fit: TolerantFit | None
    log_likelihood: float
    criteria: Criteria
    resampling: dict[str, Resampling]
    warnings: list[Notice]

    @cached_property
    def function(self) -> MassFunction:
        """The best fit, with its uncertainty."""
        model, units = self.problem.posterior.model, self.problem.config.working_units
        origin = Origin("the fit", units, tolerance=self.problem.tolerance)
        estimate = mapped_estimate(self.estimate, model.parameters_in)
        return MassFunction(
            model.as_stated, model.parameters_in(self.estimate.centre), units, origin, estimate
        )

    @cached_property
    def picture(self) -> Picture:
        """The data's points and the fitted function, with each redshift apart."""
        function, estimate = self.function, self.estimate
        series = [points for found in self.comparisons for points in found.points.by_redshift()]
        if function.model.breaks:
            bands = [step_band(function, self.measurements.reported.parameters)]
        else:
            # A first-order band means nothing where the data do not fix the model.
            first_order = isinstance(estimate, ProfileEstimate) and estimate.boundary is None
            shaded = not first_order or self.verdict.status == "ok"
            redshifts = self.problem.redshifts if function.model.evolution else [None]
            bands = [fitted_band(function, series, z, shaded=shaded) for z in redshifts]
        return Picture(series, bands, function.units.per_h, self.verdict.note)

    @property
    def tracks(self) -> tuple[Floats, Floats, Floats, Floats]:
        """Redshifts, and at each the evolving form's parameters and their 68% ranges."""
        evolution, redshifts = self.problem.posterior.model.evolution, self.problem.redshifts
        assert evolution
        z = np.linspace(redshifts[0], redshifts[-1], 40)
        centres, lows, highs = np.array(
            [self.estimate.band(partial(evolution.at, z=each)) for each in z]
        ).swapaxes(0, 1)
        return z, centres, lows, highs


def find_best_fit(problem: Problem) -> FitResult:
    laplace = _laplace_of(problem)
    return assess(
        problem, laplace, profile_estimate(problem, laplace), judge_peak(problem, laplace)
    )


def _laplace_of(problem: Problem) -> Laplace:
    posterior = problem.posterior
    return within_chosen_ranges(posterior, Laplace.at(posterior, problem.peak.theta))


def assess(problem: Problem, laplace: Laplace, estimate: Estimate, verdict: Verdict) -> FitResult:
    """Compare a best fit with the data, and make the further fits that check it."""
    posterior = problem.posterior
    shift = math.nan if verdict.unconstrained else _shift_with_halved_bins(problem, laplace)
    checkers = _checkers(problem, laplace)
    comparisons, goodness = _compare(problem, laplace, checkers)
    for index, comparison in enumerate(comparisons):
        comparison.entry.update(_describe_own(problem, index, estimate, shift))
    doubts = [warning for each in comparisons for warning in each.warnings]
    for checker, comparison in zip(checkers, comparisons, strict=True):
        with np.errstate(all="ignore"):
            findings = checker.findings(poor_fit=goodness.is_poor(0))
        comparison.entry["checks"] = findings.entries
        doubts += findings.warnings
    suspects = [suspect for comparison in comparisons for suspect in comparison.suspects]
    settings = problem.config.model
    # A step is a power law, which enough haloes can tell from the truth; its mean is still right.
    excused = settings.edges and goodness.is_poor(0) and goodness.excess < _STEP_SHAPE
    misfit = doubts + ([] if excused else goodness.warnings(problem.tolerance, suspects))
    for index, (dataset, model) in enumerate(problem.views(laplace.theta)):
        misfit += dataset.stray_warnings(model, partial(_drag, problem, laplace.theta, index))
    tolerant = None
    if goodness.is_poor(0) and settings.tolerance is None and not settings.edges:
        tolerant = _tolerant_fit(problem)
    resampling = resampled_errors(problem, laplace.theta)
    n_data = sum(dataset.n_data for dataset in problem.datasets)
    constant = sum(dataset.ln_l_constant(model) for dataset, model in problem.views(laplace.theta))
    figures = criteria(posterior, laplace, n_data, constant)
    if verdict.unconstrained:
        figures = replace(figures, log_evidence=math.nan)

    warnings = list(problem.unused)
    warnings += [warning for dataset in problem.datasets for warning in dataset.warnings]
    warnings += [*mixture_warnings(problem.datasets, evolving=settings.evolves), *misfit]
    if earlier := problem.earlier:
        warnings += earlier.warnings
        warnings += earlier.reused_data_warnings([comparison.entry for comparison in comparisons])
        warnings += earlier.conflict_warnings(posterior.model, laplace.theta)
    if shift > _STABLE:
        warnings.append(
            Notice(
                Code.COARSE_VARIANCE_BINS,
                f"halving `cosmic_variance.bin_width` moves the fit by {shift:.2g} sigma; lower it",
            )
        )
    warnings += [
        Notice(
            Code.UNSTABLE_RESAMPLING,
            f"{each.n_unconstrained} of {each.n_samples} {name} samples have no maximum within the "
            "priors, so its errors cannot be trusted",
        )
        for name, each in resampling.items()
        if each.n_unconstrained
    ]
    measurements = measure(posterior, estimate, problem.redshifts)
    if settings.edges:
        reported = measurements.reported
        bins, verdict = judge_bins(problem, laplace, reported.parameters, verdict)
        measurements = replace(measurements, reported=replace(reported, parameters=bins))
    if settings.evolves:
        verdict = judge_epochs(problem, estimate, verdict)
        warnings += fixed_at_z0_warnings(posterior.model)
        warnings += crossing_warnings(posterior.model, estimate.centre, problem.redshifts)
    return FitResult(
        problem,
        laplace,
        estimate,
        verdict,
        measurements,
        comparisons,
        goodness,
        tolerant,
        best_log_likelihood(posterior, laplace) + constant,
        figures,
        resampling,
        warnings + verdict.warnings,
    )


def _compare(
    problem: Problem, laplace: Laplace, checkers: Sequence[Checker]
) -> tuple[list[Comparison], Goodness]:
    """χ² is of the whole model, but the points are shown against the form without its deviation."""
    theta = laplace.theta
    modes = problem.deviation_modes
    bare = theta.copy()
    bare[modes] = 0
    comparisons, chi2 = [], float(theta[modes] @ theta[modes])
    with np.errstate(over="ignore", invalid="ignore"):
        for index, (dataset, model) in enumerate(problem.views(bare)):
            comparison = dataset.compare(model)
            whole = (
                dataset.compare(problem.posterior.seen_by(index, theta)) if modes else comparison
            )
            chi2 += whole.chi2
            points = comparison.points
            if points.distorted:
                true = np.exp(model(points.log_mass, points.z))
                points = replace(
                    points,
                    correction=true / np.where(points.expected > 1e-250, points.expected, np.nan),
                )
            if model.component.offset or _own_fluctuations(problem, index):
                points = replace(points, distorted=True, offset=model.offset)
            comparisons.append(replace(comparison, points=points))
    dof = sum(each.n_bins for each in comparisons) - round(
        _degrees_taken(problem, laplace, checkers)
    )
    return comparisons, Goodness.of(comparisons, chi2, dof)


def _checkers(problem: Problem, laplace: Laplace) -> list[Checker]:
    """Return, for each data set, what compares its observables with the best fit."""
    return [
        dataset.checker(FittedModel.of(problem.posterior, laplace, index))
        for index, dataset in enumerate(problem.datasets)
    ]


def _degrees_taken(problem: Problem, laplace: Laplace, checkers: Sequence[Checker]) -> float:
    """Return how many degrees of freedom the fit takes from χ², which need not be a whole number.

    A parameter counts by the share of its information that comes from what χ² compares.
    """
    space = problem.posterior.space
    # A deviation's modes add their prior to χ², and so give back what the data put into them.
    given_back = float((1 - np.minimum(laplace.errors[problem.deviation_modes] ** 2, 1)).sum())
    if not laplace.peaked:
        in_modes = (1 - np.minimum(laplace.errors[space.first_mode :] ** 2, 1)).sum()
        return space.free[: space.first_mode].sum() + in_modes - given_back
    with np.errstate(all="ignore"):
        taken = sum(checker.degrees_taken() for checker in checkers) - given_back
    # Mass errors hide the slope within a stepwise bin from χ².
    edges = problem.config.model.edges
    if edges and not any(dataset.blurred for dataset in problem.datasets):
        taken += degrees_in_slopes(np.array(edges), problem.rough_of_data)
    return taken


def _own_fluctuations(problem: Problem, index: int) -> list[Fluctuation]:
    shared = {each.name for each in problem.deviations.get(index, ())}
    return [
        each for each in problem.posterior.components[index].fluctuations if each.name not in shared
    ]


def _describe_own(problem: Problem, index: int, estimate: Estimate, shift: float) -> dict[str, Any]:
    posterior = problem.posterior
    entries = problem.datasets[index].describe_nuisance(estimate, posterior.places[index].nuisance)
    for fluctuation in _own_fluctuations(problem, index):
        described = _describe_fluctuation(fluctuation, posterior.space, estimate)
        entries["cosmic_variance"] = described | {"shift_with_halved_bins": shift}
    return entries


def _drag(problem: Problem, theta: Floats, index: int, others: Component) -> float:
    """How much better the other data are fitted, once one data set has only these."""
    posterior = problem.posterior.with_data({index: others})
    return climb(posterior, problem.rough, theta).value - float(posterior.value(theta[None])[0])


def _tolerant_fit(problem: Problem) -> TolerantFit:
    """The fit under `tolerance: auto`, for when the exact one is poor."""
    tolerant = estimate_tolerance(problem)
    posterior, laplace = tolerant.posterior, _laplace_of(tolerant)
    sound = tolerant.peak.converged and not loose_parameters(posterior, laplace)
    sound = sound and not _compare(tolerant, laplace, _checkers(tolerant, laplace))[1].is_poor(
        tolerant.tolerance
    )
    stated = laplace.mapped(posterior.reported) if posterior.model.restated else laplace
    measurements = measure(posterior, GaussianEstimate(stated), tolerant.redshifts)
    recommended = sound and tolerant.tolerance <= _USUAL_TOLERANCE
    return TolerantFit(tolerant.tolerance, recommended, measurements)


def _shift_with_halved_bins(problem: Problem, laplace: Laplace) -> float:
    """The most, in σ, that any parameter moves when the cosmic variance's bins are halved."""
    space = problem.posterior.space
    if not any(_own_fluctuations(problem, index) for index in range(len(problem.datasets))):
        return math.nan
    free = np.flatnonzero(space.free[: space.n_reported])
    moves = replace(problem, halved_bins=True, start=None).peak.theta[free] - laplace.theta[free]
    return float(np.abs(moves / laplace.errors[free]).max(initial=0))


def _describe_fluctuation(
    fluctuation: Fluctuation, space: ParameterSpace, estimate: Estimate
) -> dict[str, Any]:
    centres, modes = fluctuation.centres, space.positions(each.name for each in fluctuation.modes)
    factors, _ = estimate.describe(lambda theta: fluctuation.log_factor(theta[..., modes], centres))
    return {
        "log_mass": centres,
        "sigma": fluctuation.size(centres),
        "correlation_length": fluctuation.length,
        "ln_factor": [factor.value for factor in factors],
        "ln_factor_error": [factor.error for factor in factors],
    }
