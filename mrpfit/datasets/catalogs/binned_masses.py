"""A catalogue's histogram as a mass function: to start the search, and to plot beside the fit.

The fit itself uses no bins. The histogram has B bins of observed log10 mass. Masses and lengths are
in Msun/h and Mpc/h, or in Msun and Mpc under `units: physical`.
"""

from collections.abc import Callable

import numpy as np

from mrpfit.datasets.dataset import Points
from mrpfit.datasets.reading.plan import ReadingPlan
from mrpfit.engine.inference.rough_curve import RoughCurve, usual_counts, usual_ln_density
from mrpfit.engine.likelihood.histogram import Histogram
from mrpfit.engine.models.model import LnDensity
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.numerics.counting import poisson_range

# Under mass errors, a bin has no weight if it and the heavier ones hold at most this share of all
# the haloes.
_SCATTERED_SHARE = 0.03
# This many of the lightest bins keep their weight all the same.
_FEWEST_WEIGHTED_BINS = 3


def rough_curve_of(
    histogram: Histogram, count_bins: Callable[[LnDensity], Floats], z: float, *, has_errors: bool
) -> RoughCurve:
    """Return an estimate of ℓ = ln dn/dlog10 M from each bin that holds haloes.

    A fixed power law ℓ₀, with a slope typical of mass functions, is scaled to each bin's count n:

        ℓ(m) = ℓ₀(m) + ln(n/μ₀),

    where μ₀ is the count that the power law expects there, and m is the mean true log mass of those
    haloes. The estimate's weight is n.

    Parameters
    ----------
    count_bins : callable
        It takes any ℓ(m) to the (B,) expected counts, after the selection and the errors.
    z : float
        The catalogue's redshift.
    has_errors : bool
        If so, the heaviest bins get no weight. They hold haloes that were scattered past the
        cut-off, where no model reaches.
    """
    power_law_counts, true_masses = usual_counts(count_bins)
    is_used = (histogram.counts > 0) & (power_law_counts > 0)
    counts = histogram.counts[is_used]
    log_mass = true_masses[is_used]
    ell = np.log(counts / power_law_counts[is_used]) + usual_ln_density(log_mass)
    weights = _without_scattered_tail(counts) if has_errors else counts
    return RoughCurve(log_mass, ell, weights, z)


def _without_scattered_tail(counts: Floats) -> Floats:
    """Return the counts, with zero in the heaviest bins."""
    here_or_heavier = counts[::-1].cumsum()[::-1]
    is_kept = here_or_heavier > _SCATTERED_SHARE * counts.sum()
    is_kept[:_FEWEST_WEIGHTED_BINS] = True
    return np.where(is_kept, counts, 0.0)


def histogram_points(
    plan: ReadingPlan, histogram: Histogram, expected: Floats, label: str, z: float
) -> Points:
    """Return the seen and the expected counts as dn/dlog10 M.

    Each count is divided by its bin's width, and by the greatest volume in which any bin is seen.
    So the points still show any mass errors and the shape of any selection, and are then marked as
    `distorted`.

    Parameters
    ----------
    expected : (B,) array
        The model's count in each bin, after the selection and the errors.
    label : str
        What the legend of a plot calls the catalogue.
    z : float
        The catalogue's redshift, or zero if it has none. It is only recorded with the points.
    """
    observation = plan.observation
    greatest_fraction = np.exp(observation.selection.ln_fraction(histogram.centres).max())
    density_per_count = 1 / (observation.volume * greatest_fraction * np.diff(histogram.edges))
    lower, upper = poisson_range(histogram.counts)
    return Points(
        label,
        histogram.centres,
        histogram.counts * density_per_count,
        (lower * density_per_count, upper * density_per_count),
        expected * density_per_count,
        distorted=bool(observation.scatter or plan.settings.selection or plan.groups),
        z=z,
    )
