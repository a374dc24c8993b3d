"""Running the walkers to a total of steps, or until converged, with checkpoints on the way.

A total always includes the burn-in. The walkers move in `coordinates` that make the posterior
nearly a unit Gaussian (docs/methods.md, "Sampling"). The chain records each step in the parameters
that results report, with ln L + ln prior there.
"""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from types import FrameType

import numpy as np

from mrpfit.config.sampler import SamplerSettings
from mrpfit.engine.inference.chain import Chain
from mrpfit.engine.inference.convergence import Diagnostics
from mrpfit.engine.inference.coordinates import Coordinates
from mrpfit.engine.inference.walkers import Ensemble, walk
from mrpfit.notices import Code, Notice
from mrpfit.progress import progress
from mrpfit.run_record import warn

# A run of no set length ends once it has converged, and every parameter has this many effective
# samples.
MIN_EFFECTIVE_SAMPLES = 2000
_FIRST_CHECK = 600  # the steps after any set burn-in at which that is first tested
_CHECK_GROWTH = 1.4  # the factor by which the total grows between tests, to the nearest hundred
_STEPS_PER_BURNT_STEP = 4  # unless `sampler.burn` is set, the first quarter is burn-in


def burn_in(settings: SamplerSettings, steps: int) -> int:
    """Return how many opening steps are discarded from a chain of this total."""
    return steps // _STEPS_PER_BURNT_STEP if settings.burn is None else settings.burn


def total_that_keeps(settings: SamplerSettings, kept_steps: int) -> float:
    """Return the total that leaves so many steps after its burn-in. It need not be whole."""
    if settings.burn is None:
        return kept_steps * _STEPS_PER_BURNT_STEP / (_STEPS_PER_BURNT_STEP - 1)
    return kept_steps + settings.burn


def run_chain(
    coordinates: Coordinates, chain: Chain, settings: SamplerSettings, save: Callable[[Chain], None]
) -> Chain:
    """Return the chain, run on to `sampler.steps`, or else until it is good enough or too long.

    `chain` may be new, or may be long enough already. `save` is called with each checkpoint.
    """
    for total in _totals(settings):
        if chain.steps < total:
            chain = _extend(coordinates, chain, total, settings.checkpoint_seconds, save)
        if settings.steps is None and chain.steps == total and _is_good_enough(chain, settings):
            break
    return chain


def _totals(settings: SamplerSettings) -> Iterator[int]:
    """Yield the totals at which the run may end. A resumed run meets the same ones."""
    if settings.steps is None:
        total = _FIRST_CHECK + (settings.burn or 0)
        while total < settings.max_steps:
            yield total
            total = int(round(_CHECK_GROWTH * total, ndigits=-2))
    yield settings.steps or settings.max_steps


def _is_good_enough(chain: Chain, settings: SamplerSettings) -> bool:
    """Return whether the steps after the burn-in have converged, with enough effective samples."""
    diagnostics = Diagnostics.of(chain.samples[burn_in(settings, chain.steps) :])
    return diagnostics.converged and diagnostics.effective_samples.min() >= MIN_EFFECTIVE_SAMPLES


def _extend(
    coordinates: Coordinates,
    chain: Chain,
    total: int,
    checkpoint_seconds: float,
    save: Callable[[Chain], None],
) -> Chain:
    """Return the chain run on to `total` steps.

    SIGTERM or SIGINT acts only once the step is over and the chain is saved.

    Parameters
    ----------
    checkpoint_seconds : float
        The time after one checkpoint at which the next is due. It waits for the end of a step.
    save : callable
        It is called with the chain so far, at each checkpoint and at the end.
    """
    growing = _GrowingChain(chain, coordinates, total)
    next_save = time.monotonic()
    # A new chain is saved after its first step, which marks the output folder as this run's.
    if chain.steps:
        next_save += checkpoint_seconds
    with (
        _deferred_signals() as signals,
        progress("sampling", total, "steps", chain.steps) as advance,
    ):
        for ensemble in walk(coordinates, chain.ensemble):
            growing.add_step(ensemble)
            is_stopping = bool(signals)
            is_complete = growing.steps == total
            advance(1)
            if is_stopping or is_complete or time.monotonic() >= next_save:
                chain = growing.so_far()
                save(chain)
                next_save = time.monotonic() + checkpoint_seconds
            if is_stopping:
                message = (
                    f"stopped after step {growing.steps}; the same command resumes a saved chain"
                )
                warn(Notice(Code.STOPPED, message))
            if is_stopping or is_complete:
                break
    return chain


class _GrowingChain:
    """A chain in arrays that have room for `total` steps, of which the first `steps` are filled."""

    def __init__(self, chain: Chain, coordinates: Coordinates, total: int) -> None:
        n_steps, n_walkers, n_dimensions = chain.samples.shape
        room = total - n_steps
        self.steps = n_steps
        self._coordinates = coordinates
        self._original = chain
        self._ensemble = chain.ensemble
        self._samples = np.concatenate([chain.samples, np.empty((room, n_walkers, n_dimensions))])
        self._ln_posterior = np.concatenate([chain.log_prob, np.empty((room, n_walkers))])
        self._accepted = chain.accepted.copy()

    def add_step(self, ensemble: Ensemble) -> None:
        """Record the walkers as they stand after one more step."""
        posterior = self._coordinates.posterior
        thetas, ln_jacobian = self._coordinates.to_parameters(ensemble.positions)
        reported = posterior.reported(thetas)
        self._samples[self.steps] = reported[:, posterior.varying]
        # The walkers' `log_prob` is ln of a density in their coordinates, not in the parameters.
        self._ln_posterior[self.steps] = ensemble.log_prob - ln_jacobian
        has_moved = (ensemble.positions != self._ensemble.positions).any(axis=1)
        self._accepted[has_moved] += 1
        self._ensemble = ensemble
        self.steps += 1

    def so_far(self) -> Chain:
        """Return the chain up to its last step. Later steps will not change it."""
        return replace(
            self._original,
            ensemble=self._ensemble,
            samples=self._samples[: self.steps],
            log_prob=self._ln_posterior[: self.steps],
            accepted=self._accepted.copy(),
        )


@contextmanager
def _deferred_signals() -> Iterator[list[int]]:
    """Hold SIGTERM and SIGINT until the block ends, and then let them act as they would have.

    The list that it yields gains the number of each signal as it arrives. Only the main thread can
    hold signals, and one that is ignored stays so.
    """
    received: list[int] = []

    def hold(number: int, _frame: FrameType | None) -> None:
        received.append(number)

    former_handlers = {}
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGTERM, signal.SIGINT):
            if signal.getsignal(number) not in (signal.SIG_IGN, None):
                former_handlers[number] = signal.signal(number, hold)
    try:
        yield received
    finally:
        for number, handler in former_handlers.items():
            signal.signal(number, handler)
    if received:
        signal.raise_signal(received[0])
        # The caller's own handler returned, but the chain is still short of its total.
        raise KeyboardInterrupt
