"""The integrals over true mass, as matrices that act on φ = dn/dlog10 M at K fixed points.

A halo's *error proxy* t sets its mass error σ. It is ln(σ + 0.01), or ln of a group's number of
members. Haloes of observed log10 mass m′ and proxy t have the density (Murray et al. 2018, §3)

    n(m′, t) = V ∫ f(m) φ(m) P(t | m) p(m′ | m, σ) dm,

where m is the true log10 mass, V the volume, f any selection on true mass, and p the density of the
errors. P(t | m) is the chance of the proxy where that is *modelled*, as a group's number of members
is. It is 1 where the proxies are *taken as given*, as listed errors are. n is linear in φ. So each
(m′, t) becomes a *row* of K weights, which is worked out once and serves every model.

A *residual* is x = (m′ − m)/σ. It is a unit normal, or follows the user's `custom` distribution,
and is integrated as far as |x| = `residuals.reach`. A *stretch* multiplies σ by a factor s(m). It
may be a *mixture* of several factors s_q(m), with the chances c_q(m). Then p is the sum over those
*components*, Σ c_q(m) p(m′ | m, σ s_q(m)). There are two ways to do the integral.

- Wide normal errors, and all errors with a stretch, are summed on one *shared* quadrature.
- Errors too narrow for it, and shapes other than the normal, get a *local* quadrature around each
  m′. φ is interpolated to that from a second set of fixed points.

The K points are those of the shared quadrature, and then those of the interpolation. Both cut the
true log masses into intervals, or *panels*, each with its own Gauss–Legendre points. Errors are in
dex. Masses and volumes are in Msun/h and (Mpc/h)³, or in Msun and Mpc³ under physical units.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mrpfit.engine.digest.nodes import USUAL_TILES, Tile, Tiles, condense
from mrpfit.engine.digest.pair_digest import Cloud
from mrpfit.engine.numerics.arrays import Floats, exp_or_zero
from mrpfit.engine.numerics.failures import EngineError, Fault
from mrpfit.engine.numerics.quadrature import (
    PANEL_WIDTH,
    Panels,
    even_edges,
    legendre_rule,
    mass_panels,
)
from mrpfit.engine.observation.observation import Observation
from mrpfit.engine.observation.scatter import LEAST_ERROR, Scatter, stretch_range

# The kernel serves observed masses this many dex beyond the lightest and the heaviest halo.
KERNEL_MARGIN = 1.0
# An error below this many dex is too narrow for the shared quadrature.
_NARROW_ERROR = 0.05

# A panel of the shared quadrature is at most this many times as wide as the least error it sums.
_PANEL_IN_SIGMAS = 4
# The panels are even as far as this many dex beyond the observed masses.
_EVEN_MARGIN = 0.3
# Below that, a panel's width is this share of its distance from there, up to this many dex.
_PANEL_GROWTH = 0.4
_WIDEST_PANEL = 1
# Narrow errors blur a limit slightly. To resolve that, the panels are split at these distances in
# dex on both sides of it: 0.3, 0.1, and so on by thirds to about 0.001.
_NEAR_LIMIT = np.outer([-1, 1], 0.3 / 3.0 ** np.arange(6)).ravel()

# In dex: the greatest width of a panel of the interpolation, and the least span of them all.
_INTERPOLATION_WIDTH = 0.15
_LEAST_INTERPOLATED_SPAN = 0.01

# A model of densities in bins has steps, at the true log masses `Observation.model_breaks`. For
# such a model, the nodes are this many to each σ, in tiles at least this many dex wide.
_NODES_PER_SIGMA = 3
_NARROWEST_TILE = 0.04
# The mean over a rounded mass's bin takes this many nodes, and more for each dex of half-width.
_FEWEST_BIN_NODES = 2
_BIN_NODES_PER_DEX = 12

# In dex: bounds on how far a halo is taken to scatter. Tails that reach further are refused.
_LEAST_SCATTER = 1e-6
_FURTHEST_SCATTER = 30.0
# These keep logarithms, and their differences, finite.
_TINY = 1e-300
_LEAST_LN = -1e300
# This bounds the size of the temporary arrays.
_ROWS_AT_ONCE = 512


class ScaledRows(NamedTuple):
    """J integrals over φ, of which number j is exp(ln_scales[j]) · (rows[j] @ φ).

    Attributes
    ----------
    rows : (J, n_points) array
        Each sums to 1. The scale is kept apart so that neither underflows.
    ln_scales : (J,) array
    """

    rows: Floats
    ln_scales: Floats


class _ErrorComponent(NamedTuple):
    """One part of a mixture of errors: σ s_q(m) in dex, and its chance c_q(m)."""

    sigmas: Floats
    chances: Floats


@dataclass(frozen=True)
class Kernel:
    """The quadratures over true mass for one observation.

    Attributes
    ----------
    scatter : Scatter
        The observation's mass errors, which give σ(t) and P(t | m). No halo is seen whose true log
        mass is below their `lightest`, as when it is too light to hold a galaxy.
    masses, weights : (n_shared,) arrays
        The shared quadrature's true log masses, and the width in dex that each stands for.
    interpolation : Panels or None
        φ is interpolated from their points to the local quadratures. None if no error needs one.
    """

    observation: Observation
    scatter: Scatter
    masses: Floats
    weights: Floats
    interpolation: Panels | None

    @classmethod
    def covering(
        cls, observation: Observation, scatter: Scatter, observed: Floats, error_proxies: Floats
    ) -> "Kernel":
        """Return a kernel for haloes within the ranges of some log masses and error proxies.

        Parameters
        ----------
        observed, error_proxies : 1-D arrays
            Observed log10 masses m′, and proxies t. They need not be paired, or of one length.
        """
        sigmas = scatter.sigma(error_proxies)
        least_stretch, greatest_stretch = stretch_range(scatter)
        least_error = least_stretch * sigmas.min()
        greatest_error = greatest_stretch * sigmas.max()
        reach = scatter_reach(scatter, greatest_error)

        # These are the true masses from which a halo can scatter to within the limits.
        limits = np.array([observation.lightest_observed, observation.log_mmax])
        lightest = max(observation.on_true.lightest, scatter.lightest, limits[0] - reach)
        heaviest = limits[1] + reach
        panels = _shared_panels(observed, lightest, heaviest, _panel_width(scatter, least_error))

        breaks = [observation.on_true.breaks, np.array(observation.model_breaks)]
        interpolation = None
        is_local = _needs_local_rule(scatter, sigmas)
        if is_local.any():
            # The expected count is summed on the shared quadrature, however narrow the errors.
            breaks += [observation.on_observed.breaks, limits, np.add.outer(limits, _NEAR_LIMIT)]
            local_reach = scatter_reach(scatter, max(sigmas[is_local].max(), _NARROW_ERROR))
            interpolation = _interpolation_panels(observation, observed, lightest, local_reach)
        masses, weights = panels.rule(np.concatenate(breaks, axis=None))
        return cls(observation, scatter, masses, weights, interpolation)

    @cached_property
    def points(self) -> Floats:
        """The (K,) true log masses at which φ is needed."""
        if self.interpolation is None:
            return self.masses
        return np.concatenate([self.masses, self.interpolation.points])

    def condensed(self, cloud: Cloud, tiles: Tiles = USUAL_TILES) -> Cloud:
        """Return the few weighted nodes that stand for a cloud of observed masses and proxies.

        The cloud, whose `covariate` is the error proxy, is cut into tiles that hold grids of nodes.
        `tiles` gives the width of a tile and its number of nodes, in mass and then in error proxy.
        """
        (width, n_nodes), *other_tiles = tiles
        if self.observation.model_breaks:
            # The errors blur each step of the model, so the nodes must resolve the errors.
            least_stretch, _ = stretch_range(self.scatter)
            least_error = self.scatter.sigma(cloud.covariate).min() * least_stretch
            width = min(width, max(n_nodes * least_error / _NODES_PER_SIGMA, _NARROWEST_TILE))
        if rounding := self.observation.rounding:
            # The cloud's points lie slightly off the rounded masses, so they are moved back.
            # Otherwise a limit could cut into the bin of rounding that `rows` centres on each.
            cloud = replace(cloud, log_mass=rounding.nearest(cloud.log_mass))
        return condense(cloud, [Tile(width, n_nodes), *other_tiles])

    def rows(self, observed: Floats, error_proxies: Floats) -> ScaledRows:
        """Return the (J, K) rows that give n(m′, t), for (J,) log masses and error proxies.

        n is per dex of m′. It leaves out the limits and any selection g on observed mass. For
        rounded masses it is the mean over the bin, of width Δ:

            n = ∫ n(m″, t) g(m″) dm″ / (Δ g(m′)),   over the bin's masses m″ within the limits.
        """
        observation = self.observation
        if observation.rounding is None:
            return self.point_rows(observed, error_proxies)
        half_step = observation.rounding.step / 2
        low = np.maximum(observed - half_step, np.minimum(observation.log_mmin, observed))
        high = np.minimum(observed + half_step, np.maximum(observation.log_mmax, observed))

        # The next three arrays are (n_nodes, J).
        nodes, weights = legendre_rule(_FEWEST_BIN_NODES + int(_BIN_NODES_PER_DEX * half_step))
        ln_selection = observation.on_observed.ln_fraction
        within_bins = low + np.outer(nodes, high - low)
        shares = np.outer(weights, (high - low) / (2 * half_step))
        ln_weights = np.log(shares) + ln_selection(within_bins) - ln_selection(observed)
        parts = [self.point_rows(log_mass, error_proxies) for log_mass in within_bins]
        return _weighted_sum(parts, ln_weights)

    def point_rows(self, observed: Floats, error_proxies: Floats) -> ScaledRows:
        """Return the same as `rows`, but at exactly these masses, whatever the rounding."""
        rows = np.zeros((len(observed), len(self.points)))
        ln_scales = np.zeros(len(observed))
        is_local = np.zeros(len(observed), bool)
        if self.interpolation is not None:
            is_local = _needs_local_rule(self.scatter, self.scatter.sigma(error_proxies))

        n_shared = len(self.masses)
        for batch in _batches(~is_local):
            rows[batch, :n_shared], ln_scales[batch] = self._shared_rows(
                observed[batch], error_proxies[batch, None]
            )
        for batch in _batches(is_local):
            rows[batch, n_shared:], ln_scales[batch] = self._local_rows(
                observed[batch], error_proxies[batch, None]
            )
        return ScaledRows(rows, ln_scales)

    def exposure(self, error_proxy: float) -> Floats:
        """Return the (K,) row that turns φ into the expected count, for one error proxy.

        The count is E = V ∫ f(m) φ(m) P(t | m) a(m) dm, where a is the chance that the observed
        mass passes the limits and any selection on it. Where the proxies are taken as given, P is
        1, and E is the count if every halo had this proxy.
        """
        observation = self.observation
        error_proxies = np.array([error_proxy])
        row = np.exp(self._ln_weights + self.scatter.ln_probability(error_proxies, self.masses))
        has_limits = np.isfinite([observation.log_mmin, observation.log_mmax]).any()
        selects_on_observed = observation.on_observed is observation.selection
        if has_limits or selects_on_observed:
            row *= self._chance_accepted(error_proxies)
        return np.concatenate([row, np.zeros(len(self.points) - len(row))])

    @cached_property
    def _ln_weights(self) -> Floats:
        """The (n_shared,) values of ln[V f(m) dm] on the shared quadrature."""
        ln_selected = self.observation.on_true.ln_fraction(self.masses)
        return np.log(self.weights * self.observation.volume) + ln_selected

    def _chance_accepted(self, error_proxies: Floats) -> Floats:
        """Return a(m) at each of the shared `masses`, for a (1,) array of one error proxy."""
        observation = self.observation
        limits = [observation.log_mmin, observation.log_mmax]
        breaks = np.sort(np.concatenate([limits, observation.on_observed.breaks]))
        accepted = np.zeros(len(self.masses))
        for component in self._error_components(error_proxies):
            sigmas = np.broadcast_to(component.sigmas, len(self.masses))
            # This is a quadrature over the observed masses m + σx, for residuals x.
            observed, chances = self.scatter.residuals.rule(self.masses, sigmas, breaks, sign=+1)
            passing = (chances * np.exp(observation.ln_accepted(observed))).sum(axis=1)
            accepted += component.chances * passing
        return accepted

    def _error_components(self, error_proxies: Floats) -> list[_ErrorComponent]:
        """Return the errors that these proxies may have at each of the shared `masses`.

        For (J, 1) proxies, each component's arrays broadcast to (J, n_shared). For a (1,) array of
        one proxy, they broadcast to (n_shared,).
        """
        sigmas = self.scatter.sigma(error_proxies)
        stretch = self.scatter.stretch
        if stretch is None:
            return [_ErrorComponent(sigmas, np.ones(1))]
        # Errors that vary with true mass are always summed on the shared quadrature, so they have
        # a floor.
        return [
            _ErrorComponent(np.maximum(sigmas * factors, LEAST_ERROR), chances + _TINY)
            for factors, chances in zip(*stretch.mixture(self.masses), strict=True)
        ]

    def _shared_rows(self, observed: Floats, error_proxies: Floats) -> ScaledRows:
        """Return rows over the shared `masses`, for (J,) log masses and (J, 1) error proxies."""
        offsets = observed[:, None] - self.masses
        ln_components = [
            self.scatter.residuals.ln_pdf(offsets / sigmas) + np.log(chances / sigmas)
            for sigmas, chances in self._error_components(error_proxies)
        ]
        ln_terms = _ln_sum(ln_components)
        ln_terms += self._ln_weights + self.scatter.ln_probability(error_proxies, self.masses)
        return _normalised(ln_terms)

    def _local_rows(self, observed: Floats, error_proxies: Floats) -> ScaledRows:
        """Return rows over the interpolation's points, for (J,) log masses and (J, 1) proxies."""
        assert self.interpolation is not None
        scatter = self.scatter
        selection = self.observation.on_true
        sigmas = scatter.sigma(error_proxies[:, 0])
        breaks = np.union1d(selection.breaks, self.observation.model_breaks)
        # This is a quadrature over the true masses m′ − σx, for residuals x.
        true, chances = scatter.residuals.rule(observed, sigmas, breaks, sign=-1)
        with np.errstate(divide="ignore"):
            ln_terms = np.log(chances) + selection.ln_fraction(true)
        weights, ln_scales = _normalised(ln_terms + scatter.ln_probability(error_proxies, true))
        rows = _projected(self.interpolation, true, weights)
        return ScaledRows(rows, ln_scales + math.log(self.observation.volume))


