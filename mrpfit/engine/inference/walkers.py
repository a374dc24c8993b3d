"""An emcee ensemble that can stop after any step and go on exactly as it would have."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from mrpfit.engine.inference.coordinates import Coordinates
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.numerics.failures import EngineError, Fault

_DEGREES_OF_FREEDOM = 6
# Independent draws decorrelate a near-Gaussian posterior in a step or two; differential
# evolution follows any other shape.
_SHARE_INDEPENDENT = 0.5


@dataclass(frozen=True)
class Ensemble:
    """Everything that the next step depends on. Positions are in whitened coordinates."""

    positions: Floats
    log_prob: Floats
    random_state: tuple[Any, ...]


def log_prob_at(coordinates: Coordinates, positions: Floats) -> Floats:
    with np.errstate(all="ignore"):
        thetas, log_jacobian = coordinates.to_parameters(positions)
        values = coordinates.posterior.value(thetas) + log_jacobian
        model = coordinates.posterior.model
        for prior in model.joint_priors:
            values[~prior.allows(model.parameters_in(thetas))] = -np.inf
    return np.where(np.isnan(values), -np.inf, values)


def start_ensemble(coordinates: Coordinates, walkers: int, seed: int) -> Ensemble:
    """Walkers spread like the Laplace approximation, and drawn in where that fails."""
    random = np.random.RandomState(np.random.MT19937(seed))
    dimensions = len(coordinates.origin)
    lowest = coordinates.posterior.value(coordinates.centre[None])[0] - 10 - 2 * dimensions
    positions, log_prob = np.zeros((walkers, dimensions)), np.full(walkers, -np.inf)
    for attempt in range(400):
        unplaced = log_prob < lowest
        if not unplaced.any():
            return Ensemble(positions, log_prob, tuple(random.get_state()))
        positions[unplaced] = 0.9**attempt * random.standard_normal((unplaced.sum(), dimensions))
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

    sampler = emcee.EnsembleSampler(
        *ensemble.positions.shape,
        lambda positions: log_prob_at(coordinates, positions),
        vectorize=True,
        moves=[
            (emcee.moves.MHMove(_independent_proposal), _SHARE_INDEPENDENT),
            (emcee.moves.DEMove(sigma=0.3), 1 - _SHARE_INDEPENDENT),
        ],
    )
    state = emcee.State(ensemble.positions, ensemble.log_prob, random_state=ensemble.random_state)
    for step in sampler.sample(state, iterations=None, store=False, skip_initial_state_check=True):
        yield Ensemble(step.coords.copy(), step.log_prob.copy(), step.random_state)


def _independent_proposal(
    positions: Floats, random: np.random.RandomState
) -> tuple[Floats, Floats]:
    """Draws of a unit Student's t, and the log of the Hastings ratio."""
    walkers, dimensions = positions.shape
    freedom = _DEGREES_OF_FREEDOM + dimensions
    scales = np.sqrt(freedom / random.chisquare(freedom, (walkers, 1)))
    proposed = random.standard_normal(positions.shape) * scales
    old, new = (np.log1p((each**2).sum(axis=1) / freedom) for each in (positions, proposed))
    return proposed, (freedom + dimensions) / 2 * (new - old)
