"""The posterior by MCMC: starting or resuming a chain, and what it then shows.

See docs/methods.md, "Sampling". The *modes* are the amplitudes of cosmic variance and of any
deviation of the true mass function from the fitted formula (`model.tolerance`). They come last in a
vector of all P parameters. Unless `sampler.hierarchical` is set, they are integrated out, so that
the walkers explore only the other parameters.

The *reported* parameters are those that results state. They differ from the fitted ones only in the
amplitude, under `model.mean_density`. A chain's *identity* is all that must stay the same for it to
go on in a later run.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, NamedTuple, Protocol

import numpy as np

from mrpfit.analysis.assessment import assess
from mrpfit.analysis.fit_result import FitResult
from mrpfit.analysis.parameters.priors import model_of
from mrpfit.analysis.problem import Problem, by_section
from mrpfit.analysis.run_walkers import burn_in, run_chain, total_that_keeps
from mrpfit.analysis.stored_chains import on_present_likelihood
from mrpfit.analysis.tolerance import with_config_tolerance
from mrpfit.analysis.verdict import judge_chain, long_tail_warnings
from mrpfit.config.fit import FitConfig
from mrpfit.config.sampler import SamplerSettings
from mrpfit.config.unused import no_effect
from mrpfit.engine.inference.chain import Chain
from mrpfit.engine.inference.convergence import Diagnostics
from mrpfit.engine.inference.coordinates import Coordinates
from mrpfit.engine.inference.estimates import ChainEstimate
from mrpfit.engine.inference.laplace import Laplace
from mrpfit.engine.inference.walkers import start_ensemble
from mrpfit.engine.likelihood.marginal import MarginalPosterior
from mrpfit.engine.likelihood.posterior import Posterior
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.errors import InputError
from mrpfit.notices import Code, Notice
from mrpfit.progress import log
from mrpfit.run_record import note_library
from mrpfit.stored.serialise import plain

# Unless the config sets their number, there are this many walkers, or this many for each parameter.
DEFAULT_WALKERS = 50
_DEFAULT_WALKERS_PER_PARAMETER = 4
# There must be at least this many, and at least this many for each parameter.
_FEWEST_WALKERS = 4
_FEWEST_WALKERS_PER_PARAMETER = 2

_MOST_STORED_VALUES = 2e8  # walkers × steps × parameters
_MODE_DRAWS = 2000  # the samples for which modes that were integrated out are then drawn
_MODE_BATCHES = 20  # the batches in which those are drawn
_ADVISED_STEPS_UNIT = 100  # advice on further steps is rounded up to a multiple of this


class ChainStore(Protocol):
    """Where a chain is kept between runs."""

    def resume(
        self, identity: dict[str, Any], coordinates_at: Callable[[Laplace], Coordinates]
    ) -> Chain | None:
        """Return the stored chain from which this run goes on, or None if it starts afresh.

        `coordinates_at` gives the walkers' coordinates about a stored chain's best fit, in which
        its likelihood can be checked.
        """

    def has_chain(self) -> bool:
        """Return whether a chain is stored."""

    def holds(self, identity: dict[str, Any]) -> bool:
        """Return whether the stored chain has this identity."""

    def save(self, chain: Chain) -> None:
        """Keep the chain as it now stands."""


@dataclass(frozen=True)
class SampleResult:
    """What `sample` found.

    Attributes
    ----------
    fit : FitResult
        With its uncertainty from the chain.
    chain : Chain
        Every step of the parameters that vary, burn-in included.
    explored : Posterior
        The posterior that the walkers moved in, with any modes integrated out or not.
    samples : (n_samples, P) array
        Whole vectors of the reported parameters after the burn-in, with fixed values and modes.
    burn : int
        The number of opening steps that were discarded.
    diagnostics : Diagnostics
        Of the steps that were kept.
    more_steps : int
        Roughly how many more steps convergence would take; 0 if the chain has converged.
    """

    fit: FitResult
    chain: Chain
    explored: Posterior
    samples: Floats
    burn: int
    diagnostics: Diagnostics
    more_steps: int

    def by_name(self) -> dict[str, Floats]:
        """Return the samples of each parameter and derived quantity, without the modes."""
        model = self.explored.model
        space = self.explored.space
        parameters = dict(zip(space.names[: space.first_mode], self.samples.T, strict=False))
        derived = model.derive(model.parameters_in(self.samples))
        return parameters | dict(zip(model.derived, derived.T, strict=True))


class _FinishedRun(NamedTuple):
    """The posterior that the walkers explored, their chain, and any warnings from resuming it."""

    explored: Posterior
    chain: Chain
    warnings: list[Notice]


class _FormerProblem(NamedTuple):
    """A problem as an earlier release posed it, and a phrase for what that release ignored."""

    problem: Problem
    ignored: str


def sample_posterior(problem: Problem, store: ChainStore | None) -> SampleResult:
    """Return the result of `sample`. With a `store`, the chain is resumed from it and saved."""
    note_library("emcee")
    problem, release_warnings = _as_begun(problem, store)
    sampler = problem.config.sampler
    explored, chain, resume_warnings = _finished_run(problem, store)

    burn = burn_in(sampler, chain.steps)
    kept = chain.samples[burn:]
    best_fit = explored.reported(chain.laplace.theta)
    samples = _whole_vectors(kept, explored.varying, best_fit)
    diagnostics = Diagnostics.of(kept)
    more_steps = _more_steps(diagnostics, chain.steps, sampler)

    verdict = judge_chain(explored, samples, diagnostics, chain.steps, more_steps)
    further_warnings = [
        *release_warnings,
        *resume_warnings,
        *long_tail_warnings(problem.posterior, chain.laplace, verdict),
        *_unused_length_warnings(sampler, chain.steps),
    ]
    verdict = verdict.with_warnings(further_warnings)

    if isinstance(explored, MarginalPosterior):
        _fill_modes(explored, samples, sampler.seed)
    fit = assess(problem, chain.laplace, ChainEstimate(samples, best_fit), verdict)
    return SampleResult(fit, chain, explored, samples, burn, diagnostics, more_steps)


def count_walkers(config: FitConfig, dimensions: int | None = None) -> int:
    """Return the number of walkers, or refuse settings that give too few or too large a chain.

    `dimensions` is the number of parameters to sample. Without it, as before the data are read,
    only the model's free parameters are counted.
    """
    sampler = config.sampler
    if dimensions is None:
        model = model_of(config.model, config.working_units)
        dimensions = sum(not parameter.prior.fixed for parameter in model.parameters)
    if not dimensions:
        raise InputError("model.fixed leaves no parameter to sample")

    walkers = sampler.walkers or max(DEFAULT_WALKERS, _DEFAULT_WALKERS_PER_PARAMETER * dimensions)
    fewest = max(_FEWEST_WALKERS, _FEWEST_WALKERS_PER_PARAMETER * dimensions)
    if walkers < fewest:
        raise InputError(f"sampler.walkers must be at least {fewest} for {dimensions} parameters")
    if walkers * dimensions * (sampler.steps or sampler.max_steps) > _MOST_STORED_VALUES:
        raise InputError(
            f"sampler: walkers x steps x parameters is over {_MOST_STORED_VALUES:g}, the limit "
            "for a chain; lower `steps`, `max_steps` or `walkers`"
        )
    return walkers


def _identity(problem: Problem) -> dict[str, Any]:
    """Return the identity of the problem's chain, in JSON's types. It holds no path."""
    config = problem.config
    space = problem.posterior.space
    sampled = space.free if config.sampler.hierarchical else space.free[: space.first_mode]
    walkers = count_walkers(config, int(sampled.sum()))
    sampler = config.sampler.model_dump(include={"seed", "hierarchical"})
    identity = {
        "units": config.units,
        "model": problem.describe_model(),
        **by_section(problem.datasets, [dataset.fingerprint() for dataset in problem.datasets]),
        "sampler": {"walkers": walkers, **sampler},
    }
    return plain(identity)


def _as_begun(problem: Problem, store: ChainStore | None) -> tuple[Problem, list[Notice]]:
    """Return the problem as an earlier release posed it, if that began the stored chain.

    It then comes with a warning. Otherwise the problem is returned as it is.
    """
    if store is None or not store.has_chain() or store.holds(_identity(problem)):
        return problem, []
    for former in _former_problems(problem):
        if store.holds(_identity(former.problem)):
            message = (
                f"the stored chain was begun without allowing for {former.ignored}, and goes on "
                "as it was; use a new folder to allow for that"
            )
            return former.problem, [Notice(Code.EARLIER_LIKELIHOOD, message)]
    return problem, []


def _former_problems(problem: Problem) -> Iterator[_FormerProblem]:
    """Yield the problem as releases 0.3.0, 0.2.0 and 0.1.0 posed it, wherever that differs."""
    if with_normal_prior := problem.with_normal_prior():
        # Releases up to 0.3.0 took `prior_from` as a plain normal, so the two problems below start
        # from this one. A tolerance of `auto` must be estimated again under that prior.
        problem = with_config_tolerance(with_normal_prior)
        yield _FormerProblem(problem, "the curved ridge or the redshift of `model.prior_from`")
    if former := problem.ignoring_flux_and_distance():
        yield _FormerProblem(former, "errors that follow flux or distance")
    if former := problem.as_in_first_release():
        yield _FormerProblem(former, "a trend in the errors, rounded masses or the survey's shape")


def _finished_run(problem: Problem, store: ChainStore | None) -> _FinishedRun:
    """Resume the stored chain or start a new one, and run it to its end."""
    sampler = problem.config.sampler
    identity = _identity(problem)

    def coordinates_at(laplace: Laplace) -> Coordinates:
        """Return the walkers' coordinates about a best fit, in the posterior that they explore."""
        explored = problem.posterior
        if explored.space.n_modes and not sampler.hierarchical:
            explored = MarginalPosterior.around(explored, laplace.theta)
        return Coordinates.around(explored, problem.rough, laplace)

    def save(chain: Chain) -> None:
        if store:
            store.save(chain)

    stored = store.resume(identity, coordinates_at) if store else None
    if stored:
        coordinates = coordinates_at(stored.laplace)
        log.info(f"found a chain of {stored.steps} steps")
        chain, warnings = on_present_likelihood(replace(stored, identity=identity), coordinates)
    else:
        laplace = Laplace.at(problem.posterior, problem.peak.theta)
        coordinates = coordinates_at(laplace)
        chain = _new_chain(identity, laplace, coordinates, sampler.seed)
        warnings = []

    chain = run_chain(coordinates, chain, sampler, save)
    # Save once more, since a slower copy of this job may have saved over the last checkpoint.
    save(chain)
    return _FinishedRun(coordinates.posterior, chain, warnings)