def scatter_reach(scatter: Scatter, sigma: float) -> float:
    """Return how far in dex a halo with this error can scatter, or refuse tails with no end."""
    reach = scatter.residuals.reach * sigma
    if scatter.residuals.custom is not None and not reach <= _FURTHEST_SCATTER:
        raise EngineError("the expected number of haloes diverges", Fault.HEAVY_TAILS)
    return max(reach, _LEAST_SCATTER)


def _needs_local_rule(scatter: Scatter, sigmas: Floats) -> np.ndarray:
    """Return for each error whether it needs a local quadrature."""
    if scatter.stretch:
        return np.zeros(sigmas.shape, bool)
    if scatter.residuals.custom is not None:
        return np.ones(sigmas.shape, bool)
    return sigmas < _NARROW_ERROR


def _panel_width(scatter: Scatter, least_error: float) -> float:
    """Return the width in dex of the shared quadrature's even panels."""
    narrowest_summed = LEAST_ERROR if scatter.stretch else _NARROW_ERROR
    width = min(_PANEL_IN_SIGMAS * max(least_error, narrowest_summed), PANEL_WIDTH)
    # P(t | m) may be sharp where the model predicts the proxies, and so may the user's own shape.
    if scatter.modelled or scatter.residuals.custom is not None:
        return min(width, _PANEL_IN_SIGMAS * _NARROW_ERROR)
    return width


