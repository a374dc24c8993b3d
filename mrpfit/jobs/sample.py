"""`mrpfit sample`: the posterior, by MCMC."""

import math
import os
from collections.abc import Mapping
from itertools import compress
from typing import Any

import numpy as np

from mrpfit.config.fit import FitConfig
from mrpfit.config.load import Source, load
from mrpfit.engine.arrays import Floats
from mrpfit.engine.convergence import Diagnostics
from mrpfit.engine.coordinates import Coordinates
from mrpfit.engine.posterior import Posterior
from mrpfit.engine.uncertainty import Laplace
from mrpfit.engine.walkers import start_ensemble
from mrpfit.errors import InputError
from mrpfit.jobs.checkpoints import CHAIN_NAME, Checkpoints, identity_of
from mrpfit.jobs.debiased import write_debiased
from mrpfit.jobs.estimates import ChainEstimate, describe_parameters, model_band
from mrpfit.jobs.priors import model_of
from mrpfit.jobs.problem import Problem, check_problem, make_problem
from mrpfit.jobs.readers import Readers
from mrpfit.jobs.result import Result, deliver, log, make_summary
from mrpfit.jobs.sampling import burn_in, run_chain
from mrpfit.jobs.verdict import judge_chain
from mrpfit.outputs.chain_file import Chain, getdist_files
from mrpfit.outputs.chain_plots import plot_corner, plot_traces
from mrpfit.outputs.figures import plot_names
from mrpfit.outputs.fit_plot import plot_mass_function
from mrpfit.outputs.text import fit_table

DEFAULT_WALKERS = 50
_MOST_STORED_VALUES = 2e8


def sample(
    config: Source,
    *,
    output: str | os.PathLike[str] | None = None,
    overrides: Mapping[str, Any] | None = None,
    plots: bool = True,
    workers: int | Readers | None = None,
    force: bool = False,
) -> Result:
    """Sample the posterior of a config or a bare catalogue; the arguments are those of `fit`.

    A chain in the output folder is resumed. If it belongs to other data, priors or sampler
    settings, that is an InputError, unless `force` starts afresh.
    """
    settings = load(FitConfig, config, overrides, output)
    walkers = _walkers(settings)
    problem = make_problem(settings, workers)
    chain = _chain(problem, walkers, force=force)
    posterior, units, sampler = problem.posterior, problem.config.working_units, settings.sampler

    burn = burn_in(sampler, chain.steps)
    kept = chain.samples[burn:]
    best = posterior.reported(chain.laplace.theta)
    samples = np.tile(best, (kept.shape[0] * walkers, 1))
    samples[:, posterior.varying] = kept.reshape(len(samples), -1)
    estimate, diagnostics = ChainEstimate(samples, best), Diagnostics.of(kept)
    more = _more_steps(diagnostics, chain.steps, sampler.burn)
    status, unconstrained, doubts = judge_chain(posterior, samples, diagnostics, chain.steps, more)
    if sampler.steps is not None and chain.steps > sampler.steps:
        doubts.append(f"the stored chain already has {chain.steps} steps, and all are used")

    comparisons = problem.compare(chain.laplace.theta)
    entries, misfit = problem.describe(comparisons)
    body = {
        "n_halos": problem.n_halos,
        **describe_parameters(posterior, estimate),
        "unconstrained": unconstrained,
        "best_fit": dict(zip(posterior.names, best, strict=True)),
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
        **entries,
    }
    warnings = [*problem.warnings, *misfit, *doubts]
    summary = make_summary("sample", body, units=units, warnings=warnings, status=status)

    def files() -> dict[str, bytes]:
        made = _getdist(posterior, samples, chain.log_prob[burn:].ravel())
        if plots:
            note = "" if status == "ok" else status.replace("_", " ")
            labels = [each.label for each in posterior.parameters if each.name in chain.names]
            band = model_band(posterior.reported_form, estimate, comparisons, shaded=True)
            series = [comparison.series for comparison in comparisons]
            made |= plot_mass_function("posterior", series, band, per_h=units.per_h, note=note)
            made |= plot_corner(samples[:, posterior.varying], labels, note)
            made |= plot_traces(chain.samples, labels, burn)
        return made

    outdated = plot_names(["posterior", "corner", "traces"]) + write_debiased(
        problem, chain.laplace.theta
    )
    return deliver(problem.config, summary, fit_table(summary), files, outdated=outdated)


def check_sample(config: FitConfig) -> None:
    _walkers(config)
    check_problem(config)


def _walkers(config: FitConfig) -> int:
    sampler = config.sampler
    dimensions = sum(not prior.fixed for prior in model_of(config.model, config.working_units)[1])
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


def _chain(problem: Problem, walkers: int, *, force: bool) -> Chain:
    posterior, config = problem.posterior, problem.config
    identity = identity_of(problem, walkers)
    store = Checkpoints(config.output / CHAIN_NAME, identity) if config.output else None
    chain = store.resume(problem, force=force) if store else None
    laplace = chain.laplace if chain else Laplace.at(posterior, problem.peak.theta)
    coordinates = Coordinates.around(posterior, problem.guide, laplace)
    if chain:
        log.info(f"found a chain of {chain.steps} steps")
    else:
        names = list(compress(posterior.names, posterior.varying))
        ensemble = start_ensemble(coordinates, walkers, config.sampler.seed)
        samples = np.zeros((0, walkers, len(names)))
        chain = Chain(
            identity, names, laplace, ensemble, samples, samples[..., 0], np.zeros(walkers)
        )
    chain = run_chain(coordinates, chain, config.sampler, store.save if store else lambda _: None)
    if store:
        # A slower run of the same job may have saved over the last checkpoint.
        store.save(chain)
    return chain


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
