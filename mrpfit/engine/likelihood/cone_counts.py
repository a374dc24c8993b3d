"""The objects that a model expects of a light cone, as weighted points.

A cone is cut into fine *cells* of distance, which are grouped into *shells* an eighth of an e-fold
thick. At uniform density, a cell of volume V at the distance r and the redshift z expects

    dN/dm′ = V ∫ f φ(m, z) p(m′ | m) dm.

Here m is true and m′ observed log10 mass, and φ = dn/dlog10 M. The selection f(·, r) is taken at m
or at m′, and p is the distribution of the mass errors. Masses and distances are in Msun/h and
Mpc/h, or in Msun and Mpc. A *cloud* is a set of weighted points in m′, ln r and the *error proxy*,
which is ln(σ + 0.01) for an error of σ dex. A *stretch* is a factor on σ that depends on mass, flux
or distance. See "Light cones" in docs/methods.md.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mrpfit.engine.digest.joint_digest import JointCloud
from mrpfit.engine.numerics.arrays import Floats, exp_or_zero, sums_by
from mrpfit.engine.numerics.bins import midpoints
from mrpfit.engine.numerics.quadrature import even_edges
from mrpfit.engine.observation.cone import Cone, ConeLnDensity
from mrpfit.engine.observation.cone_slices import cone_slices
from mrpfit.engine.observation.kernel import scatter_reach
from mrpfit.engine.observation.observation import Observation
from mrpfit.engine.observation.population import Population
from mrpfit.engine.observation.scatter import (
    Scatter,
    cone_stretch_of,
    errors_at,
    observed_density,
    stretch_range,
)

# The step in dex of the grids of true and observed mass.
_STEP = 0.02
# The grid cannot resolve a smaller error than this, in dex.
_LEAST_ERROR = 0.7 * _STEP
# True masses run this many dex past the heaviest that matter at the cone's mean redshift.
_HEAVY_MARGIN = 0.5
# Observed masses run this many times the greatest error beyond the true ones.
_REACH_IN_SIGMAS = 4
# The selection is averaged over these places about the centre of a step, in units of its width.
_PLACES_IN_STEP = (-0.3, 0, 0.3)
# A point is left out if it has less than this share of the greatest count.
_LEAST_RELATIVE_COUNT = 1e-12


def expected_cloud(
    cone: Cone,
    observation: Observation,
    model: ConeLnDensity,
    classes: tuple[Floats, Floats] | None = None,
    *,
    breaks: Sequence[float] = (),
) -> JointCloud:
    """Return the expected counts at uniform density, on a grid of mass, cell and error proxy.

    The points lie at the centres of the cells, and of steps in observed log mass. If the masses
    have no errors, the error proxy is zero.

    Parameters
    ----------
    model : callable
        It takes log masses and redshifts to ln φ.
    classes : pair of (S,) arrays, optional
        S error proxies and the share of the objects that has each, in place of the observation's.
    breaks : sequence of float
        Log masses that no step in observed log mass may straddle.
    """
    mean_redshift = cone.redshift_at(cone.centres).mean()

    def at_mean_redshift(log_mass: Floats) -> Floats:
        return model(log_mass, np.full(len(log_mass), mean_redshift))

    population = Population.of(at_mean_redshift, observation)
    observed = _observed_steps(observation, population, breaks)
    scatter = observation.scatter
    if scatter is None:
        error_proxies = np.zeros(1)
        seen_per_dex = _halos_per_dex(cone, model, observed.centres) * observed.seen_in(cone)
        counts = (seen_per_dex * observed.widths[:, None])[None]
    else:
        error_proxies, shares = classes or scatter.classes()
        true = _true_steps(population)
        counts = _counts_with_errors(cone, model, scatter, (error_proxies, shares), true, observed)

    proxy_grid, mass_grid, distance_grid = np.meshgrid(
        error_proxies, observed.centres, np.log(cone.centres), indexing="ij"
    )
    matters = counts > _LEAST_RELATIVE_COUNT * counts.max()
    points = np.array([mass_grid[matters], distance_grid[matters], proxy_grid[matters]])
    return JointCloud(points, counts[matters])


@dataclass(frozen=True)
class _MassSteps:
    """A grid in log mass: the (n_steps,) centres of its steps, and their widths in dex."""

    centres: Floats
    widths: Floats

    def seen_in(self, cone: Cone) -> Floats:
        """Return the (n_steps, n_cells) chances of being seen, averaged across each step."""
        log_masses = [self.centres + place * self.widths for place in _PLACES_IN_STEP]
        return np.mean([cone.cell_fractions(log_mass) for log_mass in log_masses], axis=0)


def _true_steps(population: Population) -> _MassSteps:
    """Return even steps over the true masses at which a halo can be seen, and a margin above."""
    centres = np.arange(population.low, population.high + _HEAVY_MARGIN, _STEP)
    return _MassSteps(centres, np.full(len(centres), _STEP))


def _observed_steps(
    observation: Observation, population: Population, breaks: Sequence[float]
) -> _MassSteps:
    """Return steps over the observed masses that are within the limits and can be reached."""
    low = population.low
    high = population.high + _HEAVY_MARGIN
    if scatter := observation.scatter:
        _, greatest_sigma = scatter.sigma_range
        _, greatest_stretch = stretch_range(scatter)
        reach = _REACH_IN_SIGMAS * greatest_sigma * greatest_stretch
        low -= reach
        high += reach
    even = even_edges(
        max(low, observation.lightest_observed), min(high, observation.log_mmax), _STEP
    )
    edges = np.union1d(even, [mass for mass in breaks if even[0] < mass < even[-1]])
    return _MassSteps(midpoints(edges), np.diff(edges))


def _halos_per_dex(cone: Cone, model: ConeLnDensity, log_mass: Floats) -> Floats:
    """Return the (n_masses, n_cells) values of V φ(m, z), before any selection."""
    z = cone.redshift_at(cone.centres)
    ln_density = model(log_mass.repeat(len(z)), np.tile(z, len(log_mass)))
    return exp_or_zero(ln_density).reshape(len(log_mass), -1) * cone.volumes


def _counts_with_errors(
    cone: Cone,
    model: ConeLnDensity,
    scatter: Scatter,
    classes: tuple[Floats, Floats],
    true: _MassSteps,
    observed: _MassSteps,
) -> Floats:
    """Return the (S, n_observed, n_cells) expected counts, for S error proxies and their shares."""
    true_counts = _halos_per_dex(cone, model, true.centres) * _STEP
    seen_as_observed: Floats | float = 1.0
    if cone.on_true_mass:
        true_counts = true_counts * true.seen_in(cone)
    else:
        seen_as_observed = observed.seen_in(cone)

    counts = []
    for error_proxy, share in zip(*classes, strict=True):
        per_dex = _blurred(cone, scatter, error_proxy, observed.centres, true.centres, true_counts)
        counts.append(share * seen_as_observed * observed.widths[:, None] * per_dex)
    return np.array(counts)


def _blurred(
    cone: Cone,
    scatter: Scatter,
    error_proxy: float,
    observed: Floats,
    true: Floats,
    true_counts: Floats,
) -> Floats:
    """Return the (n_observed, n_cells) counts per dex at the `observed` log masses.

    `true_counts` are the (n_true, n_cells) counts at the `true` ones, before the errors. Errors
    that follow flux or distance are applied in thin slices of the cone, one at a time.
    """
    sigma = float(scatter.sigma(np.array(error_proxy)))
    if not cone_stretch_of(scatter):
        return observed_density(scatter, sigma, observed, true, _LEAST_ERROR) @ true_counts

    seen = true_counts if cone.on_true_mass else true_counts * cone.cell_fractions(true)
    shell_counts = sums_by(cone.shells, seen.sum(axis=0))
    blurred = np.zeros((len(observed), len(cone.volumes)))
    for cone_slice in cone_slices(cone, shell_counts):
        errors = errors_at(scatter, cone_slice.distance)
        _, greatest_stretch = stretch_range(errors)
        reach = scatter_reach(errors, sigma * greatest_stretch)
        # The mass that is selected ends at the limit. The other runs on as far as errors reach.
        lightest = cone.selection_of(cone_slice.weights).lightest
        rows = observed > lightest - (reach if cone.on_true_mass else _STEP)
        columns = true > lightest - (_STEP if cone.on_true_mass else reach)
        density = observed_density(errors, sigma, observed[rows], true[columns], _LEAST_ERROR)
        cells = cone_slice.cells
        blurred[np.ix_(rows, cells)] = density @ true_counts[np.ix_(columns, cells)]
    return blurred