def _shared_panels(observed: Floats, lightest: float, heaviest: float, width: float) -> Panels:
    """Return panels in true log mass that are even across the observed masses, and widen beyond.

    Parameters
    ----------
    observed : 1-D array
        The haloes' observed log masses, of which only the least and the greatest are used.
    lightest, heaviest : float
        The true log masses between which the panels lie. `heaviest` may be infinite.
    width : float
        The greatest width of the even panels, in dex.
    """
    even_start = max(lightest, observed.min() - _EVEN_MARGIN)
    even_end = observed.max() + _EVEN_MARGIN
    edges = list(mass_panels(even_start, even_end, heaviest, width).edges)
    while edges[0] > lightest:
        # Only wide errors reach far below the data.
        step = np.clip(_PANEL_GROWTH * (even_start - edges[0]), width, _WIDEST_PANEL)
        edges.insert(0, max(lightest, edges[0] - step))
    return Panels(np.array(edges))


def _interpolation_panels(
    observation: Observation, observed: Floats, lightest: float, reach: float
) -> Panels:
    """Return panels over the true masses that a local quadrature can need.

    Those lie within `reach` dex of the observed masses that are served, and above `lightest`.
    """
    low = max(lightest, observed.min() - KERNEL_MARGIN - reach)
    heaviest_served = min(observed.max() + KERNEL_MARGIN, observation.log_mmax)
    high = max(heaviest_served + reach, low + _LEAST_INTERPOLATED_SPAN)
    return Panels(even_edges(low, high, _INTERPOLATION_WIDTH)).split_at(observation.model_breaks)


