"""Whether a cone's counts in shells show a smooth trend with distance, or large-scale structure.

A shell is a slice of the cone in distance. Structure gives a shell of volume V a density that
varies by the fraction √(P/V), for some power P. If the shells scatter about a quadratic in distance
by more than their counts allow, P is found from that scatter, and the quadratic is a trend only if
it stands out from structure of a few times that power. See docs/checks.md, "A trend or structure".

Distances, volumes and P are comoving, and in the working unit of length: Mpc/h, or Mpc.
"""

import math
from dataclasses import dataclass

import numpy as np

from mrpfit.engine.checks.count_table import CountTable, Scores
from mrpfit.engine.checks.patterns import standardised_powers
from mrpfit.engine.checks.shells import Shells
from mrpfit.engine.numerics.arrays import Floats, Integers, sums_by
from mrpfit.engine.numerics.bins import midpoints
from mrpfit.engine.numerics.counting import chi2_tail, merged_labels
from mrpfit.engine.observation.cone import Cone

# Shells are merged until each expects this many objects.
_LEAST_EXPECTED = 10
# The seen counts are sums of interpolation weights. They are rounded to this many decimals.
_COUNT_DECIMALS = 6
# The trend is a polynomial of this degree in distance.
_TREND_DEGREE = 2
# Scatter about the trend that is less likely than this is taken for structure.
_P_VALUE_OF_STRUCTURE = 0.01
# With fewer degrees of freedom about the trend, the shells cannot show their scatter.
_FEWEST_DEGREES_OF_SCATTER = 2
# Neighbouring shells share their structure, so their scatter understates its power on the scale
# of a whole cone by up to about this factor.
_LARGE_SCALE_FACTOR = 3.0
# In (Mpc/h)³: about the peak of the power spectrum of rich clusters, which no sample exceeds.
_GREATEST_POWER = 3e5
# Counts that are less likely than this, even under that power, are not due to structure.
_P_VALUE_BEYOND_STRUCTURE = 1e-3
# A trend of which an evolving fit leaves less than this share is not tested.
_LEAST_TREND_LEFT = 1e-4
# P is sought in this range of log10 P, by so many bisections.
_LOG_POWER_RANGE = (-10.0, 20.0)
_BISECTIONS = 40


@dataclass(frozen=True)
class RadialCounts:
    """The counts in S shells, merged so that each expects some, and what they show.

    The defaults are those of counts that cannot be tested.

    Attributes
    ----------
    edges : (S + 1,) array
        The distances that bound the shells.
    seen, expected : (S,) arrays
        The numbers of objects in the catalogue, and under the fitted model.
    trend_p_value : float or None
        The chance of so strong a trend, beside the structure that the shells show. It is None if
        the fit has left no trend to test.
    scatter_p_value : float or None
        The chance that unclustered objects would depart from the model as far as these do. It is
        None if nothing can be tested.
    rms, rms_about_trend : float
        The fractional scatter of the shells' densities beyond their noise, √(k (χ² − dof)/N) for N
        objects. The factor k ≥ 1, by which χ² has been divided, allows for the inaccuracy of the
        expected counts. The first is about the model, and the second about the best trend.
    beyond_structure : bool
        Whether the shells differ by more than any structure could make them.
    """

    edges: Floats
    seen: Floats
    expected: Floats
    trend_p_value: float | None = None
    scatter_p_value: float | None = None
    rms: float = 0.0
    rms_about_trend: float = 0.0
    beyond_structure: bool = False

    @classmethod
    def of(cls, shells: Shells, table: CountTable, row_shells: Integers) -> "RadialCounts":
        """Return a table's counts summed in shells, with the results of the tests.

        Each row of the `table` holds the seen and expected counts at one distance or range of
        distance. Row i lies in the shell `row_shells[i]`.
        """
        expected_by_row = table.expected.sum(axis=1)
        shell_labels = merged_labels(sums_by(row_shells, expected_by_row), _LEAST_EXPECTED)
        row_labels = shell_labels[row_shells]
        edges = shells.merged_edges(shell_labels)
        seen = sums_by(row_labels, table.seen.sum(axis=1)).round(_COUNT_DECIMALS)
        expected = sums_by(row_labels, expected_by_row)

        scores = table.row_scores(row_labels)
        if scores.p_value is None:
            return cls(edges, seen, expected)

        volumes = sums_by(shell_labels[shells.node_shells], shells.node_volumes)
        # The trends are x and x², where x is distance scaled to zero mean and unit variance.
        trends = standardised_powers(midpoints(edges), expected, degree=_TREND_DEGREE, n_outer=0)
        modes = _Modes.of(scores, volumes, trends, table.variance_inflation)
        greatest_power = _greatest_power(shells.cone)
        variance_per_chi2 = table.variance_inflation / seen.sum()
        return cls(
            edges,
            seen,
            expected,
            trend_p_value=modes.trend_p_value(greatest_power),
            scatter_p_value=scores.p_value,
            rms=math.sqrt(modes.excess_chi2(about_trend=False) * variance_per_chi2),
            rms_about_trend=math.sqrt(modes.excess_chi2(about_trend=True) * variance_per_chi2),
            beyond_structure=modes.p_value_under(greatest_power) < _P_VALUE_BEYOND_STRUCTURE,
        )


