"""The posterior by MCMC: starting or resuming a chain, and what it then shows."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, Protocol

import numpy as np

from mrpfit.analysis.fit_result import FitResult, assess
from mrpfit.analysis.parameters.priors import model_of
from mrpfit.analysis.problem import Problem, by_section
from mrpfit.analysis.run_walkers import burn_in, run_chain
from mrpfit.analysis.stored_chains import on_present_likelihood
from mrpfit.analysis.tolerance import with_config_tolerance
from mrpfit.analysis.verdict import differing_verdicts, judge_chain
from mrpfit.config.fit import FitConfig, SamplerSettings
from mrpfit.config.unused import no_effect
from mrpfit.engine.inference.chain import Chain
from mrpfit.engine.inference.convergence import Diagnostics
from mrpfit.engine.inference.coordinates import Coordinates
from mrpfit.engine.inference.estimates import ChainEstimate
from mrpfit.engine.inference.uncertainty import Laplace
from mrpfit.engine.inference.walkers import start_ensemble
from mrpfit.engine.likelihood.marginal import MarginalPosterior
from mrpfit.engine.likelihood.posterior import Posterior
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.errors import InputError
from mrpfit.notices import Code, Notice
from mrpfit.progress import log
from mrpfit.run_record import note_library
from mrpfit.stored.serialise import plain

DEFAULT_WALKERS = 50
_MOST_STORED_VALUES = 2e8
_FLUCTUATION_DRAWS = 2000


class ChainStore(Protocol):
    """Where a chain is kept between runs. `identity` says what is sampled, and how."""

    def resume(
        self, identity: dict[str, Any], coordinates_at: Callable[[Laplace], Coordinates]
    ) -> Chain | None: ...

    def has_chain(self) -> bool: ...

    def holds(self, identity: dict[str, Any]) -> bool: ...

    def save(self, chain: Chain) -> None: ...


@dataclass(frozen=True)
class SampleResult:
    """`samples` holds whole parameter vectors after the burn-in. `explored` is their posterior."""

    fit: FitResult
    chain: Chain
    explored: Posterior
    samples: Floats
    burn: int
    diagnostics: Diagnostics
    more_steps: int

    def by_name(self) -> dict[str, Floats]:
        """Return the samples of each parameter and derived quantity, without the fluctuations."""
        model, space = self.explored.model, self.explored.space
        columns = dict(zip(space.names[: space.first_mode], self.samples.T, strict=False))
        return columns | dict(
            zip(model.derived, model.derive(model.parameters_in(self.samples)).T, strict=True)
        )


def sample_posterior(problem: Problem, store: ChainStore | None) -> SampleResult:
    note_library("emcee")
    notes: list[Notice] = []
    if store:
        problem, notes = _as_begun(problem, store)
    posterior, chain, resumed_notes = _finished_chain(problem, store)
    notes += resumed_notes
    sampler = problem.config.sampler
    burn, best = burn_in(sampler, chain.steps), posterior.reported(chain.laplace.theta)
    kept = chain.samples[burn:]
    samples = np.tile(best, (kept[..., 0].size, 1))
    samples[:, posterior.varying] = kept.reshape(len(samples), -1)

    diagnostics = Diagnostics.of(kept)
    more = _more_steps(diagnostics, chain.steps, sampler.burn)
    verdict = judge_chain(posterior, samples, diagnostics, chain.steps, more)
    verdict.warnings.extend(notes + differing_verdicts(problem.posterior, chain.laplace, verdict))
    if sampler.steps is not None and chain.steps > sampler.steps:
        verdict.warnings.append(
            Notice(
                Code.NO_EFFECT,
                f"the stored chain already has {chain.steps} steps, and all are used",
            )
        )
    if sampler.steps is not None and sampler.max_steps != SamplerSettings().max_steps:
        why = "`sampler.steps` sets the length of the chain; remove one of the two"
        verdict.warnings.append(no_effect("sampler.max_steps", why))
    if isinstance(posterior, MarginalPosterior):
        _fill_modes(posterior, samples, sampler.seed)
    fit = assess(problem, chain.laplace, ChainEstimate(samples, best), verdict)
    return SampleResult(fit, chain, posterior, samples, burn, diagnostics, more)


def count_walkers(config: FitConfig, dimensions: int | None = None) -> int:
    """Until the data are read, `dimensions` is only that of the model."""
    sampler = config.sampler
    if dimensions is None:
        model = model_of(config.model, config.working_units)
        dimensions = sum(not each.prior.fixed for each in model.parameters)
    if not dimensions:
        raise InputError("model.fixed leaves no parameter to sample")
    walkers, least = sampler.walkers or max(DEFAULT_WALKERS, 4 * dimensions), max(2 * dimensions, 4)
    if walkers < least:
        raise InputError(f"sampler.walkers must be at least {least} for {dimensions} parameters")
    if walkers * dimensions * (sampler.steps or sampler.max_steps) > _MOST_STORED_VALUES:
        raise InputError(
            f"sampler: walkers x steps x parameters is over {_MOST_STORED_VALUES:g}, the limit "
            "for a chain; lower `steps`, `max_steps` or `walkers`"
        )
    return walkers


def _as_begun(problem: Problem, store: ChainStore) -> tuple[Problem, list[Notice]]:
    """Return the problem as an earlier release posed it, if that began the stored chain."""
    if not store.has_chain() or store.holds(_identity(problem)):
        return problem, []
    for ignored, earlier in _earlier_problems(problem):
        if earlier and store.holds(_identity(earlier)):
            message = (
                f"the stored chain was begun without allowing for {ignored}, and goes on as it "
                "was; use a new folder to allow for that"
            )
            return earlier, [Notice(Code.EARLIER_LIKELIHOOD, message)]
    return problem, []


def _earlier_problems(problem: Problem) -> Iterator[tuple[str, Problem | None]]:
    """Yield what each earlier release ignored and its problem, which is None if it is the same."""
    if with_normal_prior := problem.with_normal_prior():
        problem = with_config_tolerance(with_normal_prior)
        yield "the curved ridge or the redshift of `model.prior_from`", problem
    yield "errors that follow flux or distance", problem.ignoring_flux_and_distance()
    yield "a trend in the errors, rounded masses or the survey's shape", problem.uncorrected()


def _finished_chain(
    problem: Problem, store: ChainStore | None
) -> tuple[Posterior, Chain, list[Notice]]:
    """Return the posterior that the walkers explore, their chain, and warnings from resuming it."""
    full, sampler = problem.posterior, problem.config.sampler
    marginal = full.space.n_modes and not sampler.hierarchical

    def coordinates_at(laplace: Laplace) -> Coordinates:
        explored = MarginalPosterior.around(full, laplace.theta) if marginal else full
        return Coordinates.around(explored, problem.rough, laplace)

    identity = _identity(problem)
    walkers = identity["sampler"]["walkers"]
    chain = store.resume(identity, coordinates_at) if store else None
    laplace = chain.laplace if chain else Laplace.at(full, problem.peak.theta)
    coordinates = coordinates_at(laplace)
    warnings: list[Notice] = []
    if chain:
        log.info(f"found a chain of {chain.steps} steps")
        chain, warnings = on_present_likelihood(replace(chain, identity=identity), coordinates)
    else:
        names = list(compress(full.space.names, coordinates.posterior.varying))
        ensemble = start_ensemble(coordinates, walkers, sampler.seed)
        empty = np.zeros((0, walkers, len(names)))
        chain = Chain(identity, names, laplace, ensemble, empty, empty[..., 0], np.zeros(walkers))
    chain = run_chain(coordinates, chain, sampler, store.save if store else lambda _: None)
    if store:
        # A slower run of the same job may have saved over the last checkpoint.
        store.save(chain)
    return coordinates.posterior, chain, warnings


def _identity(problem: Problem) -> dict[str, Any]:
    """What must stay the same for a chain to go on. It holds no path."""
    config, datasets = problem.config, problem.datasets
    space = problem.posterior.space
    free = space.free if config.sampler.hierarchical else space.free[: space.first_mode]
    walkers = count_walkers(config, int(free.sum()))
    sampler = config.sampler.model_dump(include={"seed", "hierarchical"})
    return plain(
        {
            "units": config.units,
            "model": problem.describe_model(),
        }
        | by_section(datasets, [each.fingerprint() for each in datasets])
        | {"sampler": {"walkers": walkers} | sampler}
    )


def _fill_modes(posterior: MarginalPosterior, samples: Floats, seed: int) -> None:
    """Draw the fluctuations for some of the samples, and repeat those to fill the rest."""
    rng, first = np.random.default_rng(seed), posterior.space.first_mode
    chosen = posterior.from_reported(samples[rng.integers(len(samples), size=_FLUCTUATION_DRAWS)])
    modes = np.vstack(
        [posterior.with_drawn_modes(part, rng) for part in np.array_split(chosen, 20)]
    )
    samples[:, first:] = np.resize(modes[:, first:], samples[:, first:].shape)


def _more_steps(diagnostics: Diagnostics, steps: int, burn: int | None) -> int:
    if diagnostics.converged:
        return 0
    needed = diagnostics.steps_needed
    total = needed * 4 / 3 if burn is None else needed + burn
    return max(100, 100 * math.ceil((total - steps) / 100))
