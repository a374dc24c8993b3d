"""A cloud of (observed mass, trait), condensed to the few nodes at which integrals are done."""

import math
from collections.abc import Iterator

import numpy as np

from mrpfit.engine.digest.pair_digest import Cloud
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.numerics.quadrature import even_edges, lagrange_basis, legendre_rule

_BAND_HEIGHT, _TRAIT_ORDER, _CLASS_ORDER = math.log(2), 6, 8
_TILE_WIDTH, _MASS_ORDER = 0.4, 9


def condense(cloud: Cloud) -> Cloud:
    """Nodes over which a smooth function has the same weighted sum. Weights may be negative."""
    return Cloud.joined(
        [
            _condense_tile(band[tile])
            for chosen in _parts(cloud.second, _BAND_HEIGHT)
            for band in [cloud[chosen]]
            for tile in _parts(band.log_mass, _TILE_WIDTH)
        ]
    )


def condense_traits(cloud: Cloud) -> tuple[Floats, Floats]:
    """Nodes and weights over which a smooth function of the trait alone has the same sum."""
    parts = []
    for chosen in _parts(cloud.second, _BAND_HEIGHT):
        nodes = _nodes(cloud.second[chosen], _CLASS_ORDER)
        parts.append((nodes, cloud.weights[chosen] @ lagrange_basis(nodes, cloud.second[chosen])))
    traits, weights = np.hstack(parts)
    return traits, weights


def _parts(values: Floats, width: float) -> Iterator[np.ndarray]:
    part = np.searchsorted(even_edges(values.min(), values.max(), width)[1:-1], values)
    return (np.flatnonzero(part == index) for index in np.unique(part))


def _nodes(values: Floats, order: int) -> Floats:
    distinct = np.unique(values.round(9))
    # A few well-parted values, as of a rounded column, are their own best nodes.
    if len(distinct) <= order and np.diff(distinct).min(initial=1) > np.ptp(distinct) / 20:
        return distinct
    return distinct[0] + np.ptp(distinct) * legendre_rule(order)[0]


def _condense_tile(tile: Cloud) -> Cloud:
    masses, traits = _nodes(tile.log_mass, _MASS_ORDER), _nodes(tile.second, _TRAIT_ORDER)
    if len(tile.weights) <= len(masses) * len(traits):
        return tile
    across = lagrange_basis(masses, tile.log_mass).T * tile.weights
    weights = across @ lagrange_basis(traits, tile.second)
    return Cloud(masses.repeat(len(traits)), np.tile(traits, len(masses)), weights.ravel())
