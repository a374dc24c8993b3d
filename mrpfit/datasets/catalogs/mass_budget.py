"""Warn when the mass in a catalogue's haloes is absurd for its volume."""

import math

import numpy as np

from mrpfit.config.mass_functions import OMEGA_M
from mrpfit.datasets.observation.systematics import offset_prior
from mrpfit.datasets.reading.resolve import ReadingPlan
from mrpfit.engine.digest.mass_digest import MassDigest
from mrpfit.engine.numerics.arrays import CRITICAL_DENSITY, LN10
from mrpfit.notices import Code, Notice
from mrpfit.units import Units

_USUAL_H = 0.7
# As fractions of the mean density. Subhaloes count some mass twice; the first galaxies and
# black holes hold 1e-7 or more; and lengths in kpc leave 1e-9 at most.
_MOST, _LEAST = 1.25, 3e-9
_LEAST_AFTER_MENDING = 1e-5


def mass_budget_warnings(
    plan: ReadingPlan,
    digest: MassDigest,
    units: Units,
    mass_error: float | None,
) -> list[Notice]:
    """`mass_error` is the haloes' mean error in dex."""
    observation, h = plan.observation, plan.h or units.h or _USUAL_H
    if plan.settings.survey:
        return []
    mean = (plan.info.omega_m or OMEGA_M) * CRITICAL_DENSITY
    if not units.per_h:
        mean *= h**2
    shares = 10**digest.means / (mean * observation.volume)
    seen = np.exp(observation.selection.log_fraction(digest.means))
    generous = float(digest.counts @ (shares / seen))
    if generous < _LEAST:
        return [_message(plan, generous, h)]
    # Only a sure excess counts: not one from a rare giant, a steep selection or mass errors.
    shares /= np.maximum(seen, 0.1 * seen.max())
    sure = digest.counts @ shares - 2 * math.sqrt(digest.counts @ shares**2)
    sure /= math.exp((LN10 * (mass_error or 0)) ** 2) * _offset_factor(plan)
    typical = np.median(shares) * digest.n_halos
    if sure > _MOST or typical > 100 * _MOST:
        return [_message(plan, float(digest.counts @ shares), h)]
    return []


def _offset_factor(plan: ReadingPlan) -> float:
    offset = offset_prior(plan.settings.mass_offset)
    return 10 ** max(offset.mean, 0) if offset else 1.0


def _message(plan: ReadingPlan, fraction: float, h: float) -> Notice:
    settings, volume = plan.settings, plan.observation.volume
    # Each slip, and what mending it would multiply the fraction by.
    slips = {
        "a length in kpc, not Mpc": 1e9,
        "a length in Gpc, not Mpc": 1e-9,
    }
    if settings.box_size:
        slips["a volume given as `box_size`"] = volume ** (2 / 3)
    else:
        slips["the box's side given as `volume`"] = volume**-2
    slips["masses that need `mass_unit`, such as 1e10 Msun/h"] = 1e10
    slips["a length or a mass with the wrong factor of h"] = h**4
    likely = [
        slip for slip, factor in slips.items() if _LEAST_AFTER_MENDING < fraction * factor < _MOST
    ]
    cause = f"the likely slip is {', or '.join(likely)}" if likely else "one of them is wrong"
    return Notice(
        Code.IMPLAUSIBLE_DENSITY,
        f"{plan.name}: the haloes hold {fraction:.2g} times the mean density of matter, which is "
        f"absurd, so the amplitude cannot be trusted; check the volume ({volume:.6g}) and the "
        f"mass unit: {cause}",
    )
