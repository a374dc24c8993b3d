"""The summary of `fit` and `sample`: a view of a `FitResult`, and of any chain."""

from dataclasses import asdict
from typing import Any

from mrpfit.analysis.fit_result import FitResult, TolerantFit
from mrpfit.analysis.parameters.measurements import (
    Measurements,
    describe_reparameterisations,
    entries_of,
)
from mrpfit.analysis.problem import by_section
from mrpfit.analysis.sampling import SampleResult


def fit_entries(fit: FitResult, chain: SampleResult | None) -> dict[str, Any]:
    """Return the summary's own entries."""
    problem = fit.problem
    earlier_data = problem.earlier.data if problem.earlier else None
    goodness = asdict(fit.goodness)
    del goodness["excess"]
    return {
        "n_halos": sum(dataset.n_halos for dataset in problem.datasets),
        **_parameter_entries(fit.measurements),
        **describe_reparameterisations(problem.posterior.model, fit.estimate),
        **_further_entries(fit.measurements),
        "unconstrained": fit.verdict.unconstrained,
        **(_chain_entries(chain) if chain else {}),
        "resampling": {name: vars(found) for name, found in fit.resampling.items()},
        "log_likelihood": fit.log_likelihood,
        "model_comparison": asdict(fit.criteria),
        "goodness_of_fit": goodness,
        "tolerant_fit": _tolerant_entry(fit.tolerant_fit) if fit.tolerant_fit else None,
        "method": problem.config.method,
        "model": problem.describe_model(),
        "earlier_data": earlier_data.entry() if earlier_data else None,
        **by_section(problem.datasets, [comparison.entry for comparison in fit.comparisons]),
    }


def _parameter_entries(measurements: Measurements) -> dict[str, Any]:
    return measurements.reported.entries() | {"derived": entries_of(measurements.derived)}


def _further_entries(measurements: Measurements) -> dict[str, Any]:
    """Return the entries that only a skewed or an evolving fit has."""
    entries: dict[str, Any] = {}
    if measurements.boundary is not None:
        entries["likelihood_boundary"] = measurements.boundary
    if epochs := measurements.at_redshift:
        entries["at_redshift"] = [{"z": z} | found.entries() for z, found in epochs.items()]
    return entries


def _tolerant_entry(tolerant: TolerantFit) -> dict[str, Any]:
    head = {"tolerance": tolerant.tolerance, "recommended": tolerant.recommended}
    return head | _parameter_entries(tolerant.measurements)


def _chain_entries(result: SampleResult) -> dict[str, Any]:
    chain, diagnostics, fit = result.chain, result.diagnostics, result.fit
    space, peak = result.explored.space, fit.laplace
    if result.explored.model.restated:
        peak = peak.mapped(result.explored.reported)
    size = space.n_reported
    by_parameter = {
        key: dict(zip(chain.names, getattr(diagnostics, key), strict=True))
        for key in ("r_hat", "autocorrelation_time", "effective_samples")
    }
    return {
        "best_fit": space.named(fit.estimate.centre),
        "best_fit_covariance": peak.covariance[:size, :size] if peak.peaked else None,
        "diagnostics": {
            "converged": diagnostics.converged,
            "walkers": len(chain.accepted),
            "steps": chain.steps,
            "burn": result.burn,
            "seed": fit.problem.config.sampler.seed,
            "more_steps_needed": result.more_steps,
            "acceptance": chain.accepted.mean() / chain.steps,
            **by_parameter,
        },
    }
