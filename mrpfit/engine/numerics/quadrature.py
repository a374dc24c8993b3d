"""Gauss–Legendre panels, for integrals over log mass and for the digest's nodes."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from mrpfit.engine.numerics.arrays import Floats

ORDER = 12
# With ORDER nodes, a panel this wide in dex resolves a cut-off as sharp as β = MAX_RESOLVED_BETA.
PANEL_WIDTH = 0.35
MAX_RESOLVED_BETA = 15.0
_MIN_PANELS = 4
_TAIL_GROWTH = 1.7
# At β = 0.05 the cut-off takes some 40 dex to end the distribution.
_TAIL_REACH = 80.0


@cache
def legendre_rule(order: int) -> tuple[Floats, Floats]:
    """Nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return (nodes + 1) / 2, weights / 2


def lagrange_basis(nodes: Floats, at: Floats) -> Floats:
    """The polynomials that are 1 at one node and 0 at the rest, shape (len(at), len(nodes))."""
    if len(nodes) == 1:
        return np.ones((len(at), 1))
    centre, half = (nodes.max() + nodes.min()) / 2, np.ptp(nodes) / 2
    vander, degree = np.polynomial.chebyshev.chebvander, len(nodes) - 1
    return vander((at - centre) / half, degree) @ np.linalg.inv(
        vander((nodes - centre) / half, degree)
    )


@dataclass(frozen=True)
class Panels:
    """Adjacent intervals with `order` Gauss–Legendre nodes in each."""

    edges: Floats
    order: int = ORDER

    @cached_property
    def points(self) -> Floats:
        nodes, _ = legendre_rule(self.order)
        return (self.edges[:-1, None] + np.diff(self.edges)[:, None] * nodes).ravel()

    @cached_property
    def weights(self) -> Floats:
        return np.outer(np.diff(self.edges), legendre_rule(self.order)[1]).ravel()

    def split_at(self, breaks: Iterable[float]) -> "Panels":
        """The same range with further edges, so that no panel holds a kink."""
        extra = np.fromiter(breaks, dtype=float)
        inside = extra[(extra > self.edges[0]) & (extra < self.edges[-1])]
        return Panels(np.union1d(self.edges, inside), self.order)

    def rule(self, breaks: Iterable[float]) -> tuple[Floats, Floats]:
        """Points and weights for an integrand with kinks. Slivers of a panel get fewer nodes."""
        edges = self.split_at(breaks).edges
        widths = np.diff(edges)
        shares = widths / np.diff(self.edges)[np.searchsorted(self.edges, edges[:-1], "right") - 1]
        orders = np.maximum(np.ceil(self.order * shares**0.3), 3).astype(int)
        nodes, weights = np.hstack([legendre_rule(order) for order in orders.tolist()])
        widths = widths.repeat(orders)
        return edges[:-1].repeat(orders) + widths * nodes, widths * weights

    def basis(self, at: Floats) -> tuple[np.ndarray, Floats]:
        """Indices into `points` and weights that interpolate to `at`, both (len(at), order)."""
        panel = np.clip(np.searchsorted(self.edges, at) - 1, 0, len(self.edges) - 2)
        local = (at - self.edges[panel]) / np.diff(self.edges)[panel]
        indices = panel[:, None] * self.order + np.arange(self.order)
        return indices, lagrange_basis(legendre_rule(self.order)[0], local)

    def project(self, at: Floats, weights: Floats) -> Floats:
        """Weights w on `points` with Σ w f(points) = Σ weights f(at) for smooth f."""
        indices, values = self.basis(at)
        return np.bincount(
            indices.ravel(), (values * weights[:, None]).ravel(), len(self.points)
        ).astype(float)


def even_edges(low: float, high: float, width: float = PANEL_WIDTH) -> Floats:
    """Equal steps from `low` to `high`, none wider than `width`."""
    return np.linspace(low, high, max(1, math.ceil((high - low) / width)) + 1)


def mass_panels(low: float, top: float, high: float, width: float = PANEL_WIDTH) -> Panels:
    """Panels from `low` to `high`: even as far as `top`, where the haloes end, then widening.

    `high` may be infinite.
    """
    top = min(max(top, low + 1e-3), high)
    edges = list(even_edges(low, top, min(width, (top - low) / _MIN_PANELS)))
    step, end = edges[1] - edges[0], min(high, top + _TAIL_REACH)
    while edges[-1] < end:
        edges.append(min(edges[-1] + step, end))
        step = max(step, (_TAIL_GROWTH - 1) * (edges[-1] - top))
    return Panels(np.array(edges))


def gauss_rule(values: Floats, weights: Floats, order: int) -> tuple[Floats, Floats]:
    """Nodes and shares, (B, order), with the moments of (n,) values under each row of weights.

    It is the Stieltjes recurrence. Where there are too few distinct values, shares are zero.
    """
    weights = weights / weights.sum(axis=1, keepdims=True)
    centred, least = values - values.mean(), 1e-6 * np.ptp(values) + 1e-9
    previous, current, norm = (
        np.zeros_like(weights),
        np.ones_like(weights),
        np.zeros((len(weights), 1)),
    )
    matrix = np.zeros((len(weights), order, order))
    for step in range(order):
        mean = (weights * centred * current**2).sum(axis=1, keepdims=True)
        matrix[:, step, step] = mean[:, 0]
        following = (centred - mean) * current - norm * previous
        norm = np.sqrt((weights * following**2).sum(axis=1, keepdims=True))
        norm *= norm > least
        previous, current = current, following / np.where(norm, norm, np.inf)
        if step + 1 < order:
            matrix[:, step + 1, step] = norm[:, 0]
    nodes, vectors = np.linalg.eigh(matrix)
    shares = vectors[:, 0] ** 2
    return np.clip(nodes + values.mean(), values.min(), values.max()), shares * (shares > 1e-14)
