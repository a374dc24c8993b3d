"""Bootstrap and jackknife errors, by refitting resampled haloes (docs/methods.md, "Systematics").

The bootstrap takes each halo a Poisson number of times, with a mean of one, and its covariance is
that of the refits. The jackknife leaves out one of a catalogue's n sub-boxes at a time. With θᵢ the
refit without sub-box i, and θ̄ their mean, its covariance is

    C = (n − 1)/n Σ (θᵢ − θ̄)(θᵢ − θ̄)ᵀ.

The catalogues are independent, so each is jackknifed in turn, and their covariances add.

`theta` is the best fit's vector of all the parameters. Errors are given for the *reported* ones,
which are the model's and any mass offsets. Under `model.mean_density` the amplitude that is fitted
is not ln A, and it is converted to that.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mrpfit.analysis.problem import Problem
from mrpfit.engine.inference.optimise import climb
from mrpfit.engine.likelihood.posterior import Component
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.notices import Code, Notice
from mrpfit.progress import progress

# One resampling: the new likelihood of each data set that it changes, by the data set's position.
_Sample = Mapping[int, Component]


@dataclass(frozen=True)
class Resampling:
    """The errors from one method of resampling. Its fields are the summary's keys.

    Attributes
    ----------
    n_samples : int
    n_unconstrained : int
        How many of the samples have no maximum within the priors. They are not left out.
    errors : dict of float
        Of the reported parameters, by name.
    covariance : array
        Of those parameters, in the same order.
    """

    n_samples: int
    n_unconstrained: int
    errors: dict[str, float]
    covariance: Floats


class _Refits(NamedTuple):
    """The sample covariance of some refits, and how many have no maximum within the priors."""

    covariance: Floats
    n_unconstrained: int


def resampled_errors(problem: Problem, theta: Floats) -> dict[str, Resampling]:
    """Return the result of each method that the config asks for, by the method's name.

    Each refit starts from the best fit, `theta`.
    """
    results = {}
    if problem.config.bootstrap:
        results["bootstrap"] = _bootstrap(problem, theta, problem.config.bootstrap)
    if jackknife := _jackknife(problem, theta):
        results["jackknife"] = jackknife
    return results


def resampling_warnings(results: Mapping[str, Resampling]) -> list[Notice]:
    """Return a warning for each method that had samples with no maximum."""
    warnings = []
    for method, result in results.items():
        if result.n_unconstrained:
            message = (
                f"{result.n_unconstrained} of {result.n_samples} {method} samples have no maximum "
                "within the priors, so its errors cannot be trusted"
            )
            warnings.append(Notice(Code.UNSTABLE_RESAMPLING, message))
    return warnings


def _bootstrap(problem: Problem, theta: Floats, n_samples: int) -> Resampling:
    """Return the errors from resampling all the data sets at once, so many times."""
    rng = np.random.default_rng(problem.config.sampler.seed)

    def draw() -> _Sample:
        return {index: dataset.bootstrapped(rng) for index, dataset in enumerate(problem.datasets)}

    samples = (draw() for _ in range(n_samples))
    refits = _refit(problem, theta, samples, n_samples, method="bootstrap")
    return _resampling(problem, refits.covariance, n_samples, refits.n_unconstrained)


def _jackknife(problem: Problem, theta: Floats) -> Resampling | None:
    """Return the errors from leaving out one sub-box at a time; None if no data set has any."""
    covariances = []
    n_samples = 0
    n_unconstrained = 0
    for index, dataset in enumerate(problem.datasets):
        # Each of these makes the data set's likelihood without one sub-box.
        makers = dataset.jackknifed()
        if not makers:
            continue
        n_regions = len(makers)
        samples = ({index: make_likelihood()} for make_likelihood in makers)
        refits = _refit(problem, theta, samples, n_regions, method="jackknife")
        # The sample covariance has been divided by n − 1.
        covariances.append(refits.covariance * (n_regions - 1) ** 2 / n_regions)
        n_samples += n_regions
        n_unconstrained += refits.n_unconstrained
    if not covariances:
        return None
    return _resampling(problem, np.sum(covariances, axis=0), n_samples, n_unconstrained)


def _refit(
    problem: Problem, theta: Floats, samples: Iterable[_Sample], n_samples: int, *, method: str
) -> _Refits:
    """Fit each sample from `theta`, and return the spread of the reported parameters.

    Parameters
    ----------
    n_samples : int
        How many `samples` will yield, which is the length of the progress bar.
    method : str
        The label of that bar, "bootstrap" or "jackknife".

    Returns
    -------
    covariance : (n_reported, n_reported) array
        The sample covariance of the refits, with the divisor n − 1 for either method.
    n_unconstrained : int
        How many refits did not converge, or ended with a free parameter on a bound. They too are in
        the covariance.
    """
    posterior = problem.posterior
    space = posterior.space
    best_fits = []
    n_unconstrained = 0
    with progress(method, n_samples, "samples") as advance:
        for sample in samples:
            peak = climb(posterior.with_data(sample), problem.rough, theta)
            on_bound = ((peak.theta <= space.low) | (peak.theta >= space.high)) & space.free
            if not peak.converged or on_bound.any():
                n_unconstrained += 1
            best_fits.append(posterior.reported(peak.theta)[: space.n_reported])
            advance(1)
    # About the first fit, a fixed parameter's variance is exactly zero.
    offsets = np.array(best_fits) - best_fits[0]
    return _Refits(np.atleast_2d(np.cov(offsets.T)), n_unconstrained)


def _resampling(
    problem: Problem, covariance: Floats, n_samples: int, n_unconstrained: int
) -> Resampling:
    """Return the result for a covariance of the reported parameters, with their 1σ errors.

    Parameters
    ----------
    covariance : (n_reported, n_reported) array
        The method's estimate for the best fit. A jackknife's is already scaled, and summed over the
        catalogues.
    n_samples, n_unconstrained : int
        The number of refits in all, and of those that have no maximum within the priors.
    """
    errors = problem.posterior.space.named(np.sqrt(np.diag(covariance)))
    return Resampling(n_samples, n_unconstrained, errors, covariance)
