"""A cloud of (observed mass, trait), condensed to the few nodes at which integrals are done."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from mrpfit.engine.digest.joint_digest import JointCloud
from mrpfit.engine.digest.pair_digest import Cloud
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.numerics.quadrature import even_edges, lagrange_basis, legendre_rule

# For each axis, the width of a tile and its number of nodes.
Tiles = Sequence[tuple[float, int]]

_BAND_HEIGHT, _CLASS_ORDER = math.log(2), 8
USUAL_TILES = (0.4, 9), (_BAND_HEIGHT, 6)


def condense(cloud: Cloud, tiles: Tiles = USUAL_TILES) -> Cloud:
    """Nodes over which a smooth function has the same weighted sum. Weights may be negative."""
    (covariate, log_mass), weights = _condense(
        np.array([cloud.covariate, cloud.log_mass]), cloud.weights, tiles[::-1]
    )
    return Cloud(log_mass, covariate, weights)


def condense_joint(cloud: JointCloud, tiles: Tiles) -> JointCloud:
    points, weights = _condense(cloud.points[::-1], cloud.weights, tiles[::-1])
    return JointCloud(points[::-1], weights)


def _condense(
    points: Floats, weights: Floats, tiles: Tiles, axis: int = 0
) -> tuple[Floats, Floats]:
    """Cut into tiles along each axis in turn, and put a grid of nodes in each tile."""
    if axis < len(tiles):
        parts = [
            _condense(points[:, own], weights[own], tiles, axis + 1)
            for own in _parts(points[axis], tiles[axis][0])
        ]
        return np.hstack([each for each, _ in parts]), np.concatenate([each for _, each in parts])
    nodes = [_nodes(values, order) for values, (_, order) in zip(points, tiles, strict=True)]
    if len(weights) <= math.prod(map(len, nodes)):
        return points, weights
    *bases, last = map(lagrange_basis, nodes, points)
    products = weights[:, None]
    for basis in bases:
        products = (products[:, :, None] * basis[:, None]).reshape(len(weights), -1)
    return np.array(np.meshgrid(*nodes, indexing="ij")).reshape(len(nodes), -1), (
        products.T @ last
    ).ravel()


def condense_error_proxies(cloud: Cloud) -> tuple[Floats, Floats]:
    """Nodes and weights over which a smooth function of the trait alone has the same sum."""
    parts = []
    for chosen in _parts(cloud.covariate, _BAND_HEIGHT):
        nodes = _nodes(cloud.covariate[chosen], _CLASS_ORDER)
        parts.append(
            (nodes, cloud.weights[chosen] @ lagrange_basis(nodes, cloud.covariate[chosen]))
        )
    error_proxies, weights = np.hstack(parts)
    return error_proxies, weights


def _parts(values: Floats, width: float) -> Iterator[np.ndarray]:
    part = np.searchsorted(even_edges(values.min(), values.max(), width)[1:-1], values)
    return (np.flatnonzero(part == index) for index in np.unique(part))


def _nodes(values: Floats, order: int) -> Floats:
    distinct = np.unique(values.round(9))
    # A few well-parted values, as of a rounded column, are their own best nodes.
    if len(distinct) <= order and np.diff(distinct).min(initial=1) > np.ptp(distinct) / 20:
        return distinct
    return distinct[0] + np.ptp(distinct) * legendre_rule(order)[0]
