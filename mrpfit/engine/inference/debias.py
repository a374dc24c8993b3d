"""Fit-and-debias (Murray et al. 2018, §3.1), which fits masses that have errors.

Under a trial model, each halo is spread over its likely true masses. The model is then fitted to
those as if they were exact, and the two steps are repeated. This reaches the maximum of the full
likelihood, but slowly when the errors are wide.

A *term* is one data set's part of ln L, as a weighted sum over a few nodes that stand for its
haloes. `rough` is a rough estimate of ln dn/dlog10 M where the data lie. It gives a search its
start, and locates the ridge on which ln A and log H★ trade off, along which the steps are bent.

`theta` is the vector of all the parameters. A peak is *relabelled* by putting any interchangeable
parts of the model, such as the two of a double Schechter function, in their usual order.
"""

from dataclasses import replace

import numpy as np

from mrpfit.engine.inference.optimise import (
    Peak,
    best_start,
    climb,
    ln_posterior_at,
    relabelled,
    squared_distance_to_peak,
)
from mrpfit.engine.inference.rough_curve import RoughCurve
from mrpfit.engine.likelihood.posterior import Posterior
from mrpfit.engine.likelihood.terms import ExactTerm, ScatteredTerm
from mrpfit.engine.numerics.arrays import Floats

_MOST_ROUNDS = 3000
_CLOSE_ENOUGH = 1e-7  # the squared distance from the full likelihood's maximum, in σ², that ends it
_LEAST_COUNT_SHARE = 1e-4  # a true mass holds haloes if its count tops this share of the largest
_MOST_NEGATIVE_WEIGHT = -0.5  # as a share of the largest weight of a term's nodes


def fit_and_debias(posterior: Posterior, rough: RoughCurve) -> Peak:
    """Return the posterior's maximum, by de-biasing the masses and refitting them in turn."""
    theta = best_start(posterior, rough)
    converged = False
    for _ in range(_MOST_ROUNDS):
        theta = climb(_with_debiased_masses(posterior, theta), rough, theta).theta
        converged = squared_distance_to_peak(posterior, theta) < _CLOSE_ENOUGH
        if converged:
            break
    return relabelled(posterior, Peak(theta, ln_posterior_at(posterior, theta), converged))


def finish_stalled(posterior: Posterior, rough: RoughCurve, peak: Peak) -> Peak:
    """Return the `peak` as it is, or if its search stalled, the end of a second search from there.

    Under wide errors the true masses lie far from the observed ones, so `rough` misplaces the
    ridge. The second search locates it from the true masses that the model at `peak` implies. The
    result keeps the peak's `rivals`, which are the ends of the searches from other starts.
    """
    if peak.converged or not np.isfinite(peak.value):
        return peak
    curves = [
        _occupied_masses(component.term)
        for component in _with_debiased_masses(posterior, peak.theta).components
        if isinstance(component.term, ExactTerm)
    ]
    true_masses = RoughCurve.joined(curves) if curves else rough
    resumed = climb(posterior, true_masses, peak.theta)
    return replace(relabelled(posterior, resumed), rivals=peak.rivals)


def _occupied_masses(term: ExactTerm) -> RoughCurve:
    """Return the masses at which a term has haloes, weighted by their counts.

    Its densities are left at zero, since a search that has its start does not use them.
    """
    is_occupied = term.counts > _LEAST_COUNT_SHARE * term.counts.max()
    ln_density = np.zeros(is_occupied.sum())
    return RoughCurve(term.points[is_occupied], ln_density, term.counts[is_occupied])


def _with_debiased_masses(posterior: Posterior, theta: Floats) -> Posterior:
    """Return the posterior with each halo spread over its likely true masses under `theta`."""
    debiased = {}
    for index, component in enumerate(posterior.components):
        term = component.term
        if isinstance(term, ScatteredTerm) and _counts_halos(term):
            ln_density = posterior.term_inputs(theta[None], index)[0]
            debiased[index] = replace(component, term=term.debiased(ln_density))
    return posterior.with_data(debiased)


def _counts_halos(term: ScatteredTerm) -> bool:
    """Return whether the term's weights stand for haloes.

    Under `radial_density: free`, a light cone's ln L also subtracts ln of the expected count at
    each distance. That gives negative weights, which are no haloes to de-bias.
    """
    weights = term.weights
    return bool(weights.sum() > 0 and weights.min() > _MOST_NEGATIVE_WEIGHT * weights.max())