def _batches(mask: np.ndarray) -> list[np.ndarray]:
    """Return the indices at which a mask is true, `_ROWS_AT_ONCE` at a time."""
    indices = np.flatnonzero(mask)
    starts = range(0, len(indices), _ROWS_AT_ONCE)
    return [indices[start : start + _ROWS_AT_ONCE] for start in starts]


def _projected(panels: Panels, log_mass: Floats, weights: Floats) -> Floats:
    """Return rows on the panels' points that give Σ weights · φ(log_mass), for a smooth φ.

    The arguments are (J, n_local) arrays. Beyond the panels, φ is taken as it is at their ends.
    """
    n_rows, n_local = log_mass.shape
    n_points = len(panels.points)
    indices, basis = panels.basis(np.clip(log_mass.ravel(), panels.edges[0], panels.edges[-1]))
    basis *= weights.reshape(-1, 1)
    # The rows are laid end to end, so that one sum fills them all.
    row_starts = n_points * np.arange(n_rows)
    indices += row_starts.repeat(n_local)[:, None]
    sums = np.bincount(indices.ravel(), basis.ravel(), n_points * n_rows).astype(float)
    return sums.reshape(-1, n_points)


def _ln_sum(ln_components: Sequence[Floats]) -> Floats:
    """Return ln Σ exp of several arrays of one shape, element by element."""
    if len(ln_components) == 1:
        return ln_components[0]
    ln_peaks = np.maximum(np.max(ln_components, axis=0), _LEAST_LN)
    return ln_peaks + np.log(exp_or_zero(np.array(ln_components) - ln_peaks).sum(axis=0) + _TINY)


def _normalised(ln_terms: Floats) -> ScaledRows:
    """Return exp of a (J, n_points) array as scaled rows. The argument is overwritten."""
    ln_peaks = ln_terms.max(axis=1)
    ln_terms -= ln_peaks[:, None]
    rows = exp_or_zero(ln_terms)
    totals = rows.sum(axis=1)
    return ScaledRows(rows / totals[:, None], ln_peaks + np.log(totals))


def _weighted_sum(parts: Sequence[ScaledRows], ln_weights: Floats) -> ScaledRows:
    """Return the sum of several sets of J integrals, with (n_parts, J) weights given as ln."""
    ln_part_scales = np.array([part.ln_scales for part in parts]) + ln_weights
    ln_scales = np.logaddexp.reduce(ln_part_scales)
    shares = np.exp(ln_part_scales - ln_scales)[..., None]
    rows = np.sum([part.rows * share for part, share in zip(parts, shares, strict=True)], axis=0)
    return ScaledRows(rows, ln_scales)
