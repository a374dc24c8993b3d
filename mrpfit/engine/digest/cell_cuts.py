"""Cutting a digest at a log mass that lies inside its cells.

A digest is a fine histogram of log mass, whose cells each keep a count, a mean and a variance. A
*tally* holds that digest and any coarser ones, which have *covariates* such as error or distance.

A cell does not say on which side of the cut each of its haloes lies. They are taken to be spread
evenly over the range that has the cell's mean and variance, which is mean ± √3 σ. The number on
each side is then wrong only by the binomial noise of one cell, 0.001 to 0.002 dex wide.

Masses that are whole numbers of particles are not spread evenly. There each is taken to fill the
half particle on either side, and the cut is moved to lie between two of them.

Log masses are log10. They and the particle mass are in the working units, Msun/h or Msun. See
"The digest" in docs/methods.md.
"""

import math
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from mrpfit.engine.digest.covariate_digest import CovariateDigest
from mrpfit.engine.digest.mass_digest import TIED_SPREAD, MassDigest
from mrpfit.engine.digest.tally import Tally
from mrpfit.engine.numerics.arrays import LN10, Floats, Integers, uniform_variance

# A mass this close to a cut, in dex, is on it: float32 holds a log mass no better.
_ON_THE_CUT = 1e-6
# A cut this close to the edge of a cell, in dex, leaves the cell whole.
_ON_THE_EDGE = 2e-6
# The particle mass is looked for among this many of the lightest cells.
_CELLS_SEARCHED = 60
# To show it, this many of those cells must each hold one mass, shared by this many haloes.
_FEWEST_DISTINCT_MASSES = 4
_FEWEST_TIED_HALOS = 3
# A written mass may be this far from a whole number of particles, in particles.
_OFF_WHOLE = 0.05
# The variance of log mass in a cell is taken as at least this, in dex², since it is divided by.
_LEAST_VARIANCE = 1e-14
# The number of quantities in a digest, by its number of moments.
_N_AXES = {3: 1, 6: 2, 10: 3}

_Coarse = TypeVar("_Coarse", bound=CovariateDigest)


def particle_mass_shown(digest: MassDigest) -> float | None:
    """Return the mass of which the lightest haloes are whole multiples, if there is one.

    Only cells that hold a single mass can show it. Those end at about 700 particles, above which a
    cell is wide enough to hold several masses.
    """
    is_tied = digest.holds_one_mass(_FEWEST_TIED_HALOS)
    masses = 10 ** digest.means[:_CELLS_SEARCHED][is_tied[:_CELLS_SEARCHED]]
    if len(masses) < _FEWEST_DISTINCT_MASSES:
        return None
    # Counting the steps across the whole range averages over the masses' rounding.
    gaps = np.diff(masses)
    n_steps = np.round(gaps / gaps.min()).sum()
    # One step is one particle, so the mass of each is about the range over `n_steps`.
    n_particles = np.round(masses * n_steps / np.ptp(masses))
    if n_particles[0] < 1:
        return None
    particle_mass = float(masses.sum() / n_particles.sum())
    if np.abs(masses / particle_mass - n_particles).max() > _OFF_WHOLE:
        return None
    return particle_mass


def counts_between(digest: MassDigest, edges: Floats, particle_mass: float | None) -> Floats:
    """Return the number of haloes in each bin between these `edges` of log mass.

    The digest must hold none beyond the outer edges. A halo on an edge belongs above it.
    `particle_mass` is None unless the masses are whole numbers of particles.
    """
    above = [digest.counts @ _shares_above(digest, edge, particle_mass) for edge in edges[1:-1]]
    return -np.diff([digest.counts.sum(), *above, 0.0])


