"""The checks of a light cone: its limit, its range, and its counts and masses at each distance."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mrpfit.datasets.checks.checker import Checker, Findings, degrees_in_histogram
from mrpfit.datasets.checks.cone_limit import ConeLimit
from mrpfit.datasets.checks.cone_tables import ConeTables
from mrpfit.datasets.checks.distances import Distances, selection_varies
from mrpfit.datasets.checks.lightest import lightest_findings
from mrpfit.datasets.checks.rounded_distances import coarse_step_warnings, end_warnings
from mrpfit.datasets.reading.resolve import ReadingPlan
from mrpfit.engine.checks.cone_grid import ConeGrid
from mrpfit.engine.checks.count_table import CountTable
from mrpfit.engine.digest.joint_digest import JointCloud, JointDigest
from mrpfit.engine.digest.pair_digest import Cloud
from mrpfit.engine.digest.tally import Tally
from mrpfit.engine.numerics.arrays import Floats, sums_by
from mrpfit.engine.numerics.counting import merged_labels, pearson_groups

_LEAST_IN_SHELL = 40
_TINY = 1e-100


@dataclass(frozen=True)
class ConeChecker(Checker):
    """A cone's catalogue.

    Attributes
    ----------
    objects : JointCloud
        Points with the digest's moments.
    errors : Cloud or None
        The objects' errors, if those differ and follow no trend.
    mean_error : float
        In dex.
    histogram_edges : ndarray
        The bins of the masses' χ², from limit to limit.
    """

    plan: ReadingPlan
    tally: Tally
    objects: JointCloud
    errors: Cloud | None
    mean_error: float
    histogram_edges: Floats

    @property
    def free(self) -> bool:
        return self.plan.settings.radial_density == "free"

    @cached_property
    def distances(self) -> Distances:
        assert self.plan.cone
        remedy = ""
        if selection_varies(self.plan.cone) and not self.free:
            remedy = "set `radial_density: free`"
            if self.fitted.best.model.evolution:
                remedy += " in place of `model.evolution`, and fit narrow ranges of redshift"
        return Distances(self.plan, self.tally, remedy)

    @cached_property
    def tables(self) -> ConeTables:
        mass_range = self.tally.digest.lightest, self.tally.digest.heaviest
        shells = self.distances.shells
        grid = ConeGrid.of(shells, self.plan.observation, mass_range, self.errors, self.fitted)
        return ConeTables(replace(grid, distance_step=self.distances.blurring_step), self.objects)

    def degrees_taken(self) -> float:
        """Return what the fit, and any free density, take from the χ² of the masses."""
        table = self.tables.given_distances if self.free else self.tables.uniform
        in_bins = self._shares_of_bins()
        counts = table.expected @ in_bins
        expected = counts.sum(axis=0)
        freedom = table.freedom
        if self.free:
            # The shape acts within each distance, and the amplitude on the total.
            freedom = freedom - _mean_by_row(table) + _mean_over_all(self.tables.uniform)
        changes = in_bins.T @ np.einsum("kt,ktp->tp", table.expected, freedom)
        taken = degrees_in_histogram(expected, changes / np.maximum(expected, _TINY)[:, None])
        return taken + (_degrees_in_densities(counts) if self.free else 0)

    def _shares_of_bins(self) -> Floats:
        """Return the (T, B) share of each column that lies in each of the histogram's bins."""
        edges = self.tables.grid.column_edges
        below = (self.histogram_edges[1:-1] - edges[:-1, None]) / np.diff(edges)[:, None]
        return np.diff(np.clip(below, 0, 1), prepend=0, append=1)

    def findings(self, *, poor_fit: bool) -> Findings:
        """Return every check. A warning is left out if an earlier one names its likely cause."""
        distances = self.distances
        tables = replace(self.tables, poor_fit=True) if poor_fit else self.tables
        lightest = lightest_findings(self.plan, self.tally.digest)
        coarse = Findings(warnings=coarse_step_warnings(distances, self._bias_from_rounding()))
        ends = Findings(warnings=end_warnings(distances))
        cone_limit = ConeLimit(distances, tables, self.mean_error, bool(coarse.warnings))
        limit = cone_limit.findings()
        # A limit that is the same at every distance cannot be why the counts change with it.
        cause = Findings()
        if limit.warnings and selection_varies(distances.cone) and cone_limit.blames_selection:
            cause = limit

        node_shells = distances.shells.of_nodes
        by_shell = sums_by(node_shells, tables.uniform.expected.sum(axis=1))
        found = distances.range_findings(by_shell).unless(cause)
        if not self.free:
            table = tables.flexible_if_poor(tables.uniform)
            found += distances.count_findings(table, node_shells, cause + found)
        if not coarse.warnings and tables.mass_p_value is not None:
            entry = self._heavier_halves() | {"p_value": tables.mass_p_value}
            warnings = distances.mass_warnings(tables.mass_p_value)
            found += Findings({"masses_by_distance": entry}, warnings).unless(cause + found)
        found += limit.unless(lightest)
        # A range that is known to part a rounded value upsets every other check.
        if distances.range_cuts_rows:
            found = found.unless(ends)
        return lightest + ends + coarse + found

    def _bias_from_rounding(self) -> float:
        """Return how far in σ a free density's fit moves by taking rounded distances as exact.

        That changes the count that is expected at each distance, and so the slope of ln L.
        """
        tables = self.tables
        if not (self.free and tables.grid.distance_step):
            return 0.0
        changes = _mean_by_row(tables.as_listed) - _mean_by_row(tables.uniform)
        return float(np.linalg.norm(tables.node_counts @ changes[:, 0]))

    def _heavier_halves(self) -> dict[str, Floats]:
        """Return, in each shell, the objects seen and expected above about its median mass."""
        shells, cells, tables = self.distances.shells, self.distances.cells, self.tables
        merged = merged_labels(sums_by(shells.of_nodes, tables.node_counts), _LEAST_IN_SHELL)
        in_shell = (np.arange(merged[-1] + 1)[:, None] == merged[shells.of_nodes]) * 1.0
        below = np.cumsum(in_shell * tables.node_densities @ tables.as_listed.expected, axis=1)
        column_ends = tables.grid.column_edges[1:]
        medians = column_ends[np.argmax(below >= below[:, -1:] / 2, axis=1)]

        cuts = JointDigest.edges_below(self.tally.digest.scale, medians)
        cell_shells = merged[shells.holding(cells.points[1])]
        heavier = cells.points[0] > cuts[cell_shells] - 1e-9
        log_mass = self.plan.observation.bin_edges(cuts)
        lighter = [
            np.interp(cut, column_ends, row) for cut, row in zip(log_mass, below, strict=True)
        ]
        return {
            "edges": shells.merged_edges(merged),
            "log_mass": log_mass,
            "counts": sums_by(cell_shells, cells.weights * heavier, len(cuts)),
            "expected": below[:, -1] - lighter,
        }


def _mean_by_row(table: CountTable) -> Floats:
    """Return the (R, 1, P) change in ln of each row's total."""
    totals = np.maximum(table.expected.sum(axis=1), _TINY)
    return table.expected[:, None, :] @ table.freedom / totals[:, None, None]


def _mean_over_all(table: CountTable) -> Floats:
    """Return the (P,) change in ln of the table's total."""
    return np.tensordot(table.expected, table.freedom, 2) / table.expected.sum()


def _degrees_in_densities(counts: Floats) -> float:
    """Return what a free density takes from the masses' χ², for (distances, bins) counts.

    It is Σ μₖᵦ² / (μₖ μᵦ), the share of the bins' noise that the distances explain, less the total.
    """
    merged = counts @ pearson_groups(counts.sum(axis=0)).T
    products = np.outer(merged.sum(axis=1), merged.sum(axis=0))
    return float((merged**2 / np.maximum(products, _TINY)).sum()) - 1
