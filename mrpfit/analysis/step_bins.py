"""What a stepwise fit can and cannot say of each of its bins.

Such a fit has one parameter for each bin: log10 of its mean φ = dn/dlog10 M. The bins' edges, in
log10 mass, are the model's `breaks`. `problem.rough` is an estimate of φ straight from the data,
from which any further fit starts.

A bin whose best density is zero has an upper limit in place of a value. It has neither if the data
do not reach it, or if it is *undetermined*: driven to zero by bins that are too narrow or too wide
for the data (docs/methods.md, "A mass function with no form").
"""

from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from mrpfit.analysis.bins.response import SmoothFit
from mrpfit.analysis.bins.widths import EdgeSearch, too_narrow, too_wide
from mrpfit.analysis.parameters.measurements import Measurements, ParameterSet
from mrpfit.analysis.parameters.zero_bins import BinMeasurement, upper_limits
from mrpfit.analysis.problem import Problem
from mrpfit.analysis.verdict import Verdict
from mrpfit.engine.inference.laplace import Laplace
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.errors import listing
from mrpfit.notices import Code, Notice

# A bin is *full* if it has this many objects. Fewer may all have scattered in from lighter bins, so
# that a density of zero can be believed.
_FULL_BIN = 5
# A smaller share of an object than this comes from the rounding of an edge.
_LEAST_SHARE = 0.01


class _WidthCheck(NamedTuple):
    """The bins in which a density of zero could not be believed, and any warning of the widths."""

    doubtful_bins: list[str]
    warnings: list[Notice]


def judge_bins(
    problem: Problem, laplace: Laplace, measurements: Measurements, verdict: Verdict
) -> tuple[Measurements, Verdict]:
    """Return the measurements with all that is known of each bin, and the verdict after that.

    Each bin becomes a `BinMeasurement`. The verdict becomes unconstrained if any bin has neither a
    value nor a limit. `laplace` is at the best fit.
    """
    model = problem.posterior.model
    counts = _objects_in_bins(problem, np.array(model.breaks))
    widths = _judge_widths(problem, counts)

    undetermined = [name for name in problem.zero_bins if name in widths.doubtful_bins]
    # These are the 68% and 95% upper limits on log10 φ. Both are None beyond the data's reach.
    limits = {
        name: upper_limits(problem.posterior, problem.rough, laplace.theta, name)
        for name in problem.zero_bins
        if name not in undetermined
    }
    unreached = [name for name, (limit_68, _) in limits.items() if limit_68 is None]

    parameters = dict(measurements.reported.parameters)
    for index, name in enumerate(model.names):
        n_halos = counts[index] if counts else None
        if name in problem.zero_bins:
            parameters[name] = BinMeasurement.zero(limits.get(name, [None, None]), n_halos)
        else:
            parameters[name] = BinMeasurement.counted(parameters[name], n_halos)
    reported = ParameterSet(parameters, measurements.reported.covariance)

    verdict = verdict.with_warnings(widths.warnings)
    if undetermined or unreached:
        verdict = _with_unconstrained_bins(verdict, undetermined, unreached)
    return replace(measurements, reported=reported), verdict


def _with_unconstrained_bins(
    verdict: Verdict, undetermined: list[str], unreached: list[str]
) -> Verdict:
    """Return the verdict as unconstrained, with a warning for each of these two kinds of bin."""
    warnings = list(verdict.warnings)
    if undetermined:
        message = (
            f"unconstrained: the fit drove {listing(undetermined)} to zero only because the bins' "
            "widths do not suit the data, so no value or limit is given; change `model.edges`"
        )
        warnings.append(Notice(Code.UNCONSTRAINED, message))
    if unreached:
        message = f"unconstrained: the data do not reach {listing(unreached)}; move `model.edges`"
        warnings.append(Notice(Code.UNCONSTRAINED, message))
    return Verdict("unconstrained", [*verdict.unconstrained, *undetermined, *unreached], warnings)


def _objects_in_bins(problem: Problem, edges: Floats) -> list[int] | None:
    """Return the number of observed masses in each bin, or None if there are only densities.

    A table of counts or a file from `mrpfit digest` has bins of its own. One that spans an edge
    shares out its objects. A total above `_LEAST_SHARE` is rounded, but to no less than one.
    """
    by_dataset = [dataset.objects_in_bins(edges) for dataset in problem.datasets]
    counted = [counts for counts in by_dataset if counts is not None]
    if not counted:
        return None
    totals = np.sum(counted, axis=0)
    return [max(round(total), 1) if total > _LEAST_SHARE else 0 for total in totals.tolist()]


def _judge_widths(problem: Problem, counts: list[int] | None) -> _WidthCheck:
    """Return the doubtful bins and a warning, if the bins are too narrow or too wide.

    They are judged by how well they would measure a smooth curve that is fitted to the same data.
    In the `response`, a bin's `inflation` is its error over the Poisson error, and its `bias` is
    its shift from the curve's mean, in σ. `counts` are the numbers of objects in the bins.
    """
    model = problem.posterior.model
    smooth = SmoothFit.of(problem.posterior, problem.rough)
    response = smooth.response(model)
    search = EdgeSearch(problem.datasets, problem.rough, smooth, response)
    # A table of densities counts no objects, and all its bins are taken to be full.
    is_full = np.array(counts) >= _FULL_BIN if counts else np.ones(len(model.names), dtype=bool)

    is_narrow = too_narrow(response)
    if is_narrow.any() and problem.is_blurred:
        message = (
            "the bins are too narrow for the mass errors, which leave only noise in "
            f"{_bins_named(is_narrow)}, with errors of up to "
            f"{response.inflation[is_narrow].max():.0f} times the Poisson error; "
            f"{_advice(search.wider())}"
        )
        # A zero is doubted in every full bin too. Its limit would be found with the other zero bins
        # held at zero, and so be too tight if those are noise.
        doubtful = list(compress(model.names, is_narrow | is_full))
        return _WidthCheck(doubtful, [Notice(Code.BINS_TOO_NARROW, message)])

    is_wide = too_wide(response) & is_full
    if is_wide.any():
        bias = np.abs(response.bias[is_wide]).max()
        message = (
            "the bins are too wide for so precise a fit: the power laws that are assumed within "
            f"and beyond them bias {_bins_named(is_wide)} by up to {bias:.1f} sigma; "
            f"{_advice(search.narrower())}"
        )
        doubtful = list(compress(model.names, is_wide))
        return _WidthCheck(doubtful, [Notice(Code.BINS_TOO_WIDE, message)])
    return _WidthCheck([], [])


def _bins_named(is_chosen: np.ndarray) -> str:
    """Return words such as "bins 2 to 9, 12", in which bins count from 1 as their names do."""
    numbers = np.flatnonzero(is_chosen) + 1
    if len(numbers) == 1:
        return f"bin {numbers[0]}"
    run_starts = np.flatnonzero(np.diff(numbers) > 1) + 1
    runs = np.split(numbers, run_starts)
    spans = [f"{run[0]} to {run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs]
    return f"bins {', '.join(spans)}"


def _advice(edges: Floats | None) -> str:
    """Return the close of a warning, from the better edges that a search found, if it found any."""
    if edges is None:
        return "no width of bin avoids both noise and bias in these data, so fit a form instead"
    return f"use --edges {','.join(f'{edge:.12g}' for edge in edges)}"
