"""What a stepwise fit can and cannot say of each of its bins."""

from itertools import compress

import numpy as np

from mrpfit.analysis.bins.response import SmoothFit
from mrpfit.analysis.bins.widths import EdgeSearch, too_narrow, too_wide
from mrpfit.analysis.parameters.steps import BinMeasurement, upper_limits
from mrpfit.analysis.problem import Problem
from mrpfit.analysis.verdict import Verdict
from mrpfit.engine.inference.estimates import Measurement
from mrpfit.engine.inference.uncertainty import Laplace
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.errors import listing
from mrpfit.notices import Code, Notice

# A bin with fewer objects than this may owe them all to scatter from lighter bins.
_FULL_BIN = 5
# A smaller share of an object than this comes from the rounding of an edge.
_LEAST_SHARE = 0.01


def judge_bins(
    problem: Problem, laplace: Laplace, parameters: dict[str, Measurement], verdict: Verdict
) -> tuple[dict[str, Measurement], Verdict]:
    """Return the `parameters` with all that is known of each bin, and the verdict.

    Each bin gains `n_halos`. One whose best density is zero has an upper limit in place of a value,
    unless the data do not reach it, or the bins' widths are what drove it to zero.
    """
    model = problem.posterior.model
    counts = _objects_in_bins(problem, np.array(model.breaks))
    doubtful, warnings = _judge_widths(problem, counts)

    undetermined = [name for name in problem.empty if name in doubtful]
    unseen = []
    described = dict(parameters)
    for index, name in enumerate(model.names):
        n_halos = counts[index] if counts else None
        if name not in problem.empty:
            described[name] = BinMeasurement(**vars(parameters[name]), n_halos=n_halos)
            continue
        limits: list[float | None] = [None, None]
        if name not in undetermined:
            limits = upper_limits(problem.posterior, problem.rough, laplace.theta, name)
            if limits[0] is None:
                unseen.append(name)
        described[name] = BinMeasurement.zero(limits, n_halos)

    if undetermined:
        message = (
            f"unconstrained: the fit drove {listing(undetermined)} to zero only because the bins' "
            "widths do not suit the data, so no value or limit is given; change `model.edges`"
        )
        warnings.append(Notice(Code.UNCONSTRAINED, message))
    if unseen:
        message = f"unconstrained: the data do not reach {listing(unseen)}; move `model.edges`"
        warnings.append(Notice(Code.UNCONSTRAINED, message))
    status = "unconstrained" if undetermined or unseen else verdict.status
    unconstrained = [*verdict.unconstrained, *undetermined, *unseen]
    return described, Verdict(status, unconstrained, [*verdict.warnings, *warnings])


def _objects_in_bins(problem: Problem, edges: Floats) -> list[int] | None:
    """Return the number of observed masses in each bin, or None if there are only densities.

    A bin that has a share of an object, from a table's row or a digest's cell, counts at least one.
    """
    by_dataset = [dataset.objects_in_bins(edges) for dataset in problem.datasets]
    counted = [counts for counts in by_dataset if counts is not None]
    if not counted:
        return None
    totals = np.sum(counted, axis=0)
    return [max(round(total), 1) if total > _LEAST_SHARE else 0 for total in totals.tolist()]


def _judge_widths(problem: Problem, counts: list[int] | None) -> tuple[list[str], list[Notice]]:
    """Return the bins in which a density of zero could not be believed, and any warning."""
    model = problem.posterior.model
    smooth = SmoothFit.of(problem.posterior, problem.rough)
    response = smooth.response(model)
    search = EdgeSearch(problem.datasets, problem.rough, smooth, response)
    # A table of densities counts no objects, and all its bins are taken to be full.
    full = np.array(counts) >= _FULL_BIN if counts else True

    narrow = too_narrow(response)
    if narrow.any() and any(dataset.blurred for dataset in problem.datasets):
        message = (
            "the bins are too narrow for the mass errors, which leave only noise in "
            f"{_bins_named(narrow)}, with errors of up to "
            f"{response.inflation[narrow].max():.0f} times the Poisson error; "
            f"{_advice(search.wider())}"
        )
        # A limit is found with the other zeroed bins held, which is too tight if they are noise.
        doubtful = narrow | full
        return list(compress(model.names, doubtful)), [Notice(Code.BINS_TOO_NARROW, message)]

    wide = too_wide(response) & full
    if wide.any():
        bias = np.abs(response.bias[wide]).max()
        message = (
            "the bins are too wide for so precise a fit: the power laws that are assumed within "
            f"and beyond them bias {_bins_named(wide)} by up to {bias:.1f} sigma; "
            f"{_advice(search.narrower())}"
        )
        return list(compress(model.names, wide)), [Notice(Code.BINS_TOO_WIDE, message)]
    return [], []


def _bins_named(chosen: np.ndarray) -> str:
    """Return words such as "bins 2 to 9, 12", in which bins count from 1 as their names do."""
    numbers = np.flatnonzero(chosen) + 1
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    spans = [f"{run[0]} to {run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs]
    return f"{'bins' if len(numbers) > 1 else 'bin'} {', '.join(spans)}"


def _advice(edges: Floats | None) -> str:
    if edges is None:
        return "no width of bin avoids both noise and bias in these data, so fit a form instead"
    return f"use --edges {','.join(f'{edge:.12g}' for edge in edges)}"
