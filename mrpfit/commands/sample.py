"""`mrpfit sample`: the posterior, by MCMC."""

import math
import os
from collections.abc import Mapping
from itertools import compress
from typing import Any

import numpy as np

from mrpfit.analysis.fit_result import report
from mrpfit.analysis.priors import model_of
from mrpfit.analysis.problem import Prepared, Problem, check_problem, make_problem
from mrpfit.analysis.run_walkers import burn_in, run_chain
from mrpfit.analysis.verdict import judge_chain
from mrpfit.config.fit import FitConfig
from mrpfit.config.load import Source, load
from mrpfit.datasets.reading.workers import Readers
from mrpfit.engine.inference.convergence import Diagnostics
from mrpfit.engine.inference.coordinates import Coordinates
from mrpfit.engine.inference.estimates import ChainEstimate
from mrpfit.engine.inference.uncertainty import Laplace
from mrpfit.engine.inference.walkers import start_ensemble
from mrpfit.engine.likelihood.marginal import MarginalPosterior
from mrpfit.engine.likelihood.posterior import Posterior
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.errors import InputError
from mrpfit.outputs.checkpoints import Checkpoints, identity_of
from mrpfit.outputs.folder import ResultsFolder
from mrpfit.outputs.plots.chain import plot_corner, plot_traces
from mrpfit.outputs.result import Result
from mrpfit.progress import log
from mrpfit.stored.chain_file import Chain, getdist_files
from mrpfit.stored.ownership import CHAIN_NAME

DEFAULT_WALKERS = 50
_MOST_STORED_VALUES = 2e8
_FLUCTUATION_DRAWS = 2000


def sample(
    config: Source,
    *,
    output: str | os.PathLike[str] | None = None,
    overrides: Mapping[str, Any] | None = None,
    plots: bool = True,
    workers: int | Readers | None = None,
    force: bool = False,
    overwrite: bool = False,
) -> Result:
    """Sample the posterior of a config or a bare catalogue; the arguments are those of `fit`.

    A chain in the output folder is resumed. If it belongs to other data, priors or sampler
    settings, that is an InputError, unless `force` starts afresh.
    """
    settings = load(FitConfig, config, overrides, output)
    prepared = check_sample(settings, plots=plots, overwrite=overwrite)
    problem = make_problem(prepared, workers)
    posterior, chain = _chain(problem, prepared.folder, force=force)
    sampler, walkers = settings.sampler, len(chain.accepted)

    burn, best = burn_in(sampler, chain.steps), posterior.reported(chain.laplace.theta)
    kept = chain.samples[burn:]
    samples = np.tile(best, (kept.shape[0] * walkers, 1))
    samples[:, posterior.varying] = kept.reshape(len(samples), -1)
    diagnostics = Diagnostics.of(kept)
    more = _more_steps(diagnostics, chain.steps, sampler.burn)
    verdict = judge_chain(posterior, samples, diagnostics, chain.steps, more)
    if sampler.steps is not None and chain.steps > sampler.steps:
        verdict.warnings.append(
            f"the stored chain already has {chain.steps} steps, and all are used"
        )
    entries = {
        "best_fit": dict(zip(posterior.names, best[: posterior.n_named], strict=False)),
        "diagnostics": {
            "converged": diagnostics.converged,
            "walkers": walkers,
            "steps": chain.steps,
            "burn": burn,
            "seed": sampler.seed,
            "more_steps_needed": more,
            "acceptance": chain.accepted.mean() / chain.steps,
            **{
                key: dict(zip(chain.names, getattr(diagnostics, key), strict=True))
                for key in ("r_hat", "autocorrelation_time", "effective_samples")
            },
        },
    }
    files = _getdist(posterior, samples, chain.log_prob[burn:].ravel()) if settings.output else {}
    if plots and settings.output:
        shown = np.flatnonzero(posterior.varying[: posterior.n_named])
        labels = [posterior.parameters[index].label for index in shown]
        files |= plot_corner(samples[:, shown], labels, verdict.note)
        files |= plot_traces(chain.samples[..., : len(shown)], labels, burn)
    if isinstance(posterior, MarginalPosterior):
        _fill_modes(posterior, samples, sampler.seed)
    estimate = ChainEstimate(samples, best)
    return report(
        "sample",
        prepared.folder,
        problem,
        chain.laplace,
        estimate,
        verdict,
        plots=plots,
        entries=entries,
        files=files,
    )


