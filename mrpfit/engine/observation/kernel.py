"""The integrals over true mass (§3), as matrices that act on dn/dlog10 M at shared points.

Wide normal errors are summed on one quadrature. Errors too narrow for it, and other shapes, get
a quadrature of their own, to which dn/dlog10 M is interpolated.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mrpfit.engine.digest.nodes import USUAL_TILES, Tiles, condense
from mrpfit.engine.digest.pair_digest import Cloud
from mrpfit.engine.numerics.arrays import Floats, densities
from mrpfit.engine.numerics.failures import EngineError, Fault
from mrpfit.engine.numerics.quadrature import (
    PANEL_WIDTH,
    Panels,
    even_edges,
    legendre_rule,
    mass_panels,
)
from mrpfit.engine.observation.observation import Observation
from mrpfit.engine.observation.scatter import Scatter, stretch_range

_NARROW = 0.05
# Errors that vary with true mass are always summed on the shared quadrature, so have a floor.
_LEAST_STRETCHED = 0.01
_PANEL_IN_SIGMAS = 4
_FINE_WIDTH = 0.15
# The kernel serves observed masses this far beyond the lightest and heaviest halo.
MARGIN = 1.0
_FURTHEST_SCATTER = 30.0
_NEGLIGIBLE = -300.0
_ROWS_AT_ONCE = 512
# Narrow errors blur a limit over these distances, which the quadrature must then resolve.
_NEAR_LIMIT = np.outer([-1, 1], 0.3 / 3.0 ** np.arange(6)).ravel()


@dataclass(frozen=True)
class Kernel:
    """`masses` and `weights` are the shared quadrature; `fine` holds the interpolation's nodes."""

    observation: Observation
    scatter: Scatter
    masses: Floats
    weights: Floats
    fine: Panels | None

    @classmethod
    def covering(
        cls, observation: Observation, scatter: Scatter, observed: Floats, error_proxies: Floats
    ) -> "Kernel":
        """For haloes within the ranges of these observed log masses and traits."""
        sigmas, residuals = scatter.sigma(error_proxies), scatter.residuals
        least, most = stretch_range(scatter) * [sigmas.min(), sigmas.max()]
        reach = scatter_reach(scatter, most)
        floor = max(observation.on_true.lightest, scatter.lightest)
        limits = np.array([observation.lightest_observed, observation.log_mmax])
        low = max(floor, limits[0] - reach)
        start = max(low, observed.min() - 0.3)

        local = _is_local(scatter, sigmas)
        finest = _LEAST_STRETCHED if scatter.stretch else _NARROW
        width = min(_PANEL_IN_SIGMAS * max(least, finest), PANEL_WIDTH)
        if scatter.modelled or residuals.custom is not None:
            width = min(width, _PANEL_IN_SIGMAS * _NARROW)
        edges = list(mass_panels(start, observed.max() + 0.3, limits[1] + reach, width).edges)
        while edges[0] > low:
            # Only wide errors reach far below the data.
            edges.insert(0, max(low, edges[0] - np.clip(0.4 * (start - edges[0]), width, 1)))
        breaks, fine = [observation.on_true.breaks, np.array(observation.model_breaks)], None
        if local.any():
            breaks += [observation.on_observed.breaks, limits, np.add.outer(limits, _NEAR_LIMIT)]
            beyond = scatter_reach(scatter, max(sigmas[local].max(), _NARROW))
            lightest = max(low, observed.min() - MARGIN - beyond)
            heaviest = max(min(observed.max() + MARGIN, limits[1]) + beyond, lightest + 0.01)
            fine = Panels(even_edges(lightest, heaviest, _FINE_WIDTH)).split_at(
                observation.model_breaks
            )
        masses, weights = Panels(np.array(edges)).rule(np.concatenate(breaks, axis=None))
        return cls(observation, scatter, masses, weights, fine)

    def condensed(self, cloud: Cloud, tiles: Tiles = USUAL_TILES) -> Cloud:
        """The nodes for these haloes. Where the model has steps, they must resolve the errors."""
        (width, order), *others = tiles
        if self.observation.model_breaks:
            least = self.scatter.sigma(cloud.covariate).min() * stretch_range(self.scatter)[0]
            width = min(width, max(order * least / 3, 0.04))
        if rounding := self.observation.rounding:
            # A digest blurs each value slightly, which would cut into the bins at the limits.
            cloud = replace(cloud, log_mass=rounding.nearest(cloud.log_mass))
        return condense(cloud, [(width, order), *others])

    @cached_property
    def points(self) -> Floats:
        return self.masses if self.fine is None else np.r_[self.masses, self.fine.points]

    @cached_property
    def _log_weights(self) -> Floats:
        selected = self.observation.on_true.log_fraction(self.masses)
        return np.log(self.weights * self.observation.volume) + selected

    def rows(self, observed: Floats, error_proxies: Floats) -> tuple[Floats, Floats]:
        """(J, K) rows and (J,) log scales: n(m′, trait) = e^scale · row · dn/dlog10 M.

        n leaves out the limits and any selection on observed mass. For rounded masses it is the
        mean over the bin.
        """
        observation = self.observation
        if observation.rounding is None:
            return self.point_rows(observed, error_proxies)
        half = observation.rounding.step / 2
        low = np.maximum(observed - half, np.minimum(observation.log_mmin, observed))
        high = np.minimum(observed + half, np.maximum(observation.log_mmax, observed))
        nodes, weights = legendre_rule(2 + int(12 * half))
        places = low + np.outer(nodes, high - low)
        selection = observation.on_observed.log_fraction
        logs = np.log(np.outer(weights, (high - low) / (2 * half))) + selection(places)
        parts = [self.point_rows(each, error_proxies) for each in places]
        return mixed_rows(parts, logs - selection(observed))

    def point_rows(self, observed: Floats, error_proxies: Floats) -> tuple[Floats, Floats]:
        """As `rows`, for masses that are not rounded."""
        rows, scales = np.zeros((len(observed), len(self.points))), np.zeros(len(observed))
        local = _is_local(self.scatter, self.scatter.sigma(error_proxies)) & (self.fine is not None)
        for wanted, method, columns in (
            (~local, self._shared_rows, slice(len(self.masses))),
            (local, self._local_rows, slice(len(self.masses), None)),
        ):
            chosen = np.flatnonzero(wanted)
            for start in range(0, len(chosen), _ROWS_AT_ONCE):
                part = chosen[start : start + _ROWS_AT_ONCE]
                rows[part, columns], scales[part] = method(
                    observed[part], error_proxies[part, None]
                )
        return rows, scales

    def exposure(self, error_proxy: float) -> Floats:
        """The (K,) row that gives the expected count if every halo had this trait."""
        observation, error_proxies = self.observation, np.array([error_proxy])
        row = np.exp(self._log_weights + self.scatter.log_chance(error_proxies, self.masses))
        limits = [observation.log_mmin, observation.log_mmax]
        if np.isfinite(limits).any() or observation.on_observed is observation.selection:
            breaks, accepted = np.sort(np.r_[limits, observation.on_observed.breaks]), 0.0 * row
            for errors, share in self._mixture(error_proxies):
                sigmas = np.broadcast_to(errors, len(row))
                observed, chances = self.scatter.residuals.rule(self.masses, sigmas, breaks, +1)
                accepted += share * (chances * np.exp(observation.log_accepted(observed))).sum(
                    axis=1
                )
            row *= accepted
        return np.r_[row, np.zeros(len(self.points) - len(row))]

    def _shared_rows(self, observed: Floats, error_proxies: Floats) -> tuple[Floats, Floats]:
        offsets, log_pdf = observed[:, None] - self.masses, self.scatter.residuals.log_pdf
        parts = [
            log_pdf(offsets / sigmas) + np.log(share / sigmas)
            for sigmas, share in self._mixture(error_proxies)
        ]
        logs = parts[0]
        if len(parts) > 1:
            peaks = np.maximum(np.max(parts, axis=0), -1e300)
            logs = peaks + np.log(densities(np.array(parts) - peaks).sum(axis=0) + 1e-300)
        logs += self._log_weights + self.scatter.log_chance(error_proxies, self.masses)
        return _normalised(logs)

    def _mixture(self, error_proxies: Floats) -> list[tuple[Floats, Floats]]:
        """The errors of these traits and their chances, against the shared quadrature's masses."""
        sigmas, stretch = self.scatter.sigma(error_proxies), self.scatter.stretch
        if stretch is None:
            return [(sigmas, np.ones(1))]
        return [
            (np.maximum(sigmas * factors, _LEAST_STRETCHED), chances + 1e-300)
            for factors, chances in zip(*stretch.mixture(self.masses), strict=True)
        ]

    def _local_rows(self, observed: Floats, error_proxies: Floats) -> tuple[Floats, Floats]:
        assert self.fine is not None
        scatter, selection = self.scatter, self.observation.on_true
        sigmas = scatter.sigma(error_proxies[:, 0])
        breaks = np.union1d(selection.breaks, self.observation.model_breaks)
        masses, chances = scatter.residuals.rule(observed, sigmas, breaks, -1)
        with np.errstate(divide="ignore"):
            logs = np.log(chances) + selection.log_fraction(masses)
        weights, scales = _normalised(logs + scatter.log_chance(error_proxies, masses))
        indices, basis = self.fine.basis(np.clip(masses.ravel(), *self.fine.edges[[0, -1]]))
        size = len(self.fine.points)
        indices += (size * np.arange(len(observed))).repeat(masses.shape[1])[:, None]
        basis *= weights.reshape(-1, 1)
        rows = np.bincount(indices.ravel(), basis.ravel(), size * len(observed)).astype(float)
        return rows.reshape(-1, size), scales + math.log(self.observation.volume)


