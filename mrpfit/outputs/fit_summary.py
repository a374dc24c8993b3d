"""The summary of `fit` and `sample`: a view of a `FitResult`, and of any chain.

docs/outputs.md says what each key means. The keys are written in the order in which they are here.
"""

from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from mrpfit.analysis.fit_result import FitResult, TolerantFit
from mrpfit.analysis.parameters.measurements import (
    Measurements,
    as_reported,
    describe_reparameterisations,
    entries_of,
)
from mrpfit.analysis.problem import by_section
from mrpfit.engine.numerics.arrays import Floats

if TYPE_CHECKING:
    from mrpfit.analysis.sampling import SampleResult


def fit_entries(fit: FitResult, sampling: "SampleResult | None") -> dict[str, Any]:
    """Return the entries of the summary, but for those that every command's has.

    `sampling` holds the chain of `sample`, and is None for `fit`.
    """
    problem = fit.problem
    earlier_data = problem.earlier.data if problem.earlier else None
    goodness = asdict(fit.goodness)
    del goodness["excess"]  # The rms residual beyond noise serves only to judge the fit.
    dataset_entries = [comparison.entry for comparison in fit.comparisons]
    return {
        "n_halos": sum(dataset.n_halos for dataset in problem.datasets),
        **_parameter_entries(fit.measurements),
        **describe_reparameterisations(problem.posterior.model, fit.estimate),
        **_optional_entries(fit.measurements),
        "unconstrained": fit.verdict.unconstrained,
        **(_chain_entries(sampling) if sampling else {}),
        "resampling": {method: vars(outcome) for method, outcome in fit.resampling.items()},
        "log_likelihood": fit.ln_likelihood,
        "model_comparison": asdict(fit.criteria),
        "goodness_of_fit": goodness,
        "tolerant_fit": _tolerant_entry(fit.tolerant_fit) if fit.tolerant_fit else None,
        "method": problem.config.method,
        "model": problem.describe_model(),
        "earlier_data": earlier_data.entry() if earlier_data else None,
        # These are the two lists `catalogs` and `curves`.
        **by_section(problem.datasets, dataset_entries),
    }


def _parameter_entries(measurements: Measurements) -> dict[str, Any]:
    """Return `parameters`, `covariance` and `derived`."""
    return measurements.reported.entries() | {"derived": entries_of(measurements.derived)}


def _optional_entries(measurements: Measurements) -> dict[str, Any]:
    """Return `likelihood_boundary` if the likelihood is skewed, and `at_redshift` under evolution.

    The boundary is rows of parameters at which ln posterior has fallen by ½ from its peak.
    """
    entries: dict[str, Any] = {}
    if measurements.boundary is not None:
        entries["likelihood_boundary"] = measurements.boundary
    if measurements.at_redshift:
        entries["at_redshift"] = [
            {"z": z} | parameters.entries() for z, parameters in measurements.at_redshift.items()
        ]
    return entries


def _tolerant_entry(tolerant: TolerantFit) -> dict[str, Any]:
    """Return the entry of the second fit, which lets the data deviate a little from the form."""
    return {
        "tolerance": tolerant.tolerance,
        "recommended": tolerant.recommended,
        **_parameter_entries(tolerant.measurements),
    }


def _chain_entries(sampling: "SampleResult") -> dict[str, Any]:
    """Return the entries that only `sample` has."""
    # `explored` is the posterior in which the walkers moved.
    return {
        "best_fit": sampling.explored.space.named(sampling.fit.estimate.centre),
        "best_fit_covariance": _best_fit_covariance(sampling),
        "diagnostics": _diagnostics_entry(sampling),
    }


def _best_fit_covariance(sampling: "SampleResult") -> Floats | None:
    """Return the covariance of the reported parameters, from the curvature at the best fit.

    It is None if the posterior has no peak there.
    """
    posterior = sampling.explored
    laplace = as_reported(posterior, sampling.fit.laplace)
    if not laplace.peaked:
        return None
    n_reported = posterior.space.n_reported
    return laplace.covariance[:n_reported, :n_reported]


def _diagnostics_entry(sampling: "SampleResult") -> dict[str, Any]:
    """Return how the chain was run, and how well it has converged."""
    chain = sampling.chain
    diagnostics = sampling.diagnostics

    def by_parameter(values: Floats) -> dict[str, float]:
        return dict(zip(chain.names, values, strict=True))

    return {
        "converged": diagnostics.converged,
        "walkers": len(chain.accepted),
        "steps": chain.steps,
        "burn": sampling.burn,
        "seed": sampling.fit.problem.config.sampler.seed,
        "more_steps_needed": sampling.more_steps,
        "acceptance": chain.accepted.mean() / chain.steps,
        "r_hat": by_parameter(diagnostics.r_hat),
        "autocorrelation_time": by_parameter(diagnostics.autocorrelation_time),
        "effective_samples": by_parameter(diagnostics.effective_samples),
    }
