"""The likelihood of the data that a model expects. Its curvature is a forecast.

Let n(x) be the density of haloes that the true model expects in the observables x. The sum over
haloes in ln L is replaced by an integral over n (Murray et al. 2018, §3.2; "Forecasts" in
docs/methods.md). For a model with the parameters θ, which expects the density n_θ, that gives

    ln L = ∫ n ln n_θ dx − ∫ n_θ dx.

At the truth, minus the Hessian of that ln L is the Fisher matrix,

    F = ∫ n (∂ln n/∂θ) (∂ln n/∂θ)ᵀ dx,

unless the haloes have a range of errors σ. Then ln L takes each halo's σ as given, as a fit does
(see `ScatteredTerm`). It learns nothing from how many have each σ, so its curvature may be below F.

The observables are log10 mass and, if there are errors, an *error proxy*, which sets a halo's
error: ln(σ + 0.01) for σ in dex, or ln of its number of members. The integral is a sum over
*nodes*, which are points in the observables. The nodes that have one error proxy make up a *class*.
Its weight is that of a quadrature over the proxies, so its share of the haloes of true log mass m
is that weight times P(proxy | m). P is 1 for errors σ, and the chance of N members for groups.
A halo is *detected* if the catalogue keeps its proxy: always for errors σ, and for a group if it
has enough members. P is not conditional on that.

With errors, a halo of true log mass m is observed at m′ with the density p(m′ | m, σ), and

    n(m′, proxy) = V ∫ f(m) φ(m) P(proxy | m) p(m′ | m, σ) dm,

where V is the volume, f is any selection on true mass, and φ = dn/dlog10 M. The *kernel* does that
integral as a sum over fixed true log masses, its *points*. For each node it gives a *row* of
weights and a scale, so that n = exp(ln_scale) · (row @ φ). The node's quadrature weight holds the
rest: its width in dex, the class's weight, and the chance that m′ is *accepted* by the mass limits
and any selection on m′. That weight times n is the node's expected count.

The *population* is the haloes that may be seen, before their errors. Its *intensity* is their
number per dex of true log mass, which is negligible outside its `low` and `high`. An *exposure* is
volume times selection times width in dex, at each of some true log masses. Its dot product with
dn/dlog10 M there is an expected count.

An observation's `model_breaks` are the log masses at which the model is not smooth, such as the
edges of a stepwise model's bins. Each quadrature has an edge there.

The working units are Msun/h and Mpc/h, or Msun and Mpc under `units: physical`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mrpfit.engine.digest.pair_digest import Cloud
from mrpfit.engine.likelihood.catalog_terms import class_exposures, exact_exposure
from mrpfit.engine.likelihood.terms import ExactTerm, ScatteredTerm, Term
from mrpfit.engine.models.model import LnDensity
from mrpfit.engine.numerics.arrays import Floats, exp_or_zero, weighted_gram
from mrpfit.engine.numerics.block_rows import BlockRows
from mrpfit.engine.numerics.failures import EngineError, Fault
from mrpfit.engine.numerics.quadrature import Panels, even_edges, mass_panels
from mrpfit.engine.observation.kernel import Kernel, scatter_reach
from mrpfit.engine.observation.observation import Observation
from mrpfit.engine.observation.population import NEGLIGIBLE_EFOLDS, Population
from mrpfit.engine.observation.scatter import MassErrors, Scatter, stretch_range

# A node is left out if it expects less than this share of the haloes.
_LEAST_SHARE = 1e-15
# The step in every parameter, for the central differences of the Fisher matrix.
_DIFFERENCE_STEP = 1e-3
# A density is taken as at least this, so that its logarithm is finite.
_LEAST_DENSITY = 1e-300
# The step in dex of the grid on which the true masses of each class of error are looked for.
_SCAN_STEP = 0.02
# Observed masses are followed over this share of the errors' range: to 8σ, if they are normal.
_SHARE_OF_REACH = 0.8
# A panel of observed mass spans at most this many dex, or twice the least error if that is more. It
# has this many points.
_OBSERVED_PANEL = 0.5
_OBSERVED_ORDER = 10


@dataclass(frozen=True)
class Expectation:
    """The data that a model expects.

    Attributes
    ----------
    n_halos : float
        The expected number of haloes.
    term : Term
        The likelihood of those data, up to a constant.
    nodes : Cloud or None
        The expected counts on a quadrature over observed log mass and error proxy, which is its
        `covariate`. It is None if the masses have no errors.
    """

    n_halos: float
    term: Term
    nodes: Cloud | None = None


def expected_data(ln_density: LnDensity, observation: Observation) -> Expectation:
    """Return the data that an observation expects, given ln dn/dlog10 M against true log mass."""
    population = Population.of(ln_density, observation)
    errors = observation.scatter
    if errors is None:
        return _expect_exact(ln_density, observation, population)
    if isinstance(errors, MassErrors) and errors.follows_true_mass:
        # A fit sees such errors only by their distribution at each true mass. So all haloes share
        # one error proxy, and their p(m′ | m) is the mean of p(m′ | m, σ) over that distribution.
        errors = errors.as_mixture()
        observation = replace(observation, scatter=errors)
    return _expect_scattered(ln_density, observation, errors, population)


def fisher_matrix(
    nodes: Cloud, theta: Floats, model: Callable[[Floats], tuple[LnDensity, Observation]]
) -> Floats:
    """Return the Fisher matrix F by central differences, which let the observation depend on θ.

    Parameters
    ----------
    nodes : Cloud
        The `Expectation.nodes` at `theta`.
    theta : (n_parameters,) array
    model : callable
        It takes such parameters. It returns ln dn/dlog10 M as a function of log mass, and the
        observation, which must have errors.
    """

    def ln_node_densities(trial: Floats) -> Floats:
        """Return ln n at each node, up to a constant."""
        ln_density, observation = model(trial)
        assert observation.scatter
        kernel = Kernel.covering(observation, observation.scatter, nodes.log_mass, nodes.covariate)
        rows, ln_scales = kernel.rows(nodes.log_mass, nodes.covariate)
        scaled = rows @ exp_or_zero(ln_density(kernel.points))
        return ln_scales + np.log(np.maximum(scaled, _LEAST_DENSITY))

    steps = _DIFFERENCE_STEP * np.eye(len(theta))
    changes = [ln_node_densities(theta + step) - ln_node_densities(theta - step) for step in steps]
    scores = np.array(changes).T / (2 * _DIFFERENCE_STEP)
    return weighted_gram(scores, nodes.weights)


def _expect_exact(
    ln_density: LnDensity, observation: Observation, population: Population
) -> Expectation:
    """Return the expected data if the masses have no errors."""
    panels = mass_panels(population.low, population.high, observation.log_mmax)
    points, exposure = exact_exposure(observation, panels.split_at(observation.model_breaks))
    counts = exposure * np.exp(ln_density(points))
    return Expectation(counts.sum(), ExactTerm(points, counts, exposure))


def _expect_scattered(
    ln_density: LnDensity, observation: Observation, scatter: Scatter, population: Population
) -> Expectation:
    """Return the expected data if the masses have errors. Up to a constant, their term is

        ln L = Σⱼ wⱼ ln n_θ(xⱼ) − Σₛ cₛ ln Eₛ + N ln Λ − Λ.

    The truth expects wⱼ haloes at node j, cₛ in class s, and N in all. Eₛ is the count under θ if
    every halo had the error of class s, and Λ = N / Σₛ (cₛ/Eₛ). With one class, only −Λ is left
    after the first sum.
    """
    rule = _rule_over_observables(observation, scatter, population)
    if not len(rule.weights):
        raise EngineError("the model expects no haloes within the limits", Fault.NO_HALOS)
    error_proxies, class_weights = scatter.classes()
    # The kernel's true masses need be finely spaced only up to the heaviest that haloes have.
    resolved = np.minimum(rule.log_mass, population.high)
    kernel = Kernel.covering(observation, scatter, resolved, error_proxies)
    density = exp_or_zero(ln_density(kernel.points))
    rows, ln_scales = kernel.rows(rule.log_mass, rule.covariate)
    counts = rule.weights * np.exp(ln_scales) * (rows @ density)

    exposures = class_exposures(kernel, error_proxies)
    class_counts = class_weights * (exposures @ density)
    if scatter.modelled:
        # The model predicts the proxies, as it does a group's members, rather than taking them as
        # given. So the expected count is the plain sum over the classes, and they count as one.
        exposures = class_weights[None] @ exposures
        class_counts = class_counts.sum(keepdims=True)

    matters = counts > _LEAST_SHARE * counts.sum()
    nodes = Cloud(rule.log_mass, rule.covariate, counts)[matters]
    term = ScatteredTerm(
        points=kernel.points,
        rows=BlockRows.of_dense(rows[matters]),
        weights=nodes.weights,
        exposures=exposures,
        class_counts=class_counts,
    )
    return Expectation(class_counts.sum(), term, nodes)


def _rule_over_observables(
    observation: Observation, scatter: Scatter, population: Population
) -> Cloud:
    """Return a quadrature over the observed log masses and error proxies that haloes may have."""
    error_proxies, class_weights = scatter.classes()
    true_masses = even_edges(population.low, population.high, _SCAN_STEP)
    # Find the true masses at which each class has haloes. The population counts only those that are
    # detected, so it is multiplied by the chance of the class's proxy, given detection.
    ln_chances = scatter.ln_probability(error_proxies[:, None], true_masses)
    ln_chances_if_detected = ln_chances - scatter.ln_detected(true_masses)
    ln_numbers = population.ln_intensity(true_masses) + ln_chances_if_detected
    is_occupied = np.broadcast_to(
        ln_numbers > ln_numbers.max() - NEGLIGIBLE_EFOLDS, (len(error_proxies), len(true_masses))
    )

    rules = []
    for error_proxy, weight, occupied in zip(
        error_proxies, class_weights, is_occupied, strict=True
    ):
        if occupied.any():
            origins = true_masses[occupied]
            rules.append(_rule_of_class(observation, scatter, error_proxy, weight, origins))
    return Cloud.joined(rules)


def _rule_of_class(
    observation: Observation,
    scatter: Scatter,
    error_proxy: float,
    class_weight: float,
    true_masses: Floats,
) -> Cloud:
    """Return a quadrature over the observed log masses to which one class's haloes can scatter.

    Its weights are `class_weight`, times widths in dex, times the chance that the observed mass is
    accepted. It is empty if the limits accept none.

    Parameters
    ----------
    error_proxy, class_weight : float
        The class's point and weight in the quadrature over error proxies.
    true_masses : (n,) array
        The rising true log masses, about `_SCAN_STEP` apart, at which the class has haloes.
    """
    sigma = float(scatter.sigma(np.array(error_proxy)))
    # A trend with mass, flux or distance multiplies σ by a factor that lies within this range.
    least_error, greatest_error = sigma * stretch_range(scatter)
    reach = _SHARE_OF_REACH * scatter_reach(scatter, greatest_error)
    low = max(observation.lightest_observed, true_masses[0] - _SCAN_STEP - reach)
    high = min(observation.log_mmax, true_masses[-1] + reach)
    if low >= high:
        return Cloud(np.zeros(0), np.zeros(0), np.zeros(0))

    panel_width = max(_OBSERVED_PANEL, 2 * least_error)
    panels = Panels(even_edges(low, high, panel_width), _OBSERVED_ORDER)
    observed, widths = panels.rule([*observation.selection.breaks, *observation.model_breaks])
    weights = class_weight * widths * np.exp(observation.ln_accepted(observed))
    return Cloud(observed, np.full(len(observed), error_proxy), weights)
