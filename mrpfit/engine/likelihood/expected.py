"""The likelihood of the data that a model expects (§3.2): its curvature is a forecast."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mrpfit.engine.digest.pair_digest import Cloud
from mrpfit.engine.likelihood.catalog_terms import LogDensity, exact_exposure
from mrpfit.engine.likelihood.terms import ExactTerm, ScatteredTerm, Term, densities, weighted_gram
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.numerics.quadrature import Panels, even_edges, mass_panels
from mrpfit.engine.observation.kernel import Kernel, scatter_reach
from mrpfit.engine.observation.observation import Observation
from mrpfit.engine.observation.scatter import Scatter
from mrpfit.errors import InputError

_LIGHTEST_SCANNED, _HEAVIEST_SCANNED = -10.0, 30.0
# In e-folds below the peak: where no halo will be drawn, and where a count has converged.
_NEGLIGIBLE, _CONVERGED = 45.0, 16.0
_LEAST_SHARE = 1e-15
_DIFFERENCE = 1e-3


def occupied_range(log_intensity: LogDensity, low: float, high: float) -> tuple[float, float]:
    """The part of [low, high] outside which an intensity is negligible."""
    start = max(low, _LIGHTEST_SCANNED)
    grid = even_edges(start, max(min(high, _HEAVIEST_SCANNED), start + 1e-9), 0.01)
    with np.errstate(all="ignore"):
        values = log_intensity(grid)
    peak = values.max()
    if not np.isfinite(peak) or peak < -150 or low >= high:
        raise InputError("the model expects no haloes within the limits; check `log_mmin`")
    if low < grid[0] and values[0] > peak - _CONVERGED:
        raise InputError("the expected number of haloes diverges at low mass; set `log_mmin`")
    if high > grid[-1] and values[-1] > peak - _CONVERGED:
        raise InputError("the expected number of haloes diverges at high mass; set `log_mmax`")
    kept = np.flatnonzero(values > peak - _NEGLIGIBLE)
    return float(grid[max(kept[0] - 1, 0)]), float(grid[min(kept[-1] + 1, len(grid) - 1)])


@dataclass(frozen=True)
class Population:
    """The haloes that an observation may see, before errors: ln(number per dex of true mass)."""

    log_intensity: LogDensity
    low: float
    high: float

    @classmethod
    def of(cls, log_density: LogDensity, observation: Observation) -> "Population":
        scatter, selection = observation.scatter, observation.on_true

        def log_intensity(log_mass: Floats) -> Floats:
            detected = scatter.log_detected(log_mass) if scatter else 0
            selected = selection.log_fraction(log_mass) + np.log(observation.volume)
            return log_density(log_mass) + selected + detected

        low, high = observation.lightest_observed, observation.log_mmax
        if scatter:
            reach = scatter_reach(scatter, scatter.sigma_range[1])
            low, high = max(low - reach, selection.lightest, scatter.lightest), high + reach
        return cls(log_intensity, *occupied_range(log_intensity, low, high))

    @property
    def bulk(self) -> tuple[float, float]:
        """The range beyond which hardly one halo is expected."""
        grid = even_edges(self.low, self.high, 0.02)
        logs = self.log_intensity(grid)
        held = grid[logs > min(-3, logs.max() - 1)]
        return float(held[0]), float(max(held[-1], held[0] + 0.1))


@dataclass(frozen=True)
class Expectation:
    """With errors, `nodes` are the expected counts on a quadrature over the observables."""

    n_halos: float
    term: Term
    nodes: Cloud | None = None


def fisher_matrix(
    nodes: Cloud, theta: Floats, model: Callable[[Floats], tuple[LogDensity, Observation]]
) -> Floats:
    """Σ n ∂ln n ∂ln n by central differences, for an observation that itself depends on θ."""

    def log_counts(at: Floats) -> Floats:
        log_density, observation = model(at)
        assert observation.scatter
        kernel = Kernel.covering(observation, observation.scatter, nodes.log_mass, nodes.second)
        rows, scales = kernel.rows(nodes.log_mass, nodes.second)
        return scales + np.log(np.maximum(rows @ densities(log_density(kernel.points)), 1e-300))

    steps = _DIFFERENCE * np.eye(len(theta))
    scores = np.array([log_counts(theta + step) - log_counts(theta - step) for step in steps]).T
    return weighted_gram(scores / (2 * _DIFFERENCE), nodes.weights)


def expect(log_density: LogDensity, observation: Observation) -> Expectation:
    population = Population.of(log_density, observation)
    if observation.scatter:
        return _expect_scattered(log_density, observation, observation.scatter, population)
    panels = mass_panels(population.low, population.high, observation.log_mmax)
    points, exposure = exact_exposure(observation, panels)
    counts = exposure * np.exp(log_density(points))
    return Expectation(counts.sum(), ExactTerm(points, counts, exposure))


def _expect_scattered(
    log_density: LogDensity, observation: Observation, scatter: Scatter, population: Population
) -> Expectation:
    traits, shares = scatter.classes()
    grid = even_edges(population.low, population.high, 0.02)
    chances = scatter.log_chance(traits[:, None], grid) - scatter.log_detected(grid)
    logs = np.broadcast_to(population.log_intensity(grid) + chances, (len(traits), len(grid)))
    parts = [
        _observed_nodes(observation, scatter, trait, share, grid[held])
        for trait, share, held in zip(traits, shares, logs > logs.max() - _NEGLIGIBLE, strict=True)
        if held.any()
    ]
    nodes = Cloud.joined(parts)
    if not len(nodes.weights):
        raise InputError("the model expects no haloes within the limits; check `log_mmin`")
    # Far above the heaviest true mass there is nothing to resolve.
    observed = np.minimum(nodes.log_mass, population.high)
    kernel = Kernel.covering(observation, scatter, observed, traits)
    rows, scales = kernel.rows(nodes.log_mass, nodes.second)
    density = densities(log_density(kernel.points))
    counts = nodes.weights * np.exp(scales) * (rows @ density)
    exposures = np.array([kernel.exposure(trait) for trait in traits])
    class_counts = shares * (exposures @ density)
    if scatter.modelled:
        exposures, class_counts = shares[None] @ exposures, class_counts.sum(keepdims=True)
    held = counts > _LEAST_SHARE * counts.sum()
    term = ScatteredTerm(kernel.points, rows[held], counts[held], exposures, class_counts)
    return Expectation(class_counts.sum(), term, replace(nodes, weights=counts)[held])


def _observed_nodes(
    observation: Observation, scatter: Scatter, trait: float, share: float, true_masses: Floats
) -> Cloud:
    sigma = float(scatter.sigma(np.array(trait)))
    reach = 0.8 * scatter_reach(scatter, sigma)
    low = max(observation.lightest_observed, true_masses[0] - 0.02 - reach)
    high = min(observation.log_mmax, true_masses[-1] + reach)
    if low >= high:
        return Cloud(*np.zeros((3, 0)))
    panels = Panels(even_edges(low, high, max(0.5, 2 * sigma)), order=10)
    observed, weights = panels.rule(observation.selection.breaks)
    weights = share * weights * np.exp(observation.log_accepted(observed))
    return Cloud(observed, np.full(len(observed), trait), weights)
