"""Each object's de-biased mass, in a light cone whose errors follow flux or distance.

An object is observed at log10 mass m′ and distance r, with a listed error σ in dex. Its true log10
mass m then has the distribution

    p(m) ∝ φ(m, z) f(m, r) p(σ | m, r) p(m′ | m, σ),

where φ = dn/dlog10 M, z is the redshift at r, and f is any selection on true mass. The last factor
is g((m′ − m)/σ)/σ, where g is the density of the residuals, by default a unit normal.

The mean and spread of m are found for each object by a quadrature over the *offset* m′ − m. The
*trend* is the fitted size of the errors in dex, against true mass and distance (docs/methods.md,
"Errors that follow flux or distance"). It is a factor in distance times a factor in *height*, which
is m less a baseline at r. If that is a flux limit, the height is log10 of the flux over the limit.
"""

from dataclasses import dataclass

import numpy as np

from mrpfit.engine.inference.true_masses import MOST_TREND_CHI2, TINY_ERROR
from mrpfit.engine.numerics.arrays import Floats, exp_or_zero, uniform_sigma
from mrpfit.engine.observation.cone import Cone, ConeLnDensity
from mrpfit.engine.observation.observation import Observation
from mrpfit.engine.observation.origins import (
    finite_ln_pdf,
    greatest_offsets,
    ln_selected_density,
    offset_rule,
)
from mrpfit.engine.observation.scatter import cone_stretch_of
from mrpfit.engine.observation.stretch import ConeStretch

_OBJECTS_AT_ONCE = 4096  # bounds the memory that the quadratures take
# A listed error may differ from the trend by this fraction, even if none scatters about it.
_LEAST_SPREAD = 0.06


@dataclass(frozen=True)
class ConeDebiaser:
    """A function that gives the mean and spread of each object's true log mass.

    Attributes
    ----------
    cone : Cone
    observation : Observation
        Its errors must have a trend with flux or distance.
    model : callable
        It takes (K,) log masses and (K,) redshifts to ln dn/dlog10 M.
    lists_formula : bool
        If so, the catalogue lists a formula of the observed flux. The error at m is then the listed
        one times trend(m, r) / trend(m′, r), and p(σ | m, r) is left out. Otherwise it lists the
        true error, and p(σ | m, r) is taken as log-normal about the trend.
    """

    cone: Cone
    observation: Observation
    model: ConeLnDensity
    lists_formula: bool

    def __call__(self, observed: Floats, distance: Floats, listed: Floats) -> tuple[Floats, Floats]:
        """Return the (n,) means and standard deviations of the objects' true log masses.

        Parameters
        ----------
        observed : (n,) ndarray
            The observed log masses.
        distance : (n,) ndarray
            The comoving distances, in Mpc/h (Mpc under `units: physical`).
        listed : (n,) ndarray
            The errors that the catalogue lists, in dex.
        """
        means = np.empty(len(observed))
        spreads = np.empty(len(observed))
        for start in range(0, len(observed), _OBJECTS_AT_ONCE):
            block = slice(start, start + _OBJECTS_AT_ONCE)
            offsets, ln_chances = self._offsets_and_ln_chances(
                observed[block], distance[block], listed[block]
            )
            chances = exp_or_zero(ln_chances - ln_chances.max(axis=1, keepdims=True))
            mean_offset = np.average(offsets, axis=1, weights=chances)
            variance = np.average((offsets - mean_offset[:, None]) ** 2, axis=1, weights=chances)
            means[block] = observed[block] - mean_offset
            spreads[block] = np.sqrt(variance)
        return means, spreads

    def _offsets_and_ln_chances(
        self, observed: Floats, distance: Floats, listed: Floats
    ) -> tuple[Floats, Floats]:
        """Return the points of each object's quadrature over true mass, and their ln chances.

        The arguments are those of `__call__`, for one block of n objects.

        Returns
        -------
        offsets : (n, n_offsets) ndarray
            The values of m′ − m, in dex.
        ln_chances : (n, n_offsets) ndarray
            ln of p(m) times the quadrature's weight, up to a constant for each object.
        """
        scatter = self.observation.scatter
        trend = cone_stretch_of(scatter)
        assert trend and scatter
        listed_over_trend = listed / trend(observed, distance)
        typical_error = self._with_rounding(listed)
        largest_error = typical_error
        if self.lists_formula:
            largest_trend = trend.by_height.factor.max() * trend.distance_factor(distance)
            largest_error = self._with_rounding(listed_over_trend * largest_trend)
        # The true mass cannot lie below a sharp limit on true mass.
        greatest_offset = greatest_offsets(self.cone, observed, distance)
        offsets, quadrature_weights = offset_rule(typical_error, largest_error, greatest_offset)

        true_log_mass = observed[:, None] - offsets
        ln_density = ln_selected_density(self.model, self.cone, true_log_mass, distance[:, None])
        ln_chances = np.log(quadrature_weights) + ln_density
        trend_at_truth = trend(true_log_mass, distance[:, None])
        if self.lists_formula:
            sigmas = self._with_rounding(listed_over_trend[:, None] * trend_at_truth)
        else:
            sigmas = typical_error[:, None]
            ln_chances -= _chi2_of_errors(listed, trend_at_truth, trend) / 2

        ln_pdf = finite_ln_pdf(scatter.residuals, offsets / sigmas)
        return offsets, ln_chances + ln_pdf - np.log(sigmas)

    def _with_rounding(self, errors: Floats) -> Floats:
        """Return errors in dex, with that of any rounding of the masses added in quadrature."""
        rounding = self.observation.rounding
        rounding_error = uniform_sigma(rounding.step) if rounding else TINY_ERROR
        return np.hypot(errors, rounding_error)


def _chi2_of_errors(listed: Floats, trend_at_truth: Floats, trend: ConeStretch) -> Floats:
    """Return the (n, n_offsets) χ² of (n,) listed errors about their trend, in ln σ.

    It is ln²(listed / trend) / (v + `_LEAST_SPREAD`²). The variance v of ln σ about the trend is
    taken at zero height for all objects. χ² is capped, since an error that is far from the trend
    says no more of the true mass.
    """
    _, variance = trend.by_height.ln_factor_moments(np.zeros(1))
    ln_ratios = np.log((listed[:, None] + TINY_ERROR) / trend_at_truth)
    return np.minimum(ln_ratios**2 / (variance + _LEAST_SPREAD**2), MOST_TREND_CHI2)
