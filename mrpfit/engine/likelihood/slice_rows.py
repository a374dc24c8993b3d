"""The densities and counts of one slice of a light cone, whose errors follow flux or distance.

A *slice* is a range of distance so thin that the errors do not change with distance across it.
With m the true and m′ the observed log10 mass, its density of objects is

    n(m′) = V f_obs(m′) ∫ f_true(m) φ(m) p(m′ | m, r) dm.

Here φ = dn/dlog10 M, and V is the volume of the whole cone in (Mpc/h)³ or Mpc³. p is the
probability per dex of observing m′. Objects of true mass m at the slice's distance r may differ in
the size of their errors, and p is the average over those sizes.

One of f_true and f_obs is 1. The other is the share of V that lies in the slice and shows that
mass. An `Observation` has them as `on_true` and `on_observed`. Each is zero below its `lightest`
log mass, and has kinks at its `breaks`. The observation's `lightest_observed` is the least m′ that
passes both f_obs and `log_mmin`, and its `model_breaks` are the log masses at which φ is not
smooth.

A *row* is a set of K weights whose sum with φ, at the K true masses of a quadrature, is such a
density or a count. A quadrature is made of *panels*, each with its own Gauss rule.

See "Errors that follow flux or distance" in docs/methods.md.
"""

from dataclasses import dataclass

import numpy as np

from mrpfit.engine.likelihood.catalog_terms import sum_in_bins
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.numerics.quadrature import PANEL_WIDTH, Panels, even_edges, mass_panels
from mrpfit.engine.observation.kernel import scatter_reach
from mrpfit.engine.observation.observation import Observation
from mrpfit.engine.observation.scatter import (
    LEAST_ERROR,
    Scatter,
    errors_at,
    observed_density,
    stretch_range,
)

# The number of points in a panel of observed mass.
OBSERVED_ORDER = 7
# An even panel of true mass spans at most this many times the least error.
_TRUE_PANEL_IN_SIGMAS = 10
# Errors are cut off at this share of `scatter_reach`: at 7σ of its 10σ, if they are normal.
_SHARE_OF_REACH = 0.7
# An error is σ times a *stretch*, a factor that depends on true mass and distance. Here σ = 1, so
# the stretch is the whole error in dex.
_UNIT_SIGMA = 1.0


@dataclass(frozen=True)
class Slice:
    """One slice of a cone, as a survey of its own.

    Attributes
    ----------
    observation : Observation
        It has the volume and the limits of the whole cone, and the selection of this slice. Its
        `scatter` is the greatest errors that a fit will try, and only lays out the quadrature. The
        methods take p from their own `errors`.
    distance : float
        The comoving distance at which the errors are taken, in Mpc/h or Mpc.
    masses, widths : (K,) arrays
        The points and weights of the quadrature over true log mass, which all slices share.
    first_column : int
        Where this slice's K weights start, in a row for the whole cone. Unless φ evolves, all
        slices add into the same K columns, and it is 0.
    """

    observation: Observation
    distance: float
    masses: Floats
    widths: Floats
    first_column: int

    def density_rows(self, errors: Scatter, observed: Floats) -> Floats:
        """Return the (J, K) rows of n(m′) / f_obs(m′), at J observed log masses.

        No error is taken as less than `LEAST_ERROR` dex.
        """
        reach = self._reach(errors)
        is_near = (self.masses > observed.min() - reach) & (self.masses < observed.max() + reach)
        is_near &= self.masses > self.observation.on_true.lightest
        errors_here = errors_at(errors, self.distance)
        error_density = np.zeros((len(observed), len(self.masses)))
        error_density[:, is_near] = observed_density(
            errors_here, _UNIT_SIGMA, observed, self.masses[is_near], LEAST_ERROR
        )
        return error_density * self._true_exposure()

    def count_rows(self, errors: Scatter, edges: Floats, top: float, panel_width: float) -> Floats:
        """Return the (n_bins, K) rows of the counts between `edges` of observed log mass.

        Up to the log mass `top`, n(m′) is integrated in panels of at most `panel_width` dex. Above
        it hardly any object is expected, so the errors are ignored.
        """
        observation = self.observation
        rows = np.zeros((len(edges) - 1, len(self.masses)))
        lightest_scattered = observation.on_true.lightest - self._reach(errors)
        low = max(observation.lightest_observed, lightest_scattered)
        if low < top:
            panels = Panels(even_edges(low, top, panel_width), OBSERVED_ORDER)
            breaks = [*edges, *observation.on_observed.breaks, *observation.model_breaks]
            observed, widths = panels.rule(breaks)
            # `ln_accepted` is ln f_obs within the limits on mass, and −∞ outside them.
            accepted_widths = widths * np.exp(observation.ln_accepted(observed))
            point_rows = accepted_widths[:, None] * self.density_rows(errors, observed)
            rows += sum_in_bins(observed, point_rows, edges)

        is_heavy = self.masses > top
        heavy = self.masses[is_heavy]
        exposure = self._true_exposure()[is_heavy] * np.exp(observation.ln_accepted(heavy))
        rows[:, is_heavy] += sum_in_bins(heavy, np.diag(exposure), edges)
        return rows

    def _true_exposure(self) -> Floats:
        """Return the (K,) values of V f_true(m) times the quadrature's weights."""
        seen = np.exp(self.observation.on_true.ln_fraction(self.masses))
        return self.widths * self.observation.volume * seen

    def _reach(self, errors: Scatter) -> float:
        """Return how far in dex an object in this slice can scatter."""
        return _greatest_scatter(errors_at(errors, self.distance))


def true_mass_rule(slices: list[Observation], top: float) -> tuple[Floats, Floats]:
    """Return points and weights in true log mass that resolve the errors and each slice's limit.

    The panels are even up to just past the log mass `top`, above which hardly any object is
    expected, and then widen. The slices differ only in their selections.
    """
    shared = slices[0]
    assert shared.scatter
    least_error, _ = np.maximum(stretch_range(shared.scatter), LEAST_ERROR)
    reach = _greatest_scatter(shared.scatter)
    low = min(max(part.on_true.lightest, part.lightest_observed - reach) for part in slices)
    width = min(_TRUE_PANEL_IN_SIGMAS * least_error, PANEL_WIDTH)
    panels = mass_panels(low, top + width, shared.log_mmax + reach, width)
    panels = panels.split_at([top, shared.log_mmax, *shared.model_breaks])
    kinks = np.concatenate([part.on_true.breaks for part in slices])
    return panels.rule(kinks)


def _greatest_scatter(errors: Scatter) -> float:
    """Return how far in dex the greatest of these errors can scatter an object."""
    _, greatest_error = stretch_range(errors)
    return _SHARE_OF_REACH * scatter_reach(errors, max(greatest_error, LEAST_ERROR))