def _new_chain(
    identity: dict[str, Any], laplace: Laplace, coordinates: Coordinates, seed: int
) -> Chain:
    """Return a chain of no steps, whose walkers are spread about the best fit.

    Parameters
    ----------
    identity : dict
        As `_identity` returns it. The chain keeps it, and takes the number of walkers from it.
    seed : int
        It sets the walkers' starting positions, and the random state from which they then move.
    """
    explored = coordinates.posterior
    names = list(compress(explored.space.names, explored.varying))
    walkers = identity["sampler"]["walkers"]
    return Chain(
        identity=identity,
        names=names,
        laplace=laplace,
        ensemble=start_ensemble(coordinates, walkers, seed),
        samples=np.zeros((0, walkers, len(names))),
        log_prob=np.zeros((0, walkers)),
        accepted=np.zeros(walkers),
    )


def _whole_vectors(kept: Floats, varying: np.ndarray, best_fit: Floats) -> Floats:
    """Return (steps × walkers, P) vectors, from a (steps, walkers, D) chain of those that vary.

    `varying` marks those D among all P parameters. The others take their values in `best_fit`.
    """
    n_steps, n_walkers, _ = kept.shape
    samples = np.tile(best_fit, (n_steps * n_walkers, 1))
    samples[:, varying] = kept.reshape(len(samples), -1)
    return samples


