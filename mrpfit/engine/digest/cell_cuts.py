"""Cutting a digest at a log mass that lies inside its cells.

A digest is a fine histogram of log mass, whose cells each keep a count, a mean and a variance.
A cell does not say on which side of the cut each of its haloes lies. They are taken to be spread
evenly over the range that has the cell's mean and variance, which is mean ± √3 σ. The number on
each side is then wrong only by the binomial noise of one cell, 0.001 to 0.002 dex wide.

Masses that are whole numbers of particles are not spread evenly. There each is taken to fill the
half particle on either side, and the cut is moved to lie between two of them.
"""

import math
from dataclasses import replace

import numpy as np

from mrpfit.engine.digest.mass_digest import TIED_SPREAD, MassDigest
from mrpfit.engine.digest.tally import Tally
from mrpfit.engine.numerics.arrays import LN10, Floats, Integers

# A mass this close to a cut, in dex, is on it: float32 holds a log mass no better.
_ON_THE_CUT = 1e-6
# A cut this close to the edge of a cell leaves the cell whole.
_ON_THE_EDGE = 2e-6
# The particle mass is looked for among this many of the lightest cells.
_CELLS_SEARCHED = 60
_FEWEST_DISTINCT_MASSES = 4
_FEWEST_TIED_HALOS = 3
# How far from a whole number of particles a written mass may be.
_OFF_WHOLE = 0.05
_LEAST_VARIANCE = 1e-14


def particle_mass_shown(digest: MassDigest) -> float | None:
    """Return the mass of which the lightest haloes are whole multiples, if there is one.

    Only cells that hold a single mass can show it, and those end at about 700 particles.
    """
    is_tied = digest.holds_one_mass(_FEWEST_TIED_HALOS)
    masses = 10 ** digest.means[:_CELLS_SEARCHED][is_tied[:_CELLS_SEARCHED]]
    if len(masses) < _FEWEST_DISTINCT_MASSES:
        return None
    # Counting the steps across the whole range averages over the masses' rounding.
    steps = np.round(np.diff(masses) / np.diff(masses).min())
    particles = np.round(masses * steps.sum() / np.ptp(masses))
    if particles[0] < 1:
        return None
    particle_mass = float(masses.sum() / particles.sum())
    if np.abs(masses / particle_mass - particles).max() > _OFF_WHOLE:
        return None
    return particle_mass


def counts_between(digest: MassDigest, edges: Floats, particle_mass: float | None) -> Floats:
    """Return the number of haloes between each pair of log masses.

    The digest must hold none beyond the outer edges. A halo on an edge belongs above it.
    """
    above = [digest.counts @ _shares_above(digest, edge, particle_mass) for edge in edges[1:-1]]
    return -np.diff([digest.counts.sum(), *above, 0.0])


