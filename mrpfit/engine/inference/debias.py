"""Fit-and-debias (§3.1), and each halo's de-biased mass."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mrpfit.engine.inference.optimise import Peak, best_start, climb, distance_to_peak, relabelled
from mrpfit.engine.inference.rough_curve import RoughCurve
from mrpfit.engine.likelihood.posterior import Posterior
from mrpfit.engine.likelihood.terms import ExactTerm, ScatteredTerm
from mrpfit.engine.models.model import LnDensity
from mrpfit.engine.numerics.arrays import Floats, densities
from mrpfit.engine.observation.kernel import Kernel
from mrpfit.engine.observation.scatter import Stretch

Debiaser = Callable[[Floats, Floats], tuple[Floats, Floats]]

_MOST_ROUNDS = 3000
# The squared distance from the full likelihood's maximum, in σ², that ends the iteration.
_CLOSE_ENOUGH = 1e-7
_MASS_STEP, _ERROR_PROXY_STEP = 0.02, 0.06


def fit_and_debias(posterior: Posterior, rough: RoughCurve) -> Peak:
    """De-bias the masses with the model, refit the model to them, and repeat."""
    theta = best_start(posterior, rough)
    for _ in range(_MOST_ROUNDS):
        theta = climb(_debiased(posterior, theta), rough, theta).theta
        if converged := distance_to_peak(posterior, theta) < _CLOSE_ENOUGH:
            break
    return relabelled(posterior, Peak(theta, float(posterior.value(theta[None])[0]), converged))


def finish_stalled(posterior: Posterior, rough: RoughCurve, peak: Peak) -> Peak:
    """Resume a search that stalled, from where its model puts the true masses.

    Under wide errors they lie far from the observed ones, which misplaces the ridge.
    """
    if peak.converged or not np.isfinite(peak.value):
        return peak
    curves = [
        RoughCurve(term.points[held], np.zeros(held.sum()), term.counts[held])
        for each in _debiased(posterior, peak.theta).components
        if isinstance(term := each.term, ExactTerm)
        for held in [term.counts > 1e-4 * term.counts.max()]
    ]
    further = climb(posterior, RoughCurve.joined(curves) if curves else rough, peak.theta)
    return replace(relabelled(posterior, further), rivals=peak.rivals)


def _debiased(posterior: Posterior, theta: Floats) -> Posterior:
    terms = {
        index: replace(each, term=term.debiased(posterior.term_inputs(theta[None], index)[0]))
        for index, each in enumerate(posterior.components)
        # A free radial density gives negative weights, which are no haloes to de-bias.
        if isinstance(term := each.term, ScatteredTerm)
        and term.weights.sum() > 0
        and term.weights.min() > -0.5 * term.weights.max()
    }
    return posterior.with_data(terms)


def mass_debiaser(
    kernel: Kernel,
    ln_density: LnDensity,
    observed: Floats,
    error_proxies: Floats,
    trend: Stretch | None,
) -> Debiaser:
    """What takes observed log masses and traits to the mean and spread of true log mass.

    It interpolates a table that spans `observed` and `error_proxies`. Under a `trend` an error
    tells of the true mass too, which is allowed for as if the errors were log-normal.
    """
    from scipy.interpolate import RectBivariateSpline

    masses, levels = _grid(observed, _MASS_STEP), _grid(error_proxies, _ERROR_PROXY_STEP)
    offsets = kernel.points - masses.mean()
    ell = np.tile(ln_density(kernel.points), (len(levels), 1))
    if trend:
        centre, variance = trend.log_moments(kernel.points)
        variance += _ERROR_PROXY_STEP**2
        misses = (np.log(kernel.scatter.sigma(levels) + 1e-9)[:, None] - centre) ** 2 / variance
        ell -= (np.minimum(misses, 100) + np.log(variance)) / 2
    powers = densities(ell)[..., None] * offsets[:, None] ** np.arange(3)
    sums = np.array(
        [
            kernel.rows(masses, np.full(len(masses), level))[0] @ each
            for level, each in zip(levels, powers, strict=True)
        ]
    ).T
    mean = sums[1] / sums[0]
    shift, spreads = (
        RectBivariateSpline(masses, levels, table)
        for table in (mean - (masses - masses.mean())[:, None], sums[2] / sums[0] - mean**2)
    )

    def debias(log_mass: Floats, error_proxy: Floats) -> tuple[Floats, Floats]:
        spread = np.sqrt(np.maximum(spreads.ev(log_mass, error_proxy), 0))
        uncertain = kernel.scatter.sigma(error_proxy) > 1e-9
        return log_mass + uncertain * shift.ev(log_mass, error_proxy), uncertain * spread

    return debias


def _grid(values: Floats, step: float) -> Floats:
    low, high = values.min() - step / 2, values.max() + step / 2
    return np.linspace(low, high, 4 + int((high - low) / step))
