"""Bootstrap and jackknife errors, by refitting reweighted digests."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mrpfit.analysis.problem import Problem
from mrpfit.datasets.catalog import CatalogData
from mrpfit.datasets.reading.one_pass import Tally
from mrpfit.engine.inference.optimise import climb
from mrpfit.engine.likelihood.catalog_terms import make_sample
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.errors import InputError
from mrpfit.progress import progress

# For each catalogue that is resampled, its position, its new tally and its share of the volume.
Change = tuple[int, Tally, float]


def resampled_errors(problem: Problem, theta: Floats) -> tuple[dict[str, Any], list[str]]:
    """The summary's entry for each method that was asked for, and warnings."""
    config, entries, warnings = problem.config, {}, []
    methods = {
        "bootstrap": (config.bootstrap, _bootstrap),
        "jackknife": (any(each.jackknife for each in config.catalogs), _jackknife),
    }
    for name, (wanted, method) in methods.items():
        if not wanted:
            continue
        refit = _Refitter(problem, theta)
        covariance = method(problem, refit)
        entries[name] = {
            "n_samples": refit.count,
            "n_unconstrained": refit.failures,
            "errors": dict(
                zip(problem.posterior.names, np.sqrt(np.diag(covariance)), strict=False)
            ),
            "covariance": covariance,
        }
        if refit.failures:
            warnings.append(
                f"{refit.failures} of {refit.count} {name} samples have no maximum within the "
                "priors, so its errors cannot be trusted"
            )
    return entries, warnings


class _Refitter:
    def __init__(self, problem: Problem, theta: Floats) -> None:
        self.problem, self.theta, self.count, self.failures = problem, theta, 0, 0

    def __call__(self, changes: Sequence[Change]) -> Floats:
        posterior = self.problem.posterior
        components = list(posterior.components)
        for index, tally, share in changes:
            data: CatalogData = self.problem.catalogs[index]
            if not (
                len(tally.digest.cells) and all(len(each.cells) for each in tally.pairs.values())
            ):
                raise InputError(
                    f"{data.plan.name} has too few haloes to resample, or all in one sub-box"
                )
            observation = replace(
                data.plan.observation, volume=share * data.plan.observation.volume
            )
            cloud = tally.pairs["trait"].cloud() if data.cloud else None
            components[index] = replace(
                components[index], term=make_sample(tally.digest, cloud, observation).term
            )
        peak = climb(
            replace(posterior, components=tuple(components)), self.problem.guide, self.theta
        )
        bounded = (peak.theta <= posterior.low) | (peak.theta >= posterior.high)
        self.count += 1
        self.failures += bool(not peak.converged or (bounded & posterior.free).any())
        return posterior.reported(peak.theta)[: posterior.n_named]


def _bootstrap(problem: Problem, refit: _Refitter) -> Floats:
    """Each halo is taken a Poisson number of times, so that the total varies too."""
    rng, total = np.random.default_rng(problem.config.sampler.seed), problem.config.bootstrap or 0
    fits = []
    with progress("bootstrap", total, "samples") as advance:
        for _ in range(total):
            tallies = [
                data.tally.reweighted(lambda counts: rng.poisson(counts) / counts)
                for data in problem.catalogs
            ]
            fits.append(refit([(index, tally, 1.0) for index, tally in enumerate(tallies)]))
            advance(1)
    return np.cov((np.array(fits) - fits[0]).T)


def _jackknife(problem: Problem, refit: _Refitter) -> Floats:
    """One sub-box of one catalogue is left out at a time; the catalogues' covariances add."""
    covariances = []
    for index, data in enumerate(problem.catalogs):
        total, fits = (data.plan.settings.jackknife or 0) ** 3, []
        whole = data.tally.reweighted(lambda _: 1)
        with progress("jackknife", total, "sub-boxes") as advance:
            for region in range(total):
                left_out = data.tally.regions.get(region, Tally.empty(data.plan))
                fits.append(
                    refit([(index, whole + left_out.reweighted(lambda _: -1), 1 - 1 / total)])
                )
                advance(1)
        covariances.append((total - 1) * np.cov((np.array(fits) - fits[0]).T, ddof=0))
    return np.sum(covariances, axis=0)