def _fill_modes(posterior: MarginalPosterior, samples: Floats, seed: int) -> None:
    """Write draws of the modes that were integrated out into the last columns of `samples`.

    They are drawn for only some of the samples, and repeated to fill the rest. So they have the
    right distribution, but do not belong with the other parameters in their rows.
    """
    rng = np.random.default_rng(seed)
    rows = rng.integers(len(samples), size=_MODE_DRAWS)
    batches = np.array_split(posterior.from_reported(samples[rows]), _MODE_BATCHES)
    drawn = np.vstack([posterior.with_drawn_modes(batch, rng) for batch in batches])
    modes = slice(posterior.space.first_mode, None)
    samples[:, modes] = np.resize(drawn[:, modes], samples[:, modes].shape)


def _more_steps(diagnostics: Diagnostics, steps: int, sampler: SamplerSettings) -> int:
    """Return roughly how many steps a chain of this total still needs; 0 if it has converged."""
    if diagnostics.converged:
        return 0
    shortfall = total_that_keeps(sampler, diagnostics.steps_needed) - steps
    return _ADVISED_STEPS_UNIT * max(1, math.ceil(shortfall / _ADVISED_STEPS_UNIT))


def _unused_length_warnings(sampler: SamplerSettings, steps: int) -> list[Notice]:
    """Return warnings if `sampler.steps` or `sampler.max_steps` did not set the chain's length."""
    if sampler.steps is None:
        return []
    warnings = []
    if steps > sampler.steps:
        message = f"the stored chain already has {steps} steps, and all are used"
        warnings.append(Notice(Code.NO_EFFECT, message))
    if sampler.max_steps != SamplerSettings().max_steps:
        why = "`sampler.steps` sets the length of the chain; remove one of the two"
        warnings.append(no_effect("sampler.max_steps", why))
    return warnings
