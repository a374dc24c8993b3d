"""What a model expects of a light cone, against observed mass and distance."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mrpfit.engine.digest.joint_digest import JointCloud
from mrpfit.engine.numerics.arrays import Floats, densities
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
) -> JointCloud:
    """Expected counts at uniform density, on a grid of observed mass, cell and trait.

    `classes` are traits and their shares, in place of those of the observation's errors.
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
    observed = (edges[:-1] + edges[1:]) / 2

    def densities_at(log_mass: Floats) -> Floats:
        logs = model(log_mass.repeat(len(z)), np.tile(z, len(log_mass)))
        return densities(logs).reshape(len(log_mass), -1) * cone.volumes

    def seen(log_mass: Floats, step: float) -> Floats:
        return np.mean([cone.cell_fractions(log_mass + x * step) for x in (-0.3, 0, 0.3)], axis=0)

    width, traits = edges[1] - edges[0], np.zeros(1)
    if scatter is None:
        counts = (densities_at(observed) * seen(observed, width) * width)[None]
    else:
        true = np.arange(population.low, population.high + 0.5, _STEP)
        before = densities_at(true) * _STEP * (seen(true, _STEP) if cone.on_true_mass else 1)
        after = 1 if cone.on_true_mass else seen(observed, width)
        traits, shares = classes or scatter.classes()
        counts = np.array(
            [
                share * after * width * _blurred(cone, scatter, trait, observed, true, before)
                for trait, share in zip(traits, shares, strict=True)
            ]
        )
    grid = np.meshgrid(traits, observed, np.log(cone.centres), indexing="ij")
    held = counts > 1e-12 * counts.max()
    return JointCloud(np.array([grid[1][held], grid[2][held], grid[0][held]]), counts[held])


def _blurred(
    cone: Cone, scatter: Scatter, trait: float, observed: Floats, true: Floats, counts: Floats
) -> Floats:
    """Return (observed, cells) counts per dex, from (true, cells) counts before the errors."""
    sigma = float(scatter.sigma(np.array(trait)))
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
    def of(cls, cone: Cone, found: JointCloud, expected: JointCloud) -> "RadialDensity":
        """Within a shell the density is a power of distance, which gives its objects' mean one."""
        size, logs = cone.shells[-1] + 1, np.log(cone.centres)
        cells = (
            np.bincount(
                np.searchsorted(logs, expected.points[1] - 1e-9), expected.weights, len(logs)
            )
            + 1e-200
        )
        member = cone.shell_of(found.points[1])
        counts = np.bincount(member, found.weights, size).astype(float)
        totals = np.bincount(cone.shells, cells).astype(float)
        offsets = logs - (np.bincount(cone.shells, cells * logs) / totals)[cone.shells]
        means = np.bincount(cone.shells, cells * logs) / totals
        shifts = np.bincount(member, found.weights * (found.points[1] - means[member]), size)
        # A few objects say little of the tilt, so it is drawn towards none.
        wanted, tilts = shifts / (counts + 10), np.zeros(size)
        for _ in range(4):
            shares = cells * np.exp(tilts[cone.shells] * offsets)
            mean, square = (
                np.bincount(cone.shells, shares * offsets**n) / np.bincount(cone.shells, shares)
                for n in (1, 2)
            )
            tilts = np.clip(tilts + (wanted - mean) / (square - mean**2 + 1e-6), -60, 60)
        within = np.exp(tilts[cone.shells] * offsets)
        scales = counts / np.bincount(cone.shells, cells * within)
        starts = np.searchsorted(cone.shells, np.arange(size))
        edges = np.r_[cone.edges[starts], cone.edges[-1]]
        return cls(
            edges, counts, totals, within, scales[cone.shells] * within * cells.sum() / counts.sum()
        )

    def merged(self, least: float = 10) -> tuple[Floats, Floats, Floats]:
        """Edges, counts and expected counts, with shells joined until each expects `least`."""
        expected = self.expected * self.counts.sum() / self.expected.sum()
        starts = np.flatnonzero(np.diff(np.r_[-1, merged_labels(expected, least)]))
        return (
            np.r_[self.edges[starts], self.edges[-1]],
            np.add.reduceat(self.counts, starts),
            np.add.reduceat(expected, starts),
        )
