"""An MCMC chain, with the state from which it can be resumed (docs/methods.md, "Sampling")."""

from dataclasses import dataclass
from typing import Any

from mrpfit.engine.inference.laplace import Laplace
from mrpfit.engine.inference.walkers import Ensemble
from mrpfit.engine.numerics.arrays import Floats


@dataclass(frozen=True)
class Chain:
    """Every step that the walkers have taken, the burn-in included.

    Attributes
    ----------
    identity : dict
        What was sampled, and how. A later run compares its own with this before it resumes.
    names : list of str
        The parameters that vary, in the order of the last axis of `samples`.
    laplace : Laplace
        The best fit and its covariance. They define the coordinates in which the walkers move,
        where the posterior is nearly a unit Gaussian (see `coordinates.py`).
    ensemble : Ensemble
        The walkers after the last step, in those coordinates.
    samples : (steps, n_walkers, len(names)) ndarray
        The parameters, as results report them.
    log_prob : (steps, n_walkers) ndarray
        ln L + ln prior of each sample. It is a natural logarithm, under emcee's name.
    accepted : (n_walkers,) ndarray
        The number of steps in which each walker moved.
    from_first_release : bool
        Whether release 0.1.0 saved it last. Some likelihoods have been refined since.
    """

    identity: dict[str, Any]
    names: list[str]
    laplace: Laplace
    ensemble: Ensemble
    samples: Floats
    log_prob: Floats
    accepted: Floats
    from_first_release: bool = False

    @property
    def steps(self) -> int:
        return len(self.samples)