def cut_tally(tally: Tally, limit: float, particle_mass: float | None, *, upper: bool) -> Tally:
    """Return the tally of the haloes within a lower or an `upper` limit on log mass.

    The limit is inclusive. The tally's coarser digests, of mass with an error or a distance, and
    those of its jackknife regions are cut too. The counts of rows are left as they were.
    """
    digest = tally.digest
    if upper:
        shares = 1 - _shares_above(digest, limit + 2 * _ON_THE_CUT, particle_mass)
    else:
        shares = _shares_above(digest, limit, particle_mass)
    kept = digest.counts * shares
    regions = {
        index: cut_tally(region, limit, particle_mass, upper=upper)
        for index, region in tally.regions.items()
    }

    def cut(mass_cells: Integers, moments: Floats, width: int) -> Floats:
        """Return one digest's moments, for cells that are `width` of the mass digest's wide."""
        # A column is the run of fine cells that one coarse cell covers in mass.
        columns = digest.cells // width
        cut_moments = moments * np.isin(mass_cells // width, columns[kept > 0])
        for column in np.intersect1d(columns[kept > 0], columns[kept < digest.counts]):
            chosen = mass_cells // width == column
            corner = float(digest.scale.edge(np.array([column * width]))[0])
            total = kept[columns == column].sum()
            cut_moments[:, chosen] = _part_of_cells(
                moments[:, chosen], limit - corner, total, upper=upper
            )
        return cut_moments

    pairs = {
        name: replace(pair, moments=cut(pair.mass_cells, pair.moments, pair.CELL_WIDTH))
        for name, pair in tally.pairs.items()
    }
    if joint := tally.joint:
        joint = replace(joint, moments=cut(joint.mass_cells, joint.moments, joint.CELL_WIDTH))
    digest = replace(digest, moments=cut(digest.cells, digest.moments, 1))
    with_empty_cells = Tally(digest, tally.row_counts, pairs, joint=joint)
    # Reweighting by one drops the cells that were emptied.
    result = with_empty_cells.reweighted(lambda _: 1.0)
    margins = tally.margins
    if margins and (shares < 1).any():
        margins = replace(margins, heights=None)
    digest = _with_ends(result.digest, limit, upper=upper)
    return replace(result, digest=digest, regions=regions, margins=margins)


def _shares_above(digest: MassDigest, log_mass: float, particle_mass: float | None) -> Floats:
    """Return the share of each cell's haloes that lie at or above a log mass."""
    cut, step = log_mass - _ON_THE_CUT, 0.0
    if particle_mass:
        first_above = max(math.ceil(10**cut / particle_mass), 1)
        cut = math.log10((first_above - 0.5) * particle_mass)
        step = 1 / (LN10 * first_above)

    shares = (digest.means >= cut).astype(float)
    starts_below = digest.scale.edge(digest.cells) < cut - _ON_THE_EDGE
    ends_above = digest.scale.edge(digest.cells + 1) > cut + _ON_THE_EDGE
    holds_cut = starts_below & ends_above
    for index in np.flatnonzero(holds_cut & (digest.spreads > TIED_SPREAD)):
        half_width = math.sqrt(3 * (digest.spreads[index] ** 2 + step**2 / 12))
        share = np.clip(0.5 + (digest.means[index] - cut) / (2 * half_width), 0, 1)
        shares[index] = round(share * digest.counts[index]) / digest.counts[index]
    return shares


def _part_of_cells(moments: Floats, cut: float, total: float, *, upper: bool) -> Floats:
    """Return the moments of the parts of some cells that lie within a limit.

    The cells' other quantities follow log mass along their lines of regression.

    Parameters
    ----------
    moments : (rows, n_cells) array
        The count, the sum of each quantity, and then the sums of their products, as the upper
        triangle of a matrix. The first quantity is log mass above the cells' common corner.
    cut : float
        The limit, in dex above that corner.
    total : float
        How many haloes are within it, in all the cells together.
    """
    n_axes = {3: 1, 6: 2, 10: 3}[len(moments)]
    first, second = np.triu_indices(n_axes)
    counts = moments[0]
    means = moments[1 : 1 + n_axes] / counts
    covariances = moments[1 + n_axes :] / counts - means[first] * means[second]

    variance = np.maximum(covariances[0], _LEAST_VARIANCE)
    low = means[0] - np.sqrt(3 * variance)
    high = means[0] + np.sqrt(3 * variance)
    inside = np.clip(cut + _ON_THE_CUT if upper else cut - _ON_THE_CUT, low, high)
    kept_low, kept_high = (low, inside) if upper else (inside, high)
    shares = _with_total((kept_high - kept_low) / (high - low), counts, total)

    slopes = covariances[:n_axes] / variance
    means = means + slopes * ((kept_low + kept_high) / 2 - means[0])
    narrowing = (kept_high - kept_low) ** 2 / 12 - variance
    covariances = covariances + slopes[first] * slopes[second] * narrowing
    products = covariances + means[first] * means[second]
    return shares * counts * np.vstack([np.ones(len(counts)), means, products])


def _with_total(shares: Floats, counts: Floats, total: float) -> Floats:
    """Return the shares of some cells' counts, adjusted so that they come to `total` haloes."""
    excess = float(shares @ counts) - total
    room = shares if excess > 0 else 1 - shares
    # The cells that the limit passes through are the uncertain ones, so they give way first.
    uncertain = room * ((shares > 0) & (shares < 1))
    if uncertain @ counts >= abs(excess):
        room = uncertain
    if not room.any():
        return shares
    return shares - room * excess / (room @ counts)


def _with_ends(digest: MassDigest, limit: float, *, upper: bool) -> MassDigest:
    """Return the digest with an estimate of its lightest or heaviest halo, if that was cut off."""
    if not len(digest.cells):
        return MassDigest(digest.scale)
    log_masses, _ = digest.points()
    if upper and digest.heaviest > limit + _ON_THE_CUT:
        return replace(digest, heaviest=float(log_masses.max()))
    if not upper and digest.lightest < limit - _ON_THE_CUT:
        return replace(digest, lightest=float(log_masses.min()))
    return digest
