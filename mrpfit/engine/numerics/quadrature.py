"""Gaussian quadrature, for integrals over log mass, and to stand for many values by a few.

A *rule* is a pair of arrays, points x and weights w, for which ∫ f dx ≈ Σ w f(x). A *panel* is an
interval with a Gauss–Legendre rule of its own. The polynomial through a panel's points also
interpolates f within it. Log masses are log10, and their widths are in dex. β is the sharpness of
the MRP's cut-off, exp[−(M/H★)^β].
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from mrpfit.engine.numerics.arrays import Floats, sums_by

# The usual number of points in a panel.
ORDER = 12
# With ORDER points, a panel this wide in dex resolves a cut-off as sharp as β = MAX_RESOLVED_BETA.
PANEL_WIDTH = 0.35
MAX_RESOLVED_BETA = 15.0
# Edges are rounded to this many decimals, so that two which differ only by rounding become one.
EDGE_DECIMALS = 9

# The even part of `mass_panels` has at least this many panels, and spans at least this many dex.
_MIN_PANELS = 4
_LEAST_SPAN = 1e-3
# The tail starts with two panels of the even width. After those, each edge lies this many times
# further from the tail's start than the one before.
_TAIL_GROWTH = 1.7
# The tail's length in dex. At β = 0.05 the cut-off takes some 40 dex to end the distribution.
_TAIL_REACH = 80.0
# A part of a panel gets the panel's number of points times this power of its share of the width,
# but never fewer than the least order.
_SLIVER_POWER = 0.3
_LEAST_ORDER = 3
# `gauss_rule` adds no more nodes once a polynomial's norm is below this share of the values' range
# plus this floor.
_LEAST_RELATIVE_NORM = 1e-6
_LEAST_NORM = 1e-9
# It takes a smaller share of a node than this as zero.
_LEAST_SHARE = 1e-14


@cache
def legendre_rule(order: int) -> tuple[Floats, Floats]:
    """Return the (order,) Gauss–Legendre nodes and weights on [0, 1].

    The arrays are cached and shared, so they must not be changed.
    """
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return (nodes + 1) / 2, weights / 2


def lagrange_basis(nodes: Floats, at: Floats) -> Floats:
    """Return the values `at` some places of the polynomials that are 1 at one node, 0 at the rest.

    The shape is (len(at), len(nodes)). Its product with f(nodes) interpolates f to those places.
    """
    if len(nodes) == 1:
        return np.ones((len(at), 1))
    centre = (nodes.max() + nodes.min()) / 2
    half_range = np.ptp(nodes) / 2
    degree = len(nodes) - 1
    chebyshev_at = np.polynomial.chebyshev.chebvander((at - centre) / half_range, degree)
    chebyshev_at_nodes = np.polynomial.chebyshev.chebvander((nodes - centre) / half_range, degree)
    return chebyshev_at @ np.linalg.inv(chebyshev_at_nodes)


@dataclass(frozen=True)
class Panels:
    """The intervals between rising `edges`, with `order` Gauss–Legendre points in each."""

    edges: Floats
    order: int = ORDER

    @cached_property
    def points(self) -> Floats:
        """The (n_panels · order,) points, in rising order."""
        unit_nodes, _ = legendre_rule(self.order)
        return (self.edges[:-1, None] + np.diff(self.edges)[:, None] * unit_nodes).ravel()

    @cached_property
    def weights(self) -> Floats:
        """The weight of each point. Together they sum to the whole range."""
        _, unit_weights = legendre_rule(self.order)
        return np.outer(np.diff(self.edges), unit_weights).ravel()

    def split_at(self, breaks: Iterable[float]) -> "Panels":
        """Return the same range with an edge at each break in it, so that no panel holds a kink."""
        new_edges = np.fromiter(breaks, dtype=float)
        is_inside = (new_edges > self.edges[0]) & (new_edges < self.edges[-1])
        return Panels(np.union1d(self.edges, new_edges[is_inside]), self.order)

    def rule(self, breaks: Iterable[float]) -> tuple[Floats, Floats]:
        """Return points and weights for an integrand that has kinks or steps at the `breaks`.

        The panels are split there, and the narrow parts get fewer points than a whole panel.
        """
        edges = self.split_at(breaks).edges
        starts = edges[:-1]
        widths = np.diff(edges)
        parent_panel = np.searchsorted(self.edges, starts, "right") - 1
        shares = widths / np.diff(self.edges)[parent_panel]
        orders = np.maximum(np.ceil(self.order * shares**_SLIVER_POWER), _LEAST_ORDER).astype(int)

        unit_nodes, unit_weights = np.hstack([legendre_rule(order) for order in orders.tolist()])
        width_by_point = widths.repeat(orders)
        points = starts.repeat(orders) + width_by_point * unit_nodes
        return points, width_by_point * unit_weights

    def basis(self, at: Floats) -> tuple[np.ndarray, Floats]:
        """Return indices into `points`, and the factors that interpolate from those to `at`.

        Both are (len(at), order), and f(at) ≈ Σ factors · f(points[indices]) along the last axis.
        Beyond the ends, the outer panels' polynomials are extrapolated.
        """
        panel = np.clip(np.searchsorted(self.edges, at) - 1, 0, len(self.edges) - 2)
        place_in_panel = (at - self.edges[panel]) / np.diff(self.edges)[panel]
        indices = panel[:, None] * self.order + np.arange(self.order)
        unit_nodes, _ = legendre_rule(self.order)
        return indices, lagrange_basis(unit_nodes, place_in_panel)

    def project(self, at: Floats, weights: Floats) -> Floats:
        """Return weights W on `points`, with Σ W f(points) = Σ weights f(at) for any smooth f."""
        indices, factors = self.basis(at)
        return sums_by(indices.ravel(), (factors * weights[:, None]).ravel(), len(self.points))


def even_edges(low: float, high: float, width: float = PANEL_WIDTH) -> Floats:
    """Return the edges of the fewest equal steps from `low` to `high` that are within `width`."""
    n_steps = max(1, math.ceil((high - low) / width))
    return np.linspace(low, high, n_steps + 1)


def mass_panels(low: float, top: float, high: float, width: float = PANEL_WIDTH) -> Panels:
    """Return panels in log mass that are even where the haloes lie, and widen in the tail above.

    Parameters
    ----------
    low, high : float
        The ends of the range. `high` may be infinite: the tail ends after 80 dex at most.
    top : float
        The log mass at which the haloes end, and the tail starts.
    width : float
        The greatest width of the even panels.
    """
    tail_start = min(max(top, low + _LEAST_SPAN), high)
    tail_end = min(high, tail_start + _TAIL_REACH)
    even_width = min(width, (tail_start - low) / _MIN_PANELS)
    edges = list(even_edges(low, tail_start, even_width))

    step = edges[1] - edges[0]
    while edges[-1] < tail_end:
        edges.append(min(edges[-1] + step, tail_end))
        step = max(step, (_TAIL_GROWTH - 1) * (edges[-1] - tail_start))
    return Panels(np.array(edges))


def gauss_rule(values: Floats, weights: Floats, order: int) -> tuple[Floats, Floats]:
    """Return a few nodes and shares that stand for a weighted set of values.

    Σ shares · f(nodes) is the weighted mean of f(values), exactly so for any polynomial of degree
    below 2 · `order`. The nodes are the eigenvalues of the distribution's Jacobi matrix, and the
    shares are the squares of the first components of its eigenvectors.

    Parameters
    ----------
    values : (n,) array
    weights : (B, n) array
        Each row weights the values in another way, and gets a rule of its own.

    Returns
    -------
    nodes, shares : (B, order) arrays
        Each row of shares sums to one. Where there are too few distinct values, some are zero.
    """
    centred_nodes, eigenvectors = np.linalg.eigh(_jacobi_matrices(values, weights, order))
    nodes = np.clip(centred_nodes + values.mean(), values.min(), values.max())
    shares = eigenvectors[:, 0] ** 2
    shares[shares <= _LEAST_SHARE] = 0
    return nodes, shares


def _jacobi_matrices(values: Floats, weights: Floats, order: int) -> Floats:
    """Return the lower triangles of the (B, order, order) Jacobi matrices, for `gauss_rule`.

    Let x be the values less their plain mean. The polynomials that are orthonormal under a row of
    weights follow from p₀ = 1 by the Stieltjes recurrence,

        bₖ₊₁ pₖ₊₁ = (x − aₖ) pₖ − bₖ pₖ₋₁,   aₖ = ⟨x pₖ²⟩.

    The matrix has the aₖ on its diagonal, and the norms bₖ beside it.
    """
    chances = weights / weights.sum(axis=1, keepdims=True)
    x = values - values.mean()
    least_norm = _LEAST_RELATIVE_NORM * np.ptp(values) + _LEAST_NORM

    matrices = np.zeros((len(chances), order, order))
    previous = np.zeros_like(chances)
    current = np.ones_like(chances)
    norm = np.zeros((len(chances), 1))
    for k in range(order):
        mean = (chances * x * current**2).sum(axis=1, keepdims=True)
        following = (x - mean) * current - norm * previous
        norm = np.sqrt((chances * following**2).sum(axis=1, keepdims=True))
        # Once the distinct values run out, every further polynomial is zero.
        norm[norm <= least_norm] = 0
        previous = current
        current = following / np.where(norm == 0, np.inf, norm)

        matrices[:, k, k] = mean[:, 0]
        if k + 1 < order:
            matrices[:, k + 1, k] = norm[:, 0]
    return matrices
