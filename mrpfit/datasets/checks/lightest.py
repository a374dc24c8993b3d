"""What the lightest masses show of `log_mmin` by themselves, with no fit.

There are three signs: a gap above the limit, a limit that is not midway between two whole-particle
masses, and counts that fall towards the limit. Each is easy to see, and has its own remedy. So the
warning names the sign, and not the deficit that the counts would show against the fit.

Masses are log10 in the working units. The digest holds them in cells about 0.001 dex wide.
"""

import math

import numpy as np

from mrpfit.datasets.checks.checker import Findings
from mrpfit.datasets.reading.plan import ReadingPlan
from mrpfit.engine.digest.mass_digest import MassDigest
from mrpfit.engine.likelihood.histogram import Histogram
from mrpfit.engine.numerics.arrays import LN10
from mrpfit.engine.observation.observation import Observation
from mrpfit.notices import Code, Notice

# Masses come in steps if each of this many of the lightest cells holds objects of one mass.
_LIGHTEST_CELLS = 3
# Each of those cells must hold at least this many.
_FEWEST_TIED = 3
# A gap above the limit is named only if it lacks more haloes than this, and more than the Poisson
# error of the total count.
_FEWEST_MISSING = 15
# The haloes per dex at the limit are taken from the densest of this many of the lightest bins.
_BINS_AT_LIMIT = 2
# In σ of the total count: the haloes that a limit between two steps may gain or lose.
_HARMLESS_MISPLACEMENT = 0.5
# In σ: how far a histogram must rise above its first bin to show a turnover.
_PLAIN_RISE = 3.0


def lightest_findings(plan: ReadingPlan, digest: MassDigest, histogram: Histogram) -> Findings:
    """Return a warning if the lightest masses contradict `log_mmin`, the catalogue's only limit.

    A catalogue with a selection or a survey is not checked. `histogram` holds the digest's masses
    in coarse bins. The findings add nothing else to the summary.
    """
    if plan.settings.selection or plan.settings.survey:
        return Findings()
    warning = _misplaced_limit_warning(plan.observation, digest, histogram)
    if warning is None and plan.catalog.from_finder:
        warning = _turnover_warning(histogram)
    if warning is None:
        return Findings()
    return Findings(warnings=(warning.about(f"{plan.name}:"),))


def step_among_lightest(digest: MassDigest) -> float:
    """Return the step in dex between the lightest masses, if they come in steps, and else zero."""
    is_tied = digest.holds_one_mass(_FEWEST_TIED)
    if len(is_tied) <= _LIGHTEST_CELLS or not is_tied[:_LIGHTEST_CELLS].all():
        return 0.0
    return float(np.diff(digest.means[:_LIGHTEST_CELLS]).max())


def _misplaced_limit_warning(
    observation: Observation, digest: MassDigest, histogram: Histogram
) -> Notice | None:
    """Return a warning if the catalogue does not start where `log_mmin` says.

    Masses come in steps if they were rounded, or are whole numbers of particles. Such a catalogue
    starts half a step below its lightest mass.
    """
    log_mmin = observation.log_mmin
    rounding = observation.rounding
    step = rounding.step if rounding else step_among_lightest(digest)
    per_dex_at_limit = (histogram.counts / np.diff(histogram.edges))[:_BINS_AT_LIMIT].max()
    # This is negative if the limit lies above the catalogue's start.
    n_missing = (digest.lightest - step / 2 - log_mmin) * per_dex_at_limit
    count_error = math.sqrt(digest.n_halos)

    if digest.lightest - log_mmin > step and n_missing > max(_FEWEST_MISSING, count_error):
        return Notice(
            Code.INCOMPLETE,
            f"the lightest halo (log M = {digest.lightest:.4f}) is well above log_mmin "
            f"({log_mmin:.4f}), so the fit is biased; raise log_mmin to it",
        )
    # Rounded masses are fitted as bins, whose edges are already midway.
    if step and not rounding and abs(n_missing) > _HARMLESS_MISPLACEMENT * count_error:
        return Notice(
            Code.MISPLACED_LIMIT,
            f"the lightest masses come in steps of {_linear_step(digest):.3g} ({step:.2g} dex), "
            "and the lower limit is not midway between two, which biases the fit; set "
            "`particle_mass`, or put log_mmin midway",
        )
    return None


def _linear_step(digest: MassDigest) -> float:
    """Return (M₃ − M₁)/2 for the three lightest masses, which is the likely mass of a particle."""
    log_first, _, log_third = digest.means[:_LIGHTEST_CELLS]
    return 10**log_first * math.expm1(LN10 * (log_third - log_first)) / 2


def _turnover_warning(histogram: Histogram) -> Notice | None:
    """Return a warning if the counts fall towards the limit, as no halo mass function does."""
    widths = np.diff(histogram.edges)
    per_dex = histogram.counts / widths
    variances = np.maximum(histogram.counts, 1) / widths**2
    sigmas_above_first = (per_dex - per_dex[0]) / np.sqrt(variances + variances[0])
    if sigmas_above_first.max() < _PLAIN_RISE:
        return None
    end_of_peak = histogram.edges[per_dex.argmax() + 1]
    return Notice(
        Code.INCOMPLETE,
        "the counts fall towards log_mmin, where the finder is incomplete; raise it to above "
        f"{end_of_peak:.2f}",
    )
