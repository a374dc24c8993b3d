"""The checks of a light cone: its limit, its range of distance, and its counts and masses.

This module runs them in turn, and decides which warning names the likeliest cause
(docs/checks.md). It also counts the degrees of freedom that the fit takes from the masses' χ².
The *limit* at each distance is the least log mass that both the selection and `log_mmin` let
through. It is checked by the counts against *height*, which is log mass less the limit. If there is
no selection, the `lightest` masses are also checked against `log_mmin` by themselves, with no fit.

The tables of counts have a row for each of D *nodes* of distance, and C columns of observed log
mass. A few nodes make up a *shell*, a slice of the cone in ln distance. A table's Jacobian is the
change in ln of its expected counts μ, along each of P directions in which the fit could move by 1σ.
The χ² has B bins: those of the histogram, and one more at each end, out to `log_mmin` and
`log_mmax`.

The table `uniform` expects the same density at every distance. So does `as_listed`, which also
allows for rounded distances, if the rounding has moved objects across the limit. `given_distances`
is that, with each shell scaled to the count that it holds. A fit with a *free density* likewise
takes the objects' distances as given.

A *digest* holds the objects' moments in fine *cells* of log mass, or in coarser ones that also span
ln distance and error proxy. An object's *error proxy* is ln(σ + 0.01), for a mass error of σ dex.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mrpfit.datasets.checks.checker import LEAST_COUNT, Checker, Findings, degrees_in_histogram
from mrpfit.datasets.checks.cone_distances import ConeDistances, selection_varies
from mrpfit.datasets.checks.cone_heights import ConeHeights
from mrpfit.datasets.checks.cone_limit import ConeLimitCheck
from mrpfit.datasets.checks.cone_tables import ConeTables
from mrpfit.datasets.checks.distances import mass_trend_warnings, range_findings, shell_findings
from mrpfit.datasets.checks.lightest import lightest_findings
from mrpfit.datasets.checks.rounded_distances import coarse_step_warnings, range_end_warnings
from mrpfit.datasets.reading.plan import ReadingPlan
from mrpfit.engine.checks.cone_grid import ConeGrid, cell_edges
from mrpfit.engine.checks.count_table import CountTable
from mrpfit.engine.digest.joint_digest import JointCloud, JointDigest
from mrpfit.engine.digest.pair_digest import Cloud
from mrpfit.engine.digest.tally import Tally
from mrpfit.engine.likelihood.histogram import Histogram
from mrpfit.engine.numerics.arrays import Floats, sums_by
from mrpfit.engine.numerics.bins import membership_matrix
from mrpfit.engine.numerics.counting import merged_labels, pearson_merging_matrix

# In the summary's `masses_by_distance`, shells are merged until each holds this many objects.
_LEAST_IN_SHELL = 40
# In dex: a log mass that rounding error has put this far below a cut belongs above it.
_CUT_TOLERANCE = 1e-9


@dataclass(frozen=True)
class ConeChecker(Checker):
    """A cone's catalogue, beside its best fit.

    Attributes
    ----------
    fitted : FittedModel
        The best fit.
    plan, tally
        The catalogue's settings, and its digests.
    objects : JointCloud
        Weighted points in log mass, ln distance and error proxy, with the digest's moments.
    errors : Cloud or None
        The objects' log masses and error proxies. It is None if they all have one error, or if a
        model of how σ changes with mass, flux or distance stands in for their listed errors.
    mean_error : float
        The objects' mean mass error, in dex.
    histogram : Histogram
        The bins of observed log mass in which the masses' χ² is taken.
    """

    plan: ReadingPlan
    tally: Tally
    objects: JointCloud
    errors: Cloud | None
    mean_error: float
    histogram: Histogram

    @property
    def has_free_density(self) -> bool:
        """Whether the fit took the objects' distances as given, in place of a uniform density."""
        return self.plan.settings.radial_density == "free"

    @cached_property
    def distances(self) -> ConeDistances:
        """The objects' distances, with their shells and any step to which they were rounded."""
        return ConeDistances(self.plan, self.tally, self._structure_remedy())

    @cached_property
    def tables(self) -> ConeTables:
        """The tables of counts, for tests that take the fitted mass function to be right."""
        observation = self.plan.observation
        digest = self.tally.digest
        # `blurring_step` is the distances' rounding step if it has moved objects across the limit,
        # and is otherwise zero.
        grid = ConeGrid(
            self.distances.shells,
            observation,
            cell_edges(observation, digest.lightest, digest.heaviest),
            self.errors,
            self.fitted,
            distance_step=self.distances.blurring_step,
        )
        return ConeTables(grid, self.objects)

    def degrees_taken(self) -> float:
        """Return the degrees of freedom that the fit and any free density take from the χ²."""
        if self.has_free_density:
            table = self.tables.given_distances
            # Row d holds its given share of the count Λ that is expected at uniform density. So
            # δ ln μ(d, c) = δ ln(column c's share of row d) + δ ln Λ.
            within_rows = table.jacobian - _jacobian_of_row_totals(table)
            jacobian = within_rows + _jacobian_of_total(self.tables.uniform)
        else:
            table = self.tables.uniform
            jacobian = table.jacobian

        column_shares = self._column_shares_in_bins()
        node_bin_counts = table.expected @ column_shares
        bin_counts = node_bin_counts.sum(axis=0)
        bin_changes = column_shares.T @ np.einsum("dc,dcp->cp", table.expected, jacobian)
        bin_jacobian = bin_changes / np.maximum(bin_counts, LEAST_COUNT)[:, None]
        taken_by_fit = degrees_in_histogram(bin_counts, bin_jacobian)
        if self.has_free_density:
            return taken_by_fit + _degrees_in_free_density(node_bin_counts)
        return taken_by_fit

    def findings(self, *, poor_fit: bool) -> Findings:
        """Return every check. A warning is left out if an earlier one names its likely cause.

        `poor_fit` says that the masses' χ² rejects the form. The tables are then *flexible*: their
        tests excuse any smooth misfit in mass.
        """
        distances = self.distances
        tables = replace(self.tables, poor_fit=True) if poor_fit else self.tables
        lightest = lightest_findings(self.plan, self.tally.digest, self.histogram)
        coarse_step = Findings(warnings=coarse_step_warnings(distances, self._bias_from_rounding()))
        range_ends = Findings(warnings=range_end_warnings(distances))
        is_coarse = bool(coarse_step.warnings)

        limit_check = ConeLimitCheck(ConeHeights(distances, tables, self.mean_error), is_coarse)
        limit = limit_check.findings()
        # A limit that is the same at every distance cannot be why the counts change with it.
        limit_explains_distances = (
            limit.warnings and selection_varies(distances.cone) and limit_check.blames_selection
        )
        known_cause = limit if limit_explains_distances else Findings()

        against_fit = self._distance_findings(tables, known_cause, is_coarse=is_coarse)
        against_fit += limit.deferring_to(lightest)
        # If the file has objects beyond the stated range of distance, they were cut by their
        # rounded values. An end that is not midway between two such values then upsets every check.
        if distances.range_cuts_rows:
            against_fit = against_fit.deferring_to(range_ends)
        return lightest + range_ends + coarse_step + against_fit

    def _distance_findings(
        self, tables: ConeTables, known_cause: Findings, *, is_coarse: bool
    ) -> Findings:
        """Return the checks of the range, of the counts in shells, and of the masses in them.

        Each defers to a warning in `known_cause`, or from one before it. The masses are not tested
        if the distances are too coarsely rounded.
        """
        distances = self.distances
        node_shells = distances.shells.node_shells
        expected_by_shell = sums_by(node_shells, tables.uniform.expected.sum(axis=1))
        findings = range_findings(distances, expected_by_shell).deferring_to(known_cause)

        if not self.has_free_density:
            table = tables.flexible_if_poor(tables.uniform)
            findings += shell_findings(distances, table, node_shells, known_cause + findings)

        if not is_coarse and tables.mass_trend_p_value is not None:
            entry = self._describe_heavier_halves() | {"p_value": tables.mass_trend_p_value}
            warnings = mass_trend_warnings(distances, tables.mass_trend_p_value)
            masses = Findings({"masses_by_distance": entry}, warnings)
            findings += masses.deferring_to(known_cause + findings)
        return findings

    def _structure_remedy(self) -> str | None:
        """Return what to do about large-scale structure; None if it does not bias this fit."""
        assert self.plan.cone
        if self.has_free_density or not selection_varies(self.plan.cone):
            return None
        if self.fitted.best.model.evolution:
            return (
                "set `radial_density: free` in place of `model.evolution`, and fit narrow ranges "
                "of redshift"
            )
        return "set `radial_density: free`"

    def _column_shares_in_bins(self) -> Floats:
        """Return the (C, B) share of each column that lies in each bin of the χ²."""
        edges = self.tables.grid.column_edges
        share_below_edge = (self.histogram.edges - edges[:-1, None]) / np.diff(edges)[:, None]
        return np.diff(np.clip(share_below_edge, 0, 1), prepend=0, append=1)

    def _bias_from_rounding(self) -> float:
        """Return how far in σ a free density's fit moves by taking rounded distances as exact.

        Its ln L holds −Σ Nᵢ ln μᵢ, over the nodes' seen and expected totals. Rounding changes the
        gradient of that, and along directions of 1σ a change in the gradient is the bias.
        """
        tables = self.tables
        if not (self.has_free_density and tables.grid.distance_step):
            return 0.0
        with_rounding = _jacobian_of_row_totals(tables.as_listed)
        without_rounding = _jacobian_of_row_totals(tables.uniform)
        gradient_change = tables.node_counts @ (with_rounding - without_rounding)[:, 0]
        return float(np.linalg.norm(gradient_change))

    def _describe_heavier_halves(self) -> dict[str, Floats]:
        """Return, for the summary, each shell's counts above about its median expected mass.

        Thin shells are merged, and `edges` are the comoving distances that bound those that result,
        in Mpc/h or Mpc. In each, `log_mass` is the cut, and `counts` and `expected` are the numbers
        of objects above it.
        """
        shells = self.distances.shells
        tables = self.tables
        node_shells = shells.node_shells
        shell_labels = merged_labels(sums_by(node_shells, tables.node_counts), _LEAST_IN_SHELL)

        # What each merged shell expects up to the end of each column. Each node is scaled by its
        # `node_densities`, the ratio of its seen count to that expected at uniform density.
        node_weights = membership_matrix(shell_labels[node_shells]) * tables.node_densities
        cumulative = np.cumsum(node_weights @ tables.as_listed.expected, axis=1)
        column_ends = tables.grid.column_edges[1:]
        medians = column_ends[np.argmax(cumulative >= cumulative[:, -1:] / 2, axis=1)]

        # A cut on the edge of one of the digest's cells makes the seen counts exact.
        cell_cuts = JointDigest.edges_below(self.tally.digest.scale, medians)
        cells = self.distances.cells
        cell_masses, cell_ln_distances, _ = cells.points
        cell_labels = shell_labels[shells.shell_of(cell_ln_distances)]
        is_heavier = cell_masses > cell_cuts[cell_labels] - _CUT_TOLERANCE

        # If the masses are rounded, each cut moves to midway between two possible masses.
        cuts = self.plan.observation.bin_edges(cell_cuts)
        expected_lighter = [
            np.interp(cut, column_ends, row) for cut, row in zip(cuts, cumulative, strict=True)
        ]
        return {
            "edges": shells.merged_edges(shell_labels),
            "log_mass": cuts,
            "counts": sums_by(cell_labels, np.where(is_heavier, cells.weights, 0.0), len(cuts)),
            "expected": cumulative[:, -1] - expected_lighter,
        }


def _jacobian_of_row_totals(table: CountTable) -> Floats:
    """Return the (D, 1, P) change in ln of each row's expected total."""
    totals = np.maximum(table.expected.sum(axis=1), LEAST_COUNT)
    return table.expected[:, None, :] @ table.jacobian / totals[:, None, None]


def _jacobian_of_total(table: CountTable) -> Floats:
    """Return the (P,) change in ln of the table's expected total."""
    return np.tensordot(table.expected, table.jacobian, axes=2) / table.expected.sum()


def _degrees_in_free_density(expected: Floats) -> float:
    """Return what a free density takes from the masses' χ², for (D, B) expected counts.

    It is Σ μᵢⱼ² / (μᵢ μⱼ) − 1, where μᵢ is the total of node i and μⱼ that of bin j, once thin bins
    are merged. The sum is the share of the bins' noise that the distances explain. The 1 is the
    total count, which the fit has taken already.
    """
    merged = expected @ pearson_merging_matrix(expected.sum(axis=0)).T
    products = np.outer(merged.sum(axis=1), merged.sum(axis=0))
    return float((merged**2 / np.maximum(products, LEAST_COUNT)).sum()) - 1
