"""Condensing a cloud of weighted points to the few nodes at which a likelihood is worked out.

A likelihood needs Σᵢ wᵢ f(xᵢ) over the points of a cloud, where f is smooth and costly. The cloud
is cut into *tiles*, and a small grid of nodes Xⱼ is put in each. Within a tile, f is replaced by
the polynomial through those nodes, f(x) ≈ Σⱼ f(Xⱼ) Lⱼ(x). So

    Σᵢ wᵢ f(xᵢ) ≈ Σⱼ Wⱼ f(Xⱼ),   Wⱼ = Σᵢ wᵢ Lⱼ(xᵢ).

The weights Wⱼ have the same total as the wᵢ, but some may be negative. See "The digest" in
docs/methods.md.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mrpfit.engine.digest.joint_digest import JointCloud
from mrpfit.engine.digest.pair_digest import Cloud
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.numerics.quadrature import even_edges, lagrange_basis, legendre_rule


class Tile(NamedTuple):
    """The greatest width of a tile along one axis, and its number of nodes along that axis."""

    width: float
    order: int


# One for each axis of a cloud.
Tiles = Sequence[Tile]

# For log mass in dex, and then for a covariate, which is the natural logarithm of a quantity.
USUAL_TILES = (Tile(width=0.4, order=9), Tile(width=math.log(2), order=6))
_COVARIATE_ALONE = Tile(width=math.log(2), order=8)
# Values that agree to this many decimals are the same.
_DECIMALS = 9
# Values are well parted if their range is less than this many times their least gap.
_MOST_GAPS_IN_RANGE = 20


def condense(cloud: Cloud, tiles: Tiles = USUAL_TILES) -> Cloud:
    """Return nodes over which a smooth function has nearly the cloud's weighted sum.

    The `tiles` are for log mass and then for the covariate.
    """
    # The cloud is cut along its last axis first.
    points = np.array([cloud.covariate, cloud.log_mass])
    (covariate, log_mass), weights = _condense(points, cloud.weights, tiles[::-1])
    return Cloud(log_mass, covariate, weights)


def condense_joint(cloud: JointCloud, tiles: Tiles) -> JointCloud:
    """Return the nodes of a light cone's cloud, as `condense` does for one of two axes.

    The `tiles` are for log mass, ln distance and the *error proxy*, which sets a mass error.
    """
    points, weights = _condense(cloud.points[::-1], cloud.weights, tiles[::-1])
    return JointCloud(points[::-1], weights)


def condense_covariate(values: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return (n_nodes,) nodes and their weights, for (n,) weighted values of one covariate."""
    nodes = []
    node_weights = []
    for in_tile in _indices_by_tile(values, _COVARIATE_ALONE.width):
        tile_nodes = _nodes_across(values[in_tile], _COVARIATE_ALONE.order)
        nodes.append(tile_nodes)
        node_weights.append(weights[in_tile] @ lagrange_basis(tile_nodes, values[in_tile]))
    return np.concatenate(nodes), np.concatenate(node_weights)


def _condense(
    points: Floats, weights: Floats, tiles: Tiles, axis: int = 0
) -> tuple[Floats, Floats]:
    """Cut weighted points into tiles, and return the nodes of all the tiles.

    Parameters
    ----------
    points : (n_axes, n) array
        The coordinates xᵢ, with a row for each of the `tiles` and in the unit of its width.
    weights : (n,) array
        Their weights wᵢ.
    axis : int
        The row along which the points are cut first. Each part is then cut along the later ones.

    Returns
    -------
    nodes : (n_axes, n_nodes) array
        The Xⱼ, tile by tile.
    node_weights : (n_nodes,) array
        Their weights Wⱼ.
    """
    if axis == len(tiles):
        return _condense_tile(points, weights, [tile.order for tile in tiles])

    nodes = []
    node_weights = []
    for in_part in _indices_by_tile(points[axis], tiles[axis].width):
        part_nodes, part_weights = _condense(points[:, in_part], weights[in_part], tiles, axis + 1)
        nodes.append(part_nodes)
        node_weights.append(part_weights)
    return np.hstack(nodes), np.concatenate(node_weights)


def _condense_tile(points: Floats, weights: Floats, orders: list[int]) -> tuple[Floats, Floats]:
    """Return one tile's grid of nodes and their weights.

    If the tile has no more points than the grid would have nodes, its points are returned instead.

    Parameters
    ----------
    points, weights : (n_axes, n) and (n,) arrays
        The xᵢ that lie in the tile, and their wᵢ.
    orders : list of int
        The most nodes along each axis.

    Returns
    -------
    grid, grid_weights : (n_axes, n_nodes) and (n_nodes,) arrays
        The Xⱼ and their Wⱼ.
    """
    axes = [_nodes_across(values, order) for values, order in zip(points, orders, strict=True)]
    if len(weights) <= math.prod(len(nodes) for nodes in axes):
        return points, weights

    # A node's polynomial is a product with one factor for each axis.
    bases = [lagrange_basis(nodes, values) for nodes, values in zip(axes, points, strict=True)]
    products = weights[:, None]
    for basis in bases[:-1]:
        products = (products[:, :, None] * basis[:, None]).reshape(len(weights), -1)
    grid_weights = (products.T @ bases[-1]).ravel()
    grid = np.array(np.meshgrid(*axes, indexing="ij")).reshape(len(axes), -1)
    return grid, grid_weights


def _indices_by_tile(values: Floats, width: float) -> Iterator[np.ndarray]:
    """Yield the indices of the values in each occupied tile, for equal tiles up to `width` wide."""
    inner_edges = even_edges(values.min(), values.max(), width)[1:-1]
    tile_of_value = np.searchsorted(inner_edges, values)
    for tile in np.unique(tile_of_value):
        yield np.flatnonzero(tile_of_value == tile)


def _nodes_across(values: Floats, order: int) -> Floats:
    """Return at most `order` nodes at which to interpolate over the range of these values."""
    distinct = np.unique(values.round(_DECIMALS))
    span = np.ptp(distinct)
    # A few well-parted values, as of a rounded column, are their own best nodes.
    if len(distinct) <= order and np.diff(distinct).min(initial=1) > span / _MOST_GAPS_IN_RANGE:
        return distinct
    unit_nodes, _ = legendre_rule(order)
    return distinct[0] + span * unit_nodes
