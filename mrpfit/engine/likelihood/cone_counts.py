"""What a model expects of a light cone, against observed mass and distance."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mrpfit.engine.digest.joint_digest import JointCloud
from mrpfit.engine.numerics.arrays import Floats, densities, sums_by
from mrpfit.engine.numerics.counting import merged_labels
from mrpfit.engine.numerics.quadrature import even_edges
from mrpfit.engine.observation.cone import Cone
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

_STEP = 0.02
# The grid cannot resolve a smaller error.
_LEAST_ERROR = 0.7 * _STEP

# Log masses and redshifts, which broadcast, to ln dn/dlog10 M.
EvolvingDensity = Callable[[Floats, Floats], Floats]


def expected_cloud(
    cone: Cone,
    observation: Observation,
    model: EvolvingDensity,
    classes: tuple[Floats, Floats] | None = None,
    *,
    breaks: Sequence[float] = (),
) -> JointCloud:
    """Expected counts at uniform density, on a grid of observed mass, cell and trait.

    `classes` are traits and their shares, in place of those of the observation's errors. No step
    of the grid straddles one of the log masses in `breaks`.
    """
    scatter, z = observation.scatter, cone.redshift_at(cone.centres)
    population = Population.of(lambda m: model(m, np.full(len(m), z.mean())), observation)
    low, high = population.low, population.high + 0.5
    if scatter:
        reach = 4 * scatter.sigma_range[1] * stretch_range(scatter)[1]
        low, high = low - reach, high + reach
    edges = even_edges(
        max(low, observation.lightest_observed), min(high, observation.log_mmax), _STEP
    )
    edges = np.union1d(edges, [mass for mass in breaks if edges[0] < mass < edges[-1]])
    observed = (edges[:-1] + edges[1:]) / 2
    widths = np.diff(edges)

    def densities_at(log_mass: Floats) -> Floats:
        logs = model(log_mass.repeat(len(z)), np.tile(z, len(log_mass)))
        return densities(logs).reshape(len(log_mass), -1) * cone.volumes

    def seen(log_mass: Floats, step: Floats | float) -> Floats:
        return np.mean([cone.cell_fractions(log_mass + x * step) for x in (-0.3, 0, 0.3)], axis=0)

    error_proxies = np.zeros(1)
    if scatter is None:
        counts = (densities_at(observed) * seen(observed, widths) * widths[:, None])[None]
    else:
        true = np.arange(population.low, population.high + 0.5, _STEP)
        before = densities_at(true) * _STEP * (seen(true, _STEP) if cone.on_true_mass else 1)
        after = 1 if cone.on_true_mass else seen(observed, widths)
        error_proxies, shares = classes or scatter.classes()
        counts = np.array(
            [
                share
                * after
                * widths[:, None]
                * _blurred(cone, scatter, error_proxy, observed, true, before)
                for error_proxy, share in zip(error_proxies, shares, strict=True)
            ]
        )
    grid = np.meshgrid(error_proxies, observed, np.log(cone.centres), indexing="ij")
    held = counts > 1e-12 * counts.max()
    return JointCloud(np.array([grid[1][held], grid[2][held], grid[0][held]]), counts[held])


def _blurred(
    cone: Cone, scatter: Scatter, error_proxy: float, observed: Floats, true: Floats, counts: Floats
) -> Floats:
    """Return (observed, cells) counts per dex, from (true, cells) counts before the errors."""
    sigma = float(scatter.sigma(np.array(error_proxy)))
    if not cone_stretch_of(scatter):
        return observed_density(scatter, sigma, observed, true, _LEAST_ERROR) @ counts

    seen = counts if cone.on_true_mass else counts * cone.cell_fractions(true)
    blurred = np.zeros((len(observed), len(cone.volumes)))
    for part in cone_slices(cone, np.bincount(cone.shells, seen.sum(axis=0)).astype(float)):
        errors = errors_at(scatter, part.distance)
        reach = scatter_reach(errors, sigma * stretch_range(errors)[1])
        lightest = cone.selection_of(part.weights).lightest
        rows = observed > lightest - (reach if cone.on_true_mass else _STEP)
        columns = true > lightest - (_STEP if cone.on_true_mass else reach)
        density = observed_density(errors, sigma, observed[rows], true[columns], _LEAST_ERROR)
        blurred[np.ix_(rows, part.cells)] = density @ counts[np.ix_(columns, part.cells)]
    return blurred


@dataclass(frozen=True)
class RadialDensity:
    """Each shell's count, and what a uniform density expects of it. `weights` are by cell."""

    edges: Floats
    counts: Floats
    expected: Floats
    within_shells: Floats
    weights: Floats

    @classmethod
    def of(
        cls, cone: Cone, found: JointCloud, expected: JointCloud, distance_step: float = 0.0
    ) -> "RadialDensity":
        """Return the density that is a power of distance in each shell, with its objects' mean.

        If the catalogue's coordinate is rounded to a `distance_step`, each cell is taken to lie
        where its objects would be listed.
        """
        size, logs = cone.shells[-1] + 1, np.log(cone.centres)
        cells = sums_by(
            np.searchsorted(logs, expected.points[1] - 1e-9), expected.weights, len(logs)
        )
        cells += 1e-200
        if distance_step:
            steps = np.maximum(np.round(cone.coordinate_at(cone.centres) / distance_step), 0.5)
            logs = np.log(cone.distance_of(steps * distance_step))
        shells = cone.shell_of(logs)

        def shell_means(values: Floats, weights: Floats) -> Floats:
            # Rounding can leave a shell with no cell.
            totals = sums_by(shells, weights, size)
            return sums_by(shells, weights * values, size) / np.where(totals, totals, 1)

        member = cone.shell_of(found.points[1])
        counts = sums_by(member, found.weights, size)
        means = shell_means(logs, cells)
        offsets = logs - means[shells]
        shifts = sums_by(member, found.weights * (found.points[1] - means[member]), size)
        # A few objects say little of the tilt, so it is drawn towards none.
        wanted, tilts = shifts / (counts + 10), np.zeros(size)
        for _ in range(4):
            shares = cells * np.exp(tilts[shells] * offsets)
            mean, square = shell_means(offsets, shares), shell_means(offsets**2, shares)
            tilts = np.clip(tilts + (wanted - mean) / (square - mean**2 + 1e-6), -60, 60)
        within = np.exp(tilts[shells] * offsets)
        scales = counts[shells] / sums_by(shells, cells * within)[shells]
        edges = cone.edges[np.searchsorted(shells, np.arange(size + 1))]
        totals = sums_by(shells, cells, size)
        return cls(edges, counts, totals, within, scales * within * cells.sum() / counts.sum())

    def merged(self, least: float = 10) -> tuple[Floats, Floats, Floats]:
        """Edges, counts and expected counts, with shells joined until each expects `least`."""
        expected = self.expected * self.counts.sum() / self.expected.sum()
        starts = np.flatnonzero(np.diff(np.r_[-1, merged_labels(expected, least)]))
        return (
            np.r_[self.edges[starts], self.edges[-1]],
            np.add.reduceat(self.counts, starts),
            np.add.reduceat(expected, starts),
        )