def cut_tally(tally: Tally, limit: float, particle_mass: float | None, *, upper: bool) -> Tally:
    """Return the tally of the haloes within a limit on log mass.

    The tally's coarser digests, of mass with an error or a distance, and those of its jackknife
    regions are cut too. The counts of rows are left as they were, and any counts in a stepwise
    model's bins are left out.

    Parameters
    ----------
    limit : float
        A log mass. A halo that lies on it is kept.
    particle_mass : float or None
        The mass of one particle, in Msun/h or Msun, if the masses are whole numbers of particles.
    upper : bool
        Whether the haloes below the limit are kept, and not those above.
    """
    if upper:
        # A halo on the limit is kept, so those that go start just beyond its tolerance.
        shares = 1 - _shares_above(tally.digest, limit + 2 * _ON_THE_CUT, particle_mass)
    else:
        shares = _shares_above(tally.digest, limit, particle_mass)
    cut = _Cut(tally.digest, limit, upper, kept_counts=tally.digest.counts * shares)

    regions = {
        number: cut_tally(region, limit, particle_mass, upper=upper)
        for number, region in tally.regions.items()
    }
    margins = tally.margins
    if margins and (shares < 1).any():
        # A cone's histogram of mass above its limit would still count the objects that are cut off.
        margins = replace(margins, height_counts=None)
    return Tally(
        digest=cut.of_masses(),
        row_counts=tally.row_counts,
        pairs={name: cut.of_coarse(pair) for name, pair in tally.pairs.items()},
        regions=regions,
        joint=cut.of_coarse(tally.joint) if tally.joint else None,
        margins=margins,
    )


def _shares_above(digest: MassDigest, log_mass: float, particle_mass: float | None) -> Floats:
    """Return the share of each cell's haloes that lie at or above a log mass.

    In the cell that holds the cut, the share is rounded to a whole number of haloes.
    """
    cut = log_mass - _ON_THE_CUT
    dex_per_particle = 0.0
    if particle_mass:
        first_above = max(math.ceil(10**cut / particle_mass), 1)
        cut = math.log10((first_above - 0.5) * particle_mass)
        dex_per_particle = 1 / (LN10 * first_above)

    shares = (digest.means >= cut).astype(float)
    starts_below = digest.scale.edge(digest.cells) < cut - _ON_THE_EDGE
    ends_above = digest.scale.edge(digest.cells + 1) > cut + _ON_THE_EDGE
    is_divided = starts_below & ends_above & (digest.spreads > TIED_SPREAD)
    for index in np.flatnonzero(is_divided):
        variance = digest.spreads[index] ** 2 + uniform_variance(dex_per_particle)
        half_width = math.sqrt(3 * variance)  # of an even spread with that variance
        share = np.clip(0.5 + (digest.means[index] - cut) / (2 * half_width), 0, 1)
        shares[index] = round(share * digest.counts[index]) / digest.counts[index]
    return shares


@dataclass(frozen=True)
class _Cut:
    """A limit on log mass, to be applied to each of the digests of one tally.

    The mass digest has the finest cells, so it decides how many haloes the others keep.

    Attributes
    ----------
    digest : MassDigest
        The tally's mass digest, before the cut.
    upper : bool
        Whether the haloes below the `limit` are kept, and not those above.
    kept_counts : (n_cells,) array
        The number of haloes within the limit, in each cell of `digest`.
    """

    digest: MassDigest
    limit: float
    upper: bool
    kept_counts: Floats

    def of_masses(self) -> MassDigest:
        """Return the mass digest within the limit.

        If the lightest or the heaviest halo is cut off, the new one is put at the outermost of the
        cells' `points`, which lie one standard deviation to each side of their means.
        """
        whole = self.digest
        moments = self._kept_moments(whole.cells, whole.moments, cell_width=1)
        occupied = moments[0] != 0
        if not occupied.any():
            return MassDigest(whole.scale)
        kept = MassDigest(whole.scale, whole.cells[occupied], moments[:, occupied])

        log_masses, _ = kept.points()
        lightest = whole.lightest
        heaviest = whole.heaviest
        if self.upper and heaviest > self.limit + _ON_THE_CUT:
            heaviest = float(log_masses.max())
        if not self.upper and lightest < self.limit - _ON_THE_CUT:
            lightest = float(log_masses.min())
        return MassDigest(whole.scale, kept.cells, kept.moments, lightest, heaviest)

    def of_coarse(self, coarse: _Coarse) -> _Coarse:
        """Return the part within the limit of a digest of masses with covariates."""
        moments = self._kept_moments(coarse.mass_cells, coarse.moments, coarse.CELL_WIDTH)
        occupied = moments[0] != 0
        return replace(coarse, cells=coarse.cells[occupied], moments=moments[:, occupied])

    def _kept_moments(self, mass_cells: Integers, moments: Floats, cell_width: int) -> Floats:
        """Return the (n_moments, n_cells) moments of one digest's haloes within the limit.

        Each of its cells covers `cell_width` cells of the mass digest, from `mass_cells` on. Such a
        run of fine cells is a *band*. Cells that differ only in their covariates share a band.
        """
        fine_bands = self.digest.cells // cell_width
        bands_keeping = fine_bands[self.kept_counts > 0]
        bands_losing = fine_bands[self.kept_counts < self.digest.counts]

        bands = mass_cells // cell_width
        kept = np.where(np.isin(bands, bands_keeping), moments, 0.0)
        for band in np.intersect1d(bands_keeping, bands_losing):
            in_band = bands == band
            corner = float(self.digest.scale.edge(np.array([band * cell_width]))[0])
            n_kept = self.kept_counts[fine_bands == band].sum()
            kept[:, in_band] = _part_of_cells(
                moments[:, in_band], self.limit - corner, n_kept, upper=self.upper
            )
        return kept