def mixed_rows(
    parts: Sequence[tuple[Floats, Floats]], log_weights: Floats
) -> tuple[Floats, Floats]:
    """The weighted sum of several rows and log scales, in the same form."""
    logs = np.array([scales + each for (_, scales), each in zip(parts, log_weights, strict=True)])
    scales = np.logaddexp.reduce(logs)
    shares = np.exp(logs - scales)[..., None]
    return np.sum([rows * share for (rows, _), share in zip(parts, shares, strict=True)], 0), scales


def scatter_reach(scatter: Scatter, sigma: float) -> float:
    """How far in dex a halo can scatter."""
    reach = scatter.residuals.reach * sigma
    if scatter.residuals.custom is not None and not reach <= _FURTHEST_SCATTER:
        raise EngineError("the expected number of haloes diverges", Fault.HEAVY_TAILS)
    return max(reach, 1e-6)


def _is_local(scatter: Scatter, sigmas: Floats) -> np.ndarray:
    return ((sigmas < _NARROW) | (scatter.residuals.custom is not None)) & (not scatter.stretch)


def _normalised(logs: Floats) -> tuple[Floats, Floats]:
    peaks = logs.max(axis=1)
    logs -= peaks[:, None]
    # Subnormal numbers would slow every later product.
    rows = np.exp(logs, out=np.zeros_like(logs), where=logs > _NEGLIGIBLE)
    totals = rows.sum(axis=1)
    return rows / totals[:, None], peaks + np.log(totals)
