"""The likelihood of the data that a model expects (§3.2): its curvature is a forecast."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mrpfit.engine.digest.pair_digest import Cloud
from mrpfit.engine.likelihood.catalog_terms import exact_exposure
from mrpfit.engine.likelihood.terms import ExactTerm, ScatteredTerm, Term
from mrpfit.engine.models.model import LnDensity
from mrpfit.engine.numerics.arrays import Floats, densities, weighted_gram
from mrpfit.engine.numerics.block_rows import BlockRows
from mrpfit.engine.numerics.failures import EngineError, Fault
from mrpfit.engine.numerics.quadrature import Panels, even_edges, mass_panels
from mrpfit.engine.observation.kernel import Kernel, scatter_reach
from mrpfit.engine.observation.observation import Observation
from mrpfit.engine.observation.population import NEGLIGIBLE, Population
from mrpfit.engine.observation.scatter import MassErrors, Scatter, stretch_range

_LEAST_SHARE = 1e-15
_DIFFERENCE = 1e-3


@dataclass(frozen=True)
class Expectation:
    """With errors, `nodes` are the expected counts on a quadrature over the observables."""

    n_halos: float
    term: Term
    nodes: Cloud | None = None


def fisher_matrix(
    nodes: Cloud, theta: Floats, model: Callable[[Floats], tuple[LnDensity, Observation]]
) -> Floats:
    """Σ n ∂ln n ∂ln n by central differences, for an observation that itself depends on θ."""

    def log_counts(at: Floats) -> Floats:
        ln_density, observation = model(at)
        assert observation.scatter
        kernel = Kernel.covering(observation, observation.scatter, nodes.log_mass, nodes.covariate)
        rows, scales = kernel.rows(nodes.log_mass, nodes.covariate)
        return scales + np.log(np.maximum(rows @ densities(ln_density(kernel.points)), 1e-300))

    steps = _DIFFERENCE * np.eye(len(theta))
    scores = np.array([log_counts(theta + step) - log_counts(theta - step) for step in steps]).T
    return weighted_gram(scores / (2 * _DIFFERENCE), nodes.weights)


def expect(ln_density: LnDensity, observation: Observation) -> Expectation:
    """The data that an observation expects, for a forecast.

    Parameters
    ----------
    ln_density : callable
        log10 masses to ln dn/dlog10 M, per unit of the observation's volume.
    observation : Observation

    Returns
    -------
    Expectation
        The mean count, and a term whose curvature is minus the Fisher matrix.
    """
    population = Population.of(ln_density, observation)
    if isinstance(errors := observation.scatter, MassErrors) and errors.follows_true_mass:
        observation = replace(observation, scatter=errors.as_mixture())
    if observation.scatter:
        return _expect_scattered(ln_density, observation, observation.scatter, population)
    panels = mass_panels(population.low, population.high, observation.log_mmax)
    points, exposure = exact_exposure(observation, panels.split_at(observation.model_breaks))
    counts = exposure * np.exp(ln_density(points))
    return Expectation(counts.sum(), ExactTerm(points, counts, exposure))


def _expect_scattered(
    ln_density: LnDensity, observation: Observation, scatter: Scatter, population: Population
) -> Expectation:
    error_proxies, shares = scatter.classes()
    grid = even_edges(population.low, population.high, 0.02)
    chances = scatter.log_chance(error_proxies[:, None], grid) - scatter.log_detected(grid)
    logs = np.broadcast_to(
        population.log_intensity(grid) + chances, (len(error_proxies), len(grid))
    )
    parts = [
        _observed_nodes(observation, scatter, error_proxy, share, grid[held])
        for error_proxy, share, held in zip(
            error_proxies, shares, logs > logs.max() - NEGLIGIBLE, strict=True
        )
        if held.any()
    ]
    nodes = Cloud.joined(parts)
    if not len(nodes.weights):
        raise EngineError("the model expects no haloes within the limits", Fault.NO_HALOS)
    # Far above the heaviest true mass there is nothing to resolve.
    observed = np.minimum(nodes.log_mass, population.high)
    kernel = Kernel.covering(observation, scatter, observed, error_proxies)
    rows, scales = kernel.rows(nodes.log_mass, nodes.covariate)
    density = densities(ln_density(kernel.points))
    counts = nodes.weights * np.exp(scales) * (rows @ density)
    exposures = np.array([kernel.exposure(error_proxy) for error_proxy in error_proxies])
    class_counts = shares * (exposures @ density)
    if scatter.modelled:
        exposures, class_counts = shares[None] @ exposures, class_counts.sum(keepdims=True)
    held = counts > _LEAST_SHARE * counts.sum()
    term = ScatteredTerm(
        kernel.points,
        BlockRows.of([(0, rows[held])], len(density)),
        counts[held],
        exposures,
        class_counts,
    )
    return Expectation(class_counts.sum(), term, replace(nodes, weights=counts)[held])


def _observed_nodes(
    observation: Observation,
    scatter: Scatter,
    error_proxy: float,
    share: float,
    true_masses: Floats,
) -> Cloud:
    sigma = float(scatter.sigma(np.array(error_proxy)))
    least, most = sigma * stretch_range(scatter)
    reach = 0.8 * scatter_reach(scatter, most)
    low = max(observation.lightest_observed, true_masses[0] - 0.02 - reach)
    high = min(observation.log_mmax, true_masses[-1] + reach)
    if low >= high:
        return Cloud(*np.zeros((3, 0)))
    panels = Panels(even_edges(low, high, max(0.5, 2 * least)), order=10)
    observed, weights = panels.rule([*observation.selection.breaks, *observation.model_breaks])
    weights = share * weights * np.exp(observation.log_accepted(observed))
    return Cloud(observed, np.full(len(observed), error_proxy), weights)
