"""What the lightest masses show of `log_mmin` by themselves, with no fit.

These signs are plain, and each has its own remedy. So they are named in place of the deficit that
the counts would show against the fit.
"""

import math

import numpy as np

from mrpfit.datasets.checks.checker import Findings
from mrpfit.datasets.reading.resolve import ReadingPlan
from mrpfit.engine.digest.mass_digest import MassDigest
from mrpfit.engine.likelihood.histogram import Histogram
from mrpfit.engine.numerics.arrays import LN10
from mrpfit.engine.observation.observation import Observation
from mrpfit.notices import Code, Notice

# Masses come in steps if each of the lightest few cells holds several objects of one mass.
_LIGHTEST_CELLS = 3
_FEWEST_TIED = 3
# A gap above the limit is named only if it lacks this many haloes.
_FEWEST_MISSING = 15
# In σ of the total count: the haloes that a limit between two steps may gain or lose.
_HARMLESS_MISPLACEMENT = 0.5
# In σ: how far a histogram must rise above its first bin to show a turnover.
_PLAIN_RISE = 3.0


def lightest_findings(plan: ReadingPlan, digest: MassDigest) -> Findings:
    """Return a warning if the lightest masses contradict `log_mmin`, the catalogue's only limit."""
    if plan.settings.selection or plan.settings.survey:
        return Findings()
    histogram = Histogram.of(digest, plan.observation)
    warning = _misplaced_limit(plan.observation, digest, histogram)
    if warning is None and plan.catalog.from_finder:
        warning = _turnover(histogram)
    return Findings(warnings=(warning.about(f"{plan.name}:"),) if warning else ())


def step_among_lightest(digest: MassDigest) -> float:
    """Return the step in dex between the lightest masses, if they come in steps, and else zero."""
    is_tied = digest.holds_one_mass(_FEWEST_TIED)
    if len(is_tied) <= _LIGHTEST_CELLS or not is_tied[:_LIGHTEST_CELLS].all():
        return 0.0
    return float(np.diff(digest.means[:_LIGHTEST_CELLS]).max())


def _misplaced_limit(
    observation: Observation, digest: MassDigest, histogram: Histogram
) -> Notice | None:
    """Return a warning if the catalogue does not start where `log_mmin` says."""
    log_mmin = observation.log_mmin
    rounding = observation.rounding
    step = rounding.step if rounding else step_among_lightest(digest)
    per_dex = (histogram.counts / np.diff(histogram.edges))[:2].max()
    n_missing = (digest.lightest - step / 2 - log_mmin) * per_dex
    noise = math.sqrt(digest.n_halos)

    if digest.lightest - log_mmin > step and n_missing > max(_FEWEST_MISSING, noise):
        return Notice(
            Code.INCOMPLETE,
            f"the lightest halo (log M = {digest.lightest:.4f}) is well above log_mmin "
            f"({log_mmin:.4f}), so the fit is biased; raise log_mmin to it",
        )
    # Rounded masses are fitted as bins, whose edges are already midway.
    if step and not rounding and abs(n_missing) > _HARMLESS_MISPLACEMENT * noise:
        first, _, third = digest.means[:_LIGHTEST_CELLS]
        particle_mass = 10**first * math.expm1(LN10 * (third - first)) / 2
        return Notice(
            Code.MISPLACED_LIMIT,
            f"the lightest masses come in steps of {particle_mass:.3g} ({step:.2g} dex), and "
            "the lower limit is not midway between two, which biases the fit; set "
            "`particle_mass`, or put log_mmin midway",
        )
    return None


def _turnover(histogram: Histogram) -> Notice | None:
    """Return a warning if the counts fall towards the limit, as no halo mass function does."""
    widths = np.diff(histogram.edges)
    density = histogram.counts / widths
    variance = np.maximum(histogram.counts, 1) / widths**2
    rises = (density - density[0]) / np.sqrt(variance + variance[0])
    if rises.max() < _PLAIN_RISE:
        return None
    return Notice(
        Code.INCOMPLETE,
        "the counts fall towards log_mmin, where the finder is incomplete; raise it to above "
        f"{histogram.edges[density.argmax() + 1]:.2f}",
    )
