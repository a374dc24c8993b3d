"""Whether a stored chain is of the present likelihood, and how to resume one that nearly is.

A chain keeps its walkers' last positions, and ln posterior at each. That is worked out again now,
and compared. A change that is the same for every walker does not move the posterior, and one that
varies among them with the standard deviation s moves it by about s times the parameters' errors.

In each function, `coordinates` holds the present posterior, and the map from the walkers' positions
to its parameters. The ln posterior includes the Jacobian of that map.
"""

from dataclasses import replace

import numpy as np

from mrpfit.engine.inference.chain import Chain
from mrpfit.engine.inference.coordinates import Coordinates
from mrpfit.engine.inference.walkers import log_prob_at
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.notices import Code, Notice

# Two values of ln posterior are the same if they agree to within these.
_RELATIVE_PRECISION = 1e-12
_ABSOLUTE_PRECISION = 1e-3
# A chain of release 0.1.0 is resumed without a warning if s is below this.
_UNNOTICED_SIGMAS = 0.05
# It is resumed at all only if s is below this.
_MOST_SIGMAS = 0.5


def has_its_likelihood(chain: Chain, coordinates: Coordinates) -> bool:
    """Return whether the walkers have the ln posterior that was stored with them, or nearly.

    This notices a change that no setting shows, such as another selection function from Python.
    A chain of release 0.1.0 may differ by a constant, and by a fraction of a sigma.
    """
    ln_posterior = log_prob_at(coordinates, chain.ensemble.positions)
    if _is_as_stored(ln_posterior, chain):
        return True
    if not (chain.from_first_release and np.isfinite(ln_posterior).all()):
        return False
    return bool(np.std(ln_posterior - chain.ensemble.log_prob) < _MOST_SIGMAS)


def on_present_likelihood(chain: Chain, coordinates: Coordinates) -> tuple[Chain, list[Notice]]:
    """Return the chain with its ln posterior on the present scale, and a warning if it has moved.

    The past steps are all raised by the walkers' mean change. The chain must have passed
    `has_its_likelihood`.
    """
    ln_posterior = log_prob_at(coordinates, chain.ensemble.positions)
    if _is_as_stored(ln_posterior, chain):
        return chain, []
    changes = ln_posterior - chain.ensemble.log_prob
    rescaled = replace(
        chain,
        ensemble=replace(chain.ensemble, log_prob=ln_posterior),
        log_prob=chain.log_prob + changes.mean(),
    )
    if changes.std() < _UNNOTICED_SIGMAS:
        return rescaled, []
    message = (
        f"the stored chain's first {chain.steps} steps are of an earlier release's likelihood, "
        f"which differs by about {changes.std():.1g} sigma; use a new folder to start afresh"
    )
    return rescaled, [Notice(Code.EARLIER_LIKELIHOOD, message)]


def _is_as_stored(ln_posterior: Floats, chain: Chain) -> bool:
    """Return whether each walker's ln posterior is what the chain holds for it."""
    stored = chain.ensemble.log_prob
    return np.allclose(ln_posterior, stored, rtol=_RELATIVE_PRECISION, atol=_ABSOLUTE_PRECISION)
