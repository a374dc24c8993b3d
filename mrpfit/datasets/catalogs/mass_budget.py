"""Warn when the mass in a catalogue's haloes is absurd for its volume.

The haloes hold the fraction

    F = Σᵢ Mᵢ / (ρ̄ V fᵢ)

of the mean density of matter ρ̄ = Ωm ρcrit, where V is the volume and fᵢ the chance that halo i was
selected. An F far from any that is possible shows a slip in a unit. The sum is taken in the working
units, over the catalogue's *digest*: narrow cells of log10 M, each with the count of its haloes and
their mean log mass.
"""

import math

import numpy as np

from mrpfit.config.mass_functions import OMEGA_M
from mrpfit.datasets.observation.systematics import offset_prior
from mrpfit.datasets.reading.plan import ReadingPlan
from mrpfit.engine.digest.mass_digest import MassDigest
from mrpfit.engine.numerics.arrays import CRITICAL_DENSITY, LN10, Floats
from mrpfit.notices import Code, Notice
from mrpfit.units import Units

# This is taken if neither the file nor the config gives h.
_USUAL_H = 0.7
# F may be a little over 1, since subhaloes count some mass twice.
_GREATEST_FRACTION = 1.25
# Even the first galaxies and black holes have F > 1e-7, and lengths in kpc give 1e-9 at most.
_LEAST_FRACTION = 3e-9
# A slip is named only if mending it would bring F above this, and below the greatest.
_LEAST_AFTER_MENDING = 1e-5
# In the test for an excess, no fᵢ is taken as less than this share of the greatest.
_LEAST_SELECTION_SHARE = 0.1
# An excess is sure only if it remains when F is lowered by this many σ of its Poisson noise.
_SURE_SIGMAS = 2
# It is also sure if F, with every halo in the median cell, is over this many times the greatest.
_GROSS_EXCESS = 100
# A length in the wrong one of kpc, Mpc and Gpc changes the volume by this factor.
_CUBED_PREFIX = 1e9
# Finders often write masses in units of this many Msun/h.
_USUAL_MASS_UNIT = 1e10


def mass_budget_warnings(
    plan: ReadingPlan, digest: MassDigest, units: Units, mean_error: float | None
) -> list[Notice]:
    """Return a warning if F is absurdly small or large. A survey of groups is not tested.

    `mean_error` is the haloes' mean mass error in dex, or None if their masses are exact.
    """
    if plan.settings.survey:
        return []
    observation = plan.observation
    h = plan.h or units.h or _USUAL_H
    mean_density = (plan.info.omega_m or OMEGA_M) * CRITICAL_DENSITY
    if not units.per_h:
        mean_density *= h**2
    # For each cell: M/(ρ̄ V) for one of its haloes, and f.
    mass_shares = 10**digest.means / (mean_density * observation.volume)
    selected = np.exp(observation.selection.ln_fraction(digest.means))

    fraction = float(digest.counts @ (mass_shares / selected))
    if fraction < _LEAST_FRACTION:
        return [_absurd_density_warning(plan, fraction, h)]

    # A steep selection must not make an excess out of a few light haloes.
    cautious_shares = mass_shares / np.maximum(selected, _LEAST_SELECTION_SHARE * selected.max())
    if _is_surely_excessive(plan, digest, cautious_shares, mean_error):
        return [_absurd_density_warning(plan, float(digest.counts @ cautious_shares), h)]
    return []


def _is_surely_excessive(
    plan: ReadingPlan, digest: MassDigest, shares: Floats, mean_error: float | None
) -> bool:
    """Return whether F is too large for a rare giant, mass errors or a mass offset to explain.

    `shares` holds what one halo of each cell adds to F.
    """
    noise = math.sqrt(digest.counts @ shares**2)
    sure_fraction = digest.counts @ shares - _SURE_SIGMAS * noise
    # Errors of σ dex raise the mean mass by exp((σ ln 10)²/2). The square of that is allowed for.
    inflation_by_errors = math.exp((LN10 * (mean_error or 0)) ** 2)
    sure_fraction /= inflation_by_errors * _inflation_by_offset(plan)
    fraction_if_typical = np.median(shares) * digest.n_halos
    return bool(
        sure_fraction > _GREATEST_FRACTION
        or fraction_if_typical > _GROSS_EXCESS * _GREATEST_FRACTION
    )


def _inflation_by_offset(plan: ReadingPlan) -> float:
    """Return the factor, of at least 1, by which the prior of a mass offset raises the masses."""
    offset = offset_prior(plan.settings.mass_offset)
    return 10 ** max(offset.mean, 0) if offset else 1.0


def _absurd_density_warning(plan: ReadingPlan, fraction: float, h: float) -> Notice:
    """Return the warning for an absurd F, which names each slip that could explain it."""
    volume = plan.observation.volume
    likely_slips = [
        slip
        for slip, factor in _mending_factors(plan, h).items()
        if _LEAST_AFTER_MENDING < fraction * factor < _GREATEST_FRACTION
    ]
    if likely_slips:
        cause = f"the likely slip is {', or '.join(likely_slips)}"
    else:
        cause = "one of them is wrong"
    return Notice(
        Code.IMPLAUSIBLE_DENSITY,
        f"{plan.name}: the haloes hold {fraction:.2g} times the mean density of matter, which is "
        f"absurd, so the amplitude cannot be trusted; check the volume ({volume:.6g}) and the "
        f"mass unit: {cause}",
    )


def _mending_factors(plan: ReadingPlan, h: float) -> dict[str, float]:
    """Return each slip that a user may have made, and what mending it would multiply F by."""
    volume = plan.observation.volume
    factors = {
        "a length in kpc, not Mpc": _CUBED_PREFIX,
        "a length in Gpc, not Mpc": 1 / _CUBED_PREFIX,
    }
    if plan.settings.box_size:
        factors["a volume given as `box_size`"] = volume ** (2 / 3)
    else:
        factors["the box's side given as `volume`"] = volume**-2
    factors["masses that need `mass_unit`, such as 1e10 Msun/h"] = _USUAL_MASS_UNIT
    # Mending these lowers F by this factor at most: h from the mass, and h³ from the volume.
    factors["a length or a mass with the wrong factor of h"] = h**4
    return factors
