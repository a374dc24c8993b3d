"""Bootstrap and jackknife errors, by refitting reweighted digests."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from mrpfit.analysis.problem import Problem
from mrpfit.engine.inference.optimise import climb
from mrpfit.engine.likelihood.posterior import Component
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.progress import progress


@dataclass(frozen=True)
class Resampling:
    """`n_unconstrained` of the samples have no maximum within the priors."""

    n_samples: int
    n_unconstrained: int
    errors: dict[str, float]
    covariance: Floats


def resampled_errors(problem: Problem, theta: Floats) -> dict[str, Resampling]:
    """The result of each method that the config asks for."""
    config, space, failures = problem.config, problem.posterior.space, []

    def covariance(label: str, samples: Iterable[Mapping[int, Component]], total: int) -> Floats:
        fits = []
        with progress(label, total, "samples") as advance:
            for terms in samples:
                peak = climb(problem.posterior.with_data(terms), problem.rough, theta)
                bounded = (peak.theta <= space.low) | (peak.theta >= space.high)
                failures.append(bool(not peak.converged or (bounded & space.free).any()))
                fits.append(problem.posterior.reported(peak.theta)[: space.n_reported])
                advance(1)
        return np.cov((np.array(fits) - fits[0]).T)

    def finish(matrix: Floats) -> Resampling:
        found = Resampling(
            len(failures), sum(failures), space.named(np.sqrt(np.diag(matrix))), matrix
        )
        failures.clear()
        return found

    results = {}
    if config.bootstrap:
        rng = np.random.default_rng(config.sampler.seed)
        samples = (
            {index: each.bootstrapped(rng) for index, each in enumerate(problem.datasets)}
            for _ in range(config.bootstrap)
        )
        results["bootstrap"] = finish(covariance("bootstrap", samples, config.bootstrap))
    # One sub-box of one data set is left out at a time, and the data sets' covariances add.
    parts = []
    for index, dataset in enumerate(problem.datasets):
        if regions := dataset.jackknifed():
            n = len(regions)
            terms = ({index: without_region()} for without_region in regions)
            parts.append(covariance("jackknife", terms, n) * (n - 1) ** 2 / n)
    if parts:
        results["jackknife"] = finish(np.sum(parts, axis=0))
    return results