def _greatest_power(cone: Cone) -> float:
    """Return `_GREATEST_POWER` in the working unit, taken as Mpc/h if the cone lacks one."""
    length_of_mpc_per_h = cone.distances.unit if cone.distances else 1.0
    return _GREATEST_POWER * length_of_mpc_per_h**3


@dataclass(frozen=True)
class _Modes:
    """Sums of the shells' excess counts that are independent, with or without structure.

    Attributes
    ----------
    values : (n_modes,) array
        The sums yₖ, in units of their noise without structure.
    sensitivities : (n_modes,) array
        sₖ, such that structure of the power P gives yₖ the variance 1 + P sₖ.
    trends : (n_modes, n_trends) array
        What each of some independent trends with distance would add to the sums.
    """

    values: Floats
    sensitivities: Floats
    trends: Floats

    @classmethod
    def of(
        cls, scores: Scores, volumes: Floats, shell_trends: Floats, inflation: float
    ) -> "_Modes":
        """Return the modes of S shells.

        Parameters
        ----------
        scores : Scores
            The excess count in each shell.
        volumes : (S,) array
        shell_trends : (S, n) array
            Each trend's change in the ln density of each shell.
        inflation : float
            The factor k by which the variances of the `scores` exceed those of Poisson counts.
        """
        # The whitener turns the excess counts into independent unit normals, if there is no
        # structure. A unit change in one shell's ln density changes the excess counts by one column
        # of their Poisson covariance. The response is that change, whitened.
        poisson_covariance = scores.covariance / inflation
        response = scores.whitener @ poisson_covariance
        # Structure is taken to add P · response · diag(1/V) · responseᵀ to their covariance.
        sensitivities, axes = np.linalg.eigh((response / volumes) @ response.T)
        values = axes.T @ scores.whitener @ scores.values

        trends, sizes, _ = np.linalg.svd(axes.T @ response @ shell_trends, full_matrices=False)
        # An evolving fit has already taken up some of the trends. A squared size is the χ² that a
        # unit trend would still add. With nothing fitted, that would be about N/k for N objects.
        n_expected = scores.variances_without_refit.sum() / inflation
        testable = sizes**2 > _LEAST_TREND_LEFT * n_expected / inflation
        return cls(values, sensitivities, trends[:, testable])

    @property
    def n_trends(self) -> int:
        return self.trends.shape[1]

    def chi2(self, power: float, *, about_trend: bool) -> float:
        """Return χ² = Σ yₖ²/(1 + P sₖ), perhaps after the best trend is subtracted from y."""
        weights = 1 / np.sqrt(1 + power * np.maximum(self.sensitivities, 0))
        residuals = weights * self.values
        if about_trend:
            design = weights[:, None] * self.trends
            amplitudes = np.linalg.lstsq(design, residuals, rcond=None)[0]
            residuals = residuals - design @ amplitudes
        return float(residuals @ residuals)

    def dof(self, *, about_trend: bool) -> int:
        """Return the degrees of freedom of that χ²."""
        if about_trend:
            return len(self.values) - self.n_trends
        return len(self.values)

    def excess_chi2(self, *, about_trend: bool) -> float:
        """Return by how much χ² with no structure exceeds its degrees of freedom, or else zero."""
        return max(self.chi2(0, about_trend=about_trend) - self.dof(about_trend=about_trend), 0)

    def p_value_under(self, power: float) -> float:
        """Return the lesser of the chances of such scatter and such a trend, under this power."""
        of_scatter = chi2_tail(self.chi2(power, about_trend=False), len(self.values))
        if not self.n_trends:
            return of_scatter
        of_trend = chi2_tail(self._gain_from_trend(power), self.n_trends)
        return min(of_scatter, of_trend)

    def trend_p_value(self, greatest_power: float) -> float | None:
        """Return the chance of so strong a trend; None if the fit has left none to test.

        If the shells are too few to show their scatter, it is taken to have `greatest_power`.
        """
        if not self.n_trends:
            return None
        dof = self.dof(about_trend=True)
        if dof < _FEWEST_DEGREES_OF_SCATTER:
            return chi2_tail(self._gain_from_trend(greatest_power), self.n_trends)
        if chi2_tail(self.chi2(0, about_trend=True), dof) > _P_VALUE_OF_STRUCTURE:
            return chi2_tail(self._gain_from_trend(0), self.n_trends)

        # The power is itself estimated, so this is the tail of F(2, dof) beyond gain/2. If only one
        # trend is left to test, that overstates the chance.
        gain = self._gain_from_trend(_LARGE_SCALE_FACTOR * self._power_about_trend())
        return float((1 + gain / dof) ** (-dof / 2))

    def _gain_from_trend(self, power: float) -> float:
        """Return the fall in χ² that the best trend gives, under structure of this power."""
        return self.chi2(power, about_trend=False) - self.chi2(power, about_trend=True)

    def _power_about_trend(self) -> float:
        """Return the P at which χ² about the trend equals its dof; zero if it is lower at P = 0."""
        if not self.excess_chi2(about_trend=True):
            return 0.0
        dof = self.dof(about_trend=True)
        log_low, log_high = _LOG_POWER_RANGE
        for _ in range(_BISECTIONS):
            log_middle = (log_low + log_high) / 2
            if self.chi2(10**log_middle, about_trend=True) > dof:
                log_low = log_middle
            else:
                log_high = log_middle
        return 10**log_high
