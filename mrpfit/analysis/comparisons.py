"""Setting each data set beside the best fit: its points, its χ², and the degrees of freedom.

The *form* is the fitted formula, such as the MRP. Under `model.tolerance` it is multiplied by a
smooth *deviation*, whose amplitudes u, the *modes*, are fitted under unit normal priors. χ² is that
of the whole model, with those priors:

    χ² = Σ (χ² of each data set) + |u|².

Cosmic variance has modes too. They keep their fitted values in each χ², and are no part of |u|².

The points are shown against the model without the deviation, so that their residuals reveal it.
The degrees of freedom are the bins, less what the fit takes from them (docs/methods.md, "The best
fit and its errors").
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mrpfit.analysis.cosmic_variance import cosmic_variance_of
from mrpfit.analysis.goodness import Goodness
from mrpfit.analysis.parameters.step_slopes import degrees_in_slopes
from mrpfit.analysis.problem import Problem
from mrpfit.datasets.checks.checker import Checker
from mrpfit.datasets.dataset import Comparison, Points
from mrpfit.engine.inference.laplace import Laplace
from mrpfit.engine.likelihood.posterior import SeenModel
from mrpfit.engine.numerics.arrays import Floats

_LEAST_DENSITY = 1e-250  # a point at which the model expects no more than this is not corrected


def compare_with_data(
    problem: Problem, laplace: Laplace, checkers: Sequence[Checker]
) -> tuple[list[Comparison], Goodness]:
    """Return each data set's comparison with the form, and the goodness of the whole fit.

    `laplace` is at the best fit. Each of the `checkers` holds one data set at that same fit, and
    gives the degrees of freedom that the fit takes from its χ².
    """
    theta = laplace.theta
    modes = problem.deviation_modes
    without_deviation = theta.copy()
    without_deviation[modes] = 0

    comparisons = []
    chi2 = float(theta[modes] @ theta[modes])
    with np.errstate(over="ignore", invalid="ignore"):
        for index, (dataset, form) in enumerate(problem.views(without_deviation)):
            comparison = dataset.compare(form)
            if modes:
                chi2 += dataset.compare(problem.posterior.seen_by(index, theta)).chi2
            else:
                chi2 += comparison.chi2
            has_variance = cosmic_variance_of(problem, index) is not None
            points = _with_corrections(comparison.points, form, has_variance=has_variance)
            comparisons.append(replace(comparison, points=points))

    n_bins = sum(comparison.n_bins for comparison in comparisons)
    dof = n_bins - round(_degrees_taken(problem, laplace, checkers))
    return comparisons, Goodness.of(comparisons, chi2, dof)


def _with_corrections(points: Points, model: SeenModel, *, has_variance: bool) -> Points:
    """Return a data set's points with what would undo its errors, selection and mass offset.

    Points arrive marked as `distorted` if errors or a selection set them apart from the true mass
    function. Their correction is then the model's dn/dlog10 M over what it expects to be observed.
    A mass offset or cosmic variance also sets them apart, so it gives them that mark, but no such
    factor. Their `offset` is how far in dex their log masses exceed the true ones, which is zero
    without a mass offset.
    """
    if points.distorted:
        true_density = np.exp(model(points.log_mass, points.z))
        expected = np.where(points.expected > _LEAST_DENSITY, points.expected, np.nan)
        points = replace(points, correction=true_density / expected)
    has_mass_offset = model.component.offset is not None
    if has_mass_offset or has_variance:
        points = replace(points, distorted=True, offset=model.offset)
    return points


def _degrees_taken(problem: Problem, laplace: Laplace, checkers: Sequence[Checker]) -> float:
    """Return how many degrees of freedom the fit takes from χ², which need not be a whole number.

    A parameter counts by the share of its information, −∂² ln(posterior)/∂θ², that comes from the
    bins of χ². If the posterior has no peak, each free parameter other than a mode counts as one.
    """
    space = problem.posterior.space
    # A deviation's modes add their prior to χ², and so give back what the data put into them.
    given_back = _degrees_in_modes(laplace.errors[problem.deviation_modes])
    if not laplace.peaked:
        # The modes come last, and include those of cosmic variance.
        n_free = space.free[: space.first_mode].sum()
        in_all_modes = _degrees_in_modes(laplace.errors[space.first_mode :])
        return n_free + in_all_modes - given_back

    with np.errstate(all="ignore"):
        taken = sum(checker.degrees_taken() for checker in checkers) - given_back
    # A stepwise model, which has `edges`, is a power law within each bin. Its slopes are not
    # parameters, but are read before the fit from `rough_of_data`, an estimate of ln dn/dlog10 M
    # straight from the data. The mean fall in χ² that they bring is counted as degrees taken,
    # unless mass errors are large enough to blur those slopes.
    edges = problem.config.model.edges
    if edges and not problem.is_blurred:
        taken += degrees_in_slopes(np.array(edges), problem.rough_of_data)
    return taken


def _degrees_in_modes(errors: Floats) -> float:
    """Return Σ (1 − σ²): how many modes the data fix, from their errors under unit priors."""
    return float((1 - np.minimum(errors**2, 1)).sum())
