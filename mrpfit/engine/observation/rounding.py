"""Recognise log masses and distances that were rounded to a step, and so stand for bins.

Log masses are rounded if their distinct values all lie on even steps. They are then fitted as bins,
and the mass limits move to the bins' edges. See "Rounded masses" in docs/methods.md.

The masses are known from their *digest*, which keeps their count, mean and spread in *cells* about
0.001 dex wide. A *tally* holds that digest, and the numbers of rows that were left out.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mrpfit.engine.digest.mass_digest import TIED_SPREAD, MassDigest
from mrpfit.engine.digest.tally import Tally
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.observation.observation import Observation, Rounding

# In dex. This admits a step of 0.01, and nothing much finer.
_LEAST_STEP = 0.009
# Even steps show only in this many distinct values, which hold this many haloes each on average.
_FEWEST_VALUES = 4
_FEWEST_HALOS_PER_VALUE = 2
# A digest with more occupied cells than this is not searched.
_MOST_CELLS = 2000
# Two cells whose means are closer than this many dex hold one value, which lies on their edge.
_SAME_VALUE = 1e-4
# A value may miss its step by this share of it: linear masses may have been written with few
# digits.
_OFF_STEP = 0.03
# The fitted step and origin are rounded to these numbers of decimals.
_STEP_DECIMALS = 4
_ORIGIN_DECIMALS = 5

# Fewer distances than this are not searched for a step.
_FEWEST_DISTANCES = 20
# A step under this share of the furthest distance changes nothing, and is not looked for.
_FINEST_DISTANCE_STEP = 1e-4
# A round step is one of these times a power of ten.
_ROUND_DIGITS = (5, 2, 1)
# The relative error of a distance that was stored in single precision.
_SINGLE_PRECISION = 2e-7

# This is added to both counts of a ratio, since either may be zero.
_COUNT_PADDING = 0.5

# The direction in log mass from each limit towards the haloes.
_UPWARD = 1
_DOWNWARD = -1


class _DistinctMasses(NamedTuple):
    """The rising log masses that a catalogue holds, and the number of haloes at each."""

    log_mass: Floats
    counts: Floats

    @classmethod
    def of(cls, digest: MassDigest) -> "_DistinctMasses":
        """Return those of a digest whose cells each hold one value."""
        starts_value = np.concatenate([[True], np.diff(digest.means) > _SAME_VALUE])
        first_cells = np.flatnonzero(starts_value)
        return cls(digest.means[first_cells], np.add.reduceat(digest.counts, first_cells))


def find_rounding(digest: MassDigest) -> Rounding | None:
    """Return the even steps on which all the log masses lie, or None if there are none."""
    if not 0 < len(digest.cells) <= _MOST_CELLS or (digest.spreads > TIED_SPREAD).any():
        return None
    values = _DistinctMasses.of(digest).log_mass
    if len(values) < _FEWEST_VALUES or digest.n_halos < _FEWEST_HALOS_PER_VALUE * len(values):
        return None
    gaps = np.diff(values)
    if gaps.min() < _LEAST_STEP:
        return None

    # The least gap is taken as one step, and a line through all the values then refines it.
    step_numbers = np.concatenate([[0], np.round(gaps / gaps.min()).cumsum()])
    step, origin = np.polyfit(step_numbers, values, 1)
    if np.abs(values - origin - step * step_numbers).max() > _OFF_STEP * step:
        return None
    return Rounding(round(float(step), _STEP_DECIMALS), round(float(origin), _ORIGIN_DECIMALS))


def find_distance_step(coordinates: Floats, furthest: float) -> float:
    """Return the largest round step of which all these distances or redshifts are multiples.

    It is zero if there is none. `furthest` is the far end of the cone, in the same coordinate.
    """
    if len(coordinates) < _FEWEST_DISTANCES:
        return 0.0
    # These may be the first rows of a sorted file, and all alike. They then show only their number
    # of decimals, so only powers of ten are tried.
    is_varied = len(np.unique(coordinates)) >= _FEWEST_VALUES
    leading_digits = _ROUND_DIGITS if is_varied else (1,)
    power = math.floor(math.log10(furthest))
    while 10.0**power >= _FINEST_DISTANCE_STEP * furthest:
        for digit in leading_digits:
            step = float(f"{digit}e{power}")
            multiples = coordinates / step
            if np.allclose(multiples.round(), multiples, rtol=_SINGLE_PRECISION, atol=0):
                return step
        power -= 1
    return 0.0


def with_any_rounding(observation: Observation, tally: Tally) -> Observation:
    """Return the observation with any rounding that its masses show, and limits that suit that.

    Masses that are stated to be whole numbers of particles are not searched.
    """
    rounding = None if observation.particle_mass else find_rounding(tally.digest)
    if rounding is None:
        return observation
    masses = _DistinctMasses.of(tally.digest)
    left_out = tally.row_counts.rows
    has_lighter = left_out["below_log_mmin"] > 0
    has_heavier = left_out["above_log_mmax"] > 0
    log_mmin = _moved_limit(observation.log_mmin, _UPWARD, masses, rounding, has_lighter)
    log_mmax = _moved_limit(observation.log_mmax, _DOWNWARD, masses, rounding, has_heavier)
    return replace(observation, log_mmin=log_mmin, log_mmax=log_mmax, rounding=rounding)


def _moved_limit(
    limit: float, inward: int, masses: _DistinctMasses, rounding: Rounding, has_rows_beyond: bool
) -> float:
    """Return a limit on log mass, moved to the outer edge of the outermost bin that it keeps.

    If the catalogue has no rows beyond the limit, it may have been cut there before it was rounded.
    The bin is then only partly filled, which its count shows, and the limit stays where it is.

    Parameters
    ----------
    limit : float
        In log10 of the working unit of mass. An infinite limit is returned as it is.
    inward : int
        +1 for the lower limit, and −1 for the upper.
    has_rows_beyond : bool
        Whether this limit left out any of the catalogue's rows.
    """
    if not math.isfinite(limit):
        return limit
    step = rounding.step
    # The outermost bin that is kept is the first whose centre is on or inside the limit.
    n_steps = math.ceil(inward * (limit - rounding.origin) / step - _OFF_STEP)
    centre = rounding.origin + inward * step * n_steps
    share_within_limit = min(0.5 + inward * (centre - limit) / step, 1)

    def count_in_bin(n_bins_inward: int) -> float:
        from_centre = masses.log_mass - centre - inward * n_bins_inward * step
        return masses.counts[np.abs(from_centre) < step / 2].sum()

    # A power law through the bins one and three steps further in predicts a full bin's count.
    ratio_over_two_bins = (count_in_bin(1) + _COUNT_PADDING) / (count_in_bin(3) + _COUNT_PADDING)
    ratio_per_bin = ratio_over_two_bins**0.5
    count_if_full = count_in_bin(1) * ratio_per_bin
    # The threshold is the geometric mean of the counts of a full bin and of a cut one.
    is_full = count_in_bin(0) >= math.sqrt(share_within_limit) * count_if_full
    if has_rows_beyond or is_full:
        return centre - inward * step / 2
    return limit
