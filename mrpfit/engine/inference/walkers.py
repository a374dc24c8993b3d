"""An emcee ensemble that can stop after any step, and go on exactly as it would have.

The walkers move in whitened coordinates, in which the posterior is close to a unit Gaussian (see
`coordinates`, and docs/methods.md, "Sampling"). A *position* has one coordinate for each of the F
free parameters. As in emcee, `log_prob` is a natural logarithm: that of the density of positions,

    log_prob = ln L + ln prior + ln |∂θ/∂position| + constant.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mrpfit.engine.inference.coordinates import Coordinates
from mrpfit.engine.inference.optimise import ln_posterior_at
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.numerics.failures import EngineError, Fault

# Independent draws decorrelate a near-Gaussian posterior in a step or two. Differential evolution,
# which makes the rest of the moves, follows any other shape.
_SHARE_INDEPENDENT = 0.5
_EXTRA_DEGREES_OF_FREEDOM = 6  # the Student's t of the independent draws has this many more than F
# emcee's `sigma`: the fractional spread in the length of a differential-evolution move.
_MOVE_LENGTH_SPREAD = 0.3

# A walker's first `log_prob` may lie this far below the best fit's ln L + ln prior, and further by
# the second number for each coordinate.
_START_FALL = 10
_START_FALL_PER_COORDINATE = 2
_START_SHRINKAGE = 0.9  # each new attempt to place a walker draws it from a ball this much smaller
_MOST_START_ATTEMPTS = 400


@dataclass(frozen=True)
class Ensemble:
    """Everything on which the next step depends.

    Attributes
    ----------
    positions : (n_walkers, F) ndarray
    log_prob : (n_walkers,) ndarray
    random_state : tuple
        The state of a `numpy.random.RandomState`.
    """

    positions: Floats
    log_prob: Floats
    random_state: tuple[Any, ...]


def log_prob_at(coordinates: Coordinates, positions: Floats) -> Floats:
    """Return the (n,) `log_prob` of (n, F) positions. It is −∞ outside any prior, and never NaN."""
    posterior = coordinates.posterior
    with np.errstate(all="ignore"):
        thetas, ln_jacobian = coordinates.to_parameters(positions)
        log_prob = posterior.value(thetas) + ln_jacobian
        # The posterior takes the bounds of a joint prior as steep walls. Here they are exact.
        for prior in posterior.model.joint_priors:
            log_prob[~prior.allows(posterior.model.parameters_in(thetas))] = -np.inf
    return np.where(np.isnan(log_prob), -np.inf, log_prob)


def start_ensemble(coordinates: Coordinates, n_walkers: int, seed: int) -> Ensemble:
    """Return an ensemble of `n_walkers`, spread like the Gaussian at the best fit.

    A walker that lands where the posterior is far lower than that Gaussian allows is drawn again,
    nearer to the best fit.
    """
    random = np.random.RandomState(np.random.MT19937(seed))
    n_free = len(coordinates.origin)
    best_theta = coordinates.centre
    peak_value = ln_posterior_at(coordinates.posterior, best_theta)
    lowest_allowed = peak_value - _START_FALL - _START_FALL_PER_COORDINATE * n_free

    positions = np.zeros((n_walkers, n_free))
    log_prob = np.full(n_walkers, -np.inf)
    for attempt in range(_MOST_START_ATTEMPTS):
        unplaced = log_prob < lowest_allowed
        if not unplaced.any():
            return Ensemble(positions, log_prob, tuple(random.get_state()))
        spread = _START_SHRINKAGE**attempt
        positions[unplaced] = spread * random.standard_normal((unplaced.sum(), n_free))
        log_prob = log_prob_at(coordinates, positions)
    raise EngineError("no room to start the walkers around the best fit", Fault.NO_ROOM)


def walk(coordinates: Coordinates, ensemble: Ensemble) -> Iterator[Ensemble]:
    """Move the walkers without end.

    Parameters
    ----------
    coordinates : Coordinates
        The posterior, and the coordinates in which they move.
    ensemble : Ensemble
        Where they start, with the random state.

    Yields
    ------
    Ensemble
        The state after each step.
    """
    import emcee

    n_walkers, n_free = ensemble.positions.shape
    sampler = emcee.EnsembleSampler(
        n_walkers,
        n_free,
        partial(log_prob_at, coordinates),
        vectorize=True,
        moves=[
            (emcee.moves.MHMove(_independent_proposal), _SHARE_INDEPENDENT),
            (emcee.moves.DEMove(sigma=_MOVE_LENGTH_SPREAD), 1 - _SHARE_INDEPENDENT),
        ],
    )
    start = emcee.State(ensemble.positions, ensemble.log_prob, random_state=ensemble.random_state)
    for state in sampler.sample(start, iterations=None, store=False, skip_initial_state_check=True):
        yield Ensemble(state.coords.copy(), state.log_prob.copy(), state.random_state)


def _independent_proposal(
    positions: Floats, random: np.random.RandomState
) -> tuple[Floats, Floats]:
    """Return new positions that do not depend on the old, and ln of their Hastings ratios.

    They are drawn from a Student's t of unit scale, q(x) ∝ (1 + |x|²/ν)^−(ν + F)/2. The Hastings
    ratio of each walker is q(old) / q(new).
    """
    n_walkers, n_free = positions.shape
    nu = _EXTRA_DEGREES_OF_FREEDOM + n_free
    scales = np.sqrt(nu / random.chisquare(nu, (n_walkers, 1)))
    proposed = random.standard_normal(positions.shape) * scales

    ln_base_old = np.log1p((positions**2).sum(axis=1) / nu)
    ln_base_new = np.log1p((proposed**2).sum(axis=1) / nu)
    return proposed, (nu + n_free) / 2 * (ln_base_new - ln_base_old)