def check_sample(config: FitConfig, *, plots: bool, overwrite: bool) -> Prepared:
    _walkers(config)
    return check_problem(config, "sample", plots=plots, overwrite=overwrite)


def _walkers(config: FitConfig, dimensions: int | None = None) -> int:
    """Until the data are read, `dimensions` is only that of the form."""
    sampler = config.sampler
    if dimensions is None:
        dimensions = sum(
            not prior.fixed for prior in model_of(config.model, config.working_units)[1]
        )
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


def _chain(
    problem: Problem, folder: ResultsFolder | None, *, force: bool
) -> tuple[Posterior, Chain]:
    """The posterior that the walkers explore, and their finished chain."""
    full, config = problem.posterior, problem.config
    marginal = full.n_named < len(full.priors) and not config.sampler.hierarchical

    def coordinates_at(laplace: Laplace) -> Coordinates:
        explored = MarginalPosterior.of(full, laplace.theta) if marginal else full
        return Coordinates.around(explored, problem.guide, laplace)

    walkers = _walkers(config, int(full.free[: full.n_named if marginal else None].sum()))
    identity = identity_of(problem, walkers)
    store = None
    if folder:
        folder.reserve(config.model_dump())
        store = Checkpoints(folder.path / CHAIN_NAME, identity)
    chain = store.resume(coordinates_at, force=force) if store else None
    laplace = chain.laplace if chain else Laplace.at(full, problem.peak.theta)
    coordinates = coordinates_at(laplace)
    if chain:
        log.info(f"found a chain of {chain.steps} steps")
    else:
        names = list(compress(full.names, coordinates.posterior.varying))
        ensemble = start_ensemble(coordinates, walkers, config.sampler.seed)
        samples = np.zeros((0, walkers, len(names)))
        chain = Chain(
            identity, names, laplace, ensemble, samples, samples[..., 0], np.zeros(walkers)
        )
    chain = run_chain(coordinates, chain, config.sampler, store.save if store else lambda _: None)
    if store:
        # A slower run of the same job may have saved over the last checkpoint.
        store.save(chain)
    return coordinates.posterior, chain


def _fill_modes(posterior: MarginalPosterior, samples: Floats, seed: int) -> None:
    """Draw the fluctuations for some of the samples, and repeat those to fill the rest."""
    rng, named = np.random.default_rng(seed), posterior.n_named
    chosen = posterior.stating(samples[rng.integers(len(samples), size=_FLUCTUATION_DRAWS)])
    modes = np.vstack([posterior.completed(part, rng) for part in np.array_split(chosen, 20)])
    samples[:, named:] = np.resize(modes[:, named:], samples[:, named:].shape)


def _more_steps(diagnostics: Diagnostics, steps: int, burn: int | None) -> int:
    if diagnostics.converged:
        return 0
    needed = diagnostics.steps_needed
    total = needed * 4 / 3 if burn is None else needed + burn
    return max(100, 100 * math.ceil((total - steps) / 100))


def _getdist(posterior: Posterior, samples: Floats, log_prob: Floats) -> dict[str, bytes]:
    form = posterior.form
    free = np.flatnonzero(posterior.varying).tolist()
    columns = {posterior.names[index]: samples[:, index] for index in free}
    ranges = {
        name: (float(prior.low), float(prior.high))
        for name, prior in zip(posterior.names, posterior.priors, strict=True)
        if not prior.fixed
    }
    derived = form.derive(samples[:, : len(form.parameters)]).T
    for name, values in zip(form.derived, derived, strict=True):
        if np.isfinite(values).all():
            columns[name] = values
    labels = {each.name: each.label for each in posterior.parameters} | dict(form.derived)
    return getdist_files(columns, log_prob, labels, ranges)
