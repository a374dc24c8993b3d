"""Cut a saved digest to tighter mass limits than it was made with, or count it in stepwise bins.

A *digest* keeps the count, mean and spread of log10 mass in cells about 0.001 dex wide. A *tally*
is all the digests and row counts of a catalogue. Its `digest` holds the masses alone. Its `pairs`
and `joint` also hold an error, Vmax or a distance, in coarser cells that each cover a run of the
fine ones. See docs/methods.md, "The digest".

Limits and edges are log10 masses in the fit's units. `scale.stored` takes such a log mass to the
value that the catalogue's own column would hold, which may be linear or in another unit.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mrpfit.config.catalogs import CatalogSettings
from mrpfit.datasets.observation.mass_limits import limits_of
from mrpfit.datasets.reading.limits import SAME_LIMIT
from mrpfit.engine.digest.cell_cuts import counts_between, cut_tally, particle_mass_shown
from mrpfit.engine.digest.mass_digest import TIED_SPREAD, MassDigest
from mrpfit.engine.digest.tally import Tally
from mrpfit.engine.observation.observation import Observation, half_particle_limits
from mrpfit.errors import InputError

# A limit typed to seven decimals means the cell's edge that it was rounded from.
_ON_EDGE = 1e-7
# In dex. The haloes of a cell whose spread is below `TIED_SPREAD` all have one mass. They are on a
# known side of a limit that is further than this from it.
_CLEAR_OF_LIMIT = 3 * TIED_SPREAD


def within_limits(
    name: str,
    tally: Tally,
    made_with: CatalogSettings,
    observation: Observation,
    edges: Sequence[float] | None,
) -> Tally:
    """Return the tally of the haloes within the observation's limits.

    Under the `edges` of a stepwise model it also has the count in each bin, and a cell that an
    edge passes through is shared out. Other models refuse a limit inside a cell. The caller has
    refused limits that are wider than those of `made_with`, the settings that made the digest.
    `name` is what messages call the digest.
    """
    # If the masses are whole numbers of particles, a cut falls midway between two such numbers.
    particle_mass = observation.particle_mass or particle_mass_shown(tally.digest)
    for key, limit in _moved_limits(made_with, observation).items():
        if not edges:
            _refuse_limit_inside_cell(name, tally, key, limit)
        tally = _cut(tally, limit, particle_mass, upper=key == "log_mmax")
    if not edges:
        return tally
    return replace(tally, step_counts=counts_between(tally.digest, np.array(edges), particle_mass))


def _moved_limits(made_with: CatalogSettings, observation: Observation) -> dict[str, float]:
    """Return those of the observation's limits that are not the digest's, by their keys."""
    # The observation's limits lie midway between whole particles, so the digest's are moved too.
    old_min, old_max = half_particle_limits(*limits_of(made_with), made_with.particle_mass)
    moved = {}
    if math.isfinite(observation.log_mmin) and abs(observation.log_mmin - old_min) > SAME_LIMIT:
        moved["log_mmin"] = observation.log_mmin
    if math.isfinite(observation.log_mmax) and abs(observation.log_mmax - old_max) > SAME_LIMIT:
        moved["log_mmax"] = observation.log_mmax
    return moved


def _refuse_limit_inside_cell(name: str, tally: Tally, key: str, limit: float) -> None:
    """Refuse a limit that falls among the haloes of one cell, in any of the tally's digests.

    Parameters
    ----------
    name, key : str
        What the message calls the digest, and the limit's key: `log_mmin` or `log_mmax`.
    limit : float
        The log10 mass at which the digest is to be cut.
    """
    digest = tally.digest
    width = _coarsest_width(tally)
    if not (_divides_fine_cell(digest, limit) or _divides_coarse_cell(digest, limit, width)):
        return
    scale = digest.scale
    coarse_cell = scale.cell(np.array([scale.stored(limit)]))[0] // width
    lower, upper = scale.edge(np.array([coarse_cell, coarse_cell + 1]) * width)
    raise InputError(
        f"{name} cannot be cut at {key} = {limit:.9g}, which is inside one of its cells; use "
        f"{lower:.7f} or {upper:.7f}, or digest the catalogue again with this limit"
    )


def _coarsest_width(tally: Tally) -> int:
    """Return how many fine cells of mass are covered by one cell of the coarsest digest."""
    widths = [pair.CELL_WIDTH for pair in tally.pairs.values()]
    if tally.joint:
        widths.append(tally.joint.CELL_WIDTH)
    return max(widths, default=1)


def _divides_fine_cell(digest: MassDigest, limit: float) -> bool:
    """Return whether the limit is inside a cell whose haloes may lie on both sides of it."""
    starts_below = digest.scale.edge(digest.cells) < limit - _ON_EDGE
    ends_above = digest.scale.edge(digest.cells + 1) > limit + _ON_EDGE
    is_on_one_side = (digest.spreads < TIED_SPREAD) & (
        np.abs(digest.means - limit) > _CLEAR_OF_LIMIT
    )
    return bool((starts_below & ends_above & ~is_on_one_side).any())


def _divides_coarse_cell(digest: MassDigest, limit: float, width: int) -> bool:
    """Return whether a run of `width` fine cells holds haloes on both sides of the limit."""
    coarse_cells = digest.cells // width
    is_above = digest.means > limit
    return np.intersect1d(coarse_cells[is_above], coarse_cells[~is_above]).size > 0


def _cut(tally: Tally, limit: float, particle_mass: float | None, *, upper: bool) -> Tally:
    """Return the tally within a lower or an `upper` limit. The rest are counted as left out.

    Parameters
    ----------
    limit : float
        A log10 mass. Haloes that lie on it are kept.
    particle_mass : float or None
        The linear mass, in the fit's units, of which the haloes' masses are whole multiples. None
        if they are not known to be.
    """
    whole = tally.digest
    kept = cut_tally(tally, limit, particle_mass, upper=upper)
    cause = "above_log_mmax" if upper else "below_log_mmin"
    dropped = Counter({cause: whole.n_halos - kept.digest.n_halos})

    before = tally.row_counts
    ends = before.ends
    if whole.n_halos and not kept.digest.n_halos:
        # These are for the message that says where the masses do lie.
        ends = whole.scale.stored(whole.lightest), whole.scale.stored(whole.heaviest)
    after = replace(before, rows=before.rows + dropped, halos=before.halos + dropped, ends=ends)
    return replace(kept, row_counts=after)
