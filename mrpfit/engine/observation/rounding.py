"""Log masses and distances that were rounded to a step, and so stand for bins."""

import math
from dataclasses import replace

import numpy as np

from mrpfit.engine.digest.mass_digest import TIED_SPREAD, MassDigest
from mrpfit.engine.digest.tally import Tally
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.observation.observation import Observation, Rounding

_LEAST_STEP, _FEWEST_VALUES = 0.009, 4
# As a share of the step: linear masses may have been written with few digits.
_OFF_STEP = 0.03
_FEWEST_DISTANCES = 20
_FINEST_DISTANCE_STEP = 1e-4
_SINGLE_PRECISION = 2e-7


def find_rounding(digest: MassDigest) -> Rounding | None:
    """The even steps on which all the masses lie, if there are any."""
    if not 0 < len(digest.cells) <= 2000 or (digest.spreads > TIED_SPREAD).any():
        return None
    values, _ = _values(digest)
    if len(values) < _FEWEST_VALUES or digest.n_halos < 2 * len(values):
        return None
    step = np.diff(values).min()
    if step < _LEAST_STEP:
        return None
    places = np.r_[0, np.round(np.diff(values) / step).cumsum()]
    step, origin = np.polyfit(places, values, 1)
    if np.abs(values - origin - step * places).max() > _OFF_STEP * step:
        return None
    return Rounding(round(float(step), 4), round(float(origin), 5))


def find_distance_step(coordinates: Floats, furthest: float) -> float:
    """Return the round step of which all these distances or redshifts are multiples, or zero.

    Steps under `_FINEST_DISTANCE_STEP` of the `furthest` change nothing, and are not looked for.
    """
    if len(coordinates) < _FEWEST_DISTANCES:
        return 0.0
    # The opening rows of a sorted file may hold one value, which shows only its number of decimals.
    varied = len(np.unique(coordinates)) >= _FEWEST_VALUES
    leading_digits = (5, 2, 1) if varied else (1,)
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
    """Return the observation with the rounding that its masses show, if they show any."""
    rounding = None if observation.particle_mass else find_rounding(tally.digest)
    if rounding is None:
        return observation
    left_out = tally.row_counts.rows
    beyond = left_out["below_log_mmin"] > 0, left_out["above_log_mmax"] > 0
    return _with_rounding(observation, tally.digest, rounding, beyond)


def _with_rounding(
    observation: Observation, digest: MassDigest, rounding: Rounding, beyond: tuple[bool, bool]
) -> Observation:
    """Move the limits to the edges of the outermost bins.

    If the catalogue has no rows `beyond` a limit, it may have been cut there before it was
    rounded. The bin is then only partly filled, which its count shows.
    """
    (values, counts), step = _values(digest), rounding.step
    limits = [observation.log_mmin, observation.log_mmax]
    for side, inward in enumerate((1, -1)):
        limit = limits[side]
        if not math.isfinite(limit):
            continue
        centre = rounding.origin + inward * step * math.ceil(
            inward * (limit - rounding.origin) / step - _OFF_STEP
        )
        share = min(0.5 + inward * (centre - limit) / step, 1)
        held = [
            counts[np.abs(values - centre - inward * n * step) < step / 2].sum() for n in range(4)
        ]
        whole = held[1] * ((held[1] + 0.5) / (held[3] + 0.5)) ** 0.5
        if beyond[side] or held[0] >= math.sqrt(share) * whole:
            limits[side] = centre - inward * step / 2
    return replace(observation, log_mmin=limits[0], log_mmax=limits[1], rounding=rounding)


def _values(digest: MassDigest) -> tuple[Floats, Floats]:
    """The distinct log masses and their counts. One value may lie on the edge of two cells."""
    first = np.flatnonzero(np.r_[True, np.diff(digest.means) > 1e-4])
    return digest.means[first], np.add.reduceat(digest.counts, first)