def _part_of_cells(moments: Floats, cut: float, n_kept: float, *, upper: bool) -> Floats:
    """Return the moments of the parts of some cells that lie within a limit.

    Log mass x is uniform in each cell, and the cut narrows its range. That changes its mean by Δμ
    and its variance by Δv. Each quantity yᵢ follows x along its line of regression, whose slope is
    bᵢ = cov(x, yᵢ) / var(x). So the mean of yᵢ gains bᵢ Δμ, and cov(yᵢ, yⱼ) gains bᵢ bⱼ Δv.

    Parameters
    ----------
    moments : (n_moments, n_cells) array
        The count, the sum of each quantity, and then the sums of their products, as the upper
        triangle of a matrix. The first quantity is log mass above the cells' common corner.
    cut : float
        The limit, in dex above that corner.
    n_kept : float
        How many haloes are within it, in all the cells together.
    """
    n_axes = _N_AXES[len(moments)]
    i, j = np.triu_indices(n_axes)
    counts = moments[0]
    means = moments[1 : 1 + n_axes] / counts
    covariances = moments[1 + n_axes :] / counts - means[i] * means[j]

    variance = np.maximum(covariances[0], _LEAST_VARIANCE)
    half_width = np.sqrt(3 * variance)  # of an even spread with that variance
    low = means[0] - half_width
    high = means[0] + half_width
    if upper:
        kept_low = low
        kept_high = np.clip(cut + _ON_THE_CUT, low, high)
    else:
        kept_low = np.clip(cut - _ON_THE_CUT, low, high)
        kept_high = high
    shares = _with_total((kept_high - kept_low) / (high - low), counts, n_kept)

    slopes = covariances[:n_axes] / variance
    mean_change = (kept_low + kept_high) / 2 - means[0]
    variance_change = uniform_variance(kept_high - kept_low) - variance
    kept_means = means + slopes * mean_change
    kept_covariances = covariances + slopes[i] * slopes[j] * variance_change
    kept_products = kept_covariances + kept_means[i] * kept_means[j]
    return shares * counts * np.vstack([np.ones(len(counts)), kept_means, kept_products])


def _with_total(shares: Floats, counts: Floats, total: float) -> Floats:
    """Return the shares of some cells' counts, adjusted so that they come to `total` haloes.

    Each share moves in proportion to its room: the distance to 0 if it must fall, or else to 1.
    """
    excess = float(shares @ counts) - total
    room = shares if excess > 0 else 1 - shares
    # The cells that the limit passes through are the uncertain ones, so they give way first.
    room_in_divided = np.where((shares > 0) & (shares < 1), room, 0.0)
    if room_in_divided @ counts >= abs(excess):
        room = room_in_divided
    if not room.any():
        return shares
    return shares - room * excess / (room @ counts)
