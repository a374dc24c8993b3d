"""Finding, checking and saving the chain in an output folder.

Every save replaces the whole file at once. Runs of the same job make the same chain, so it does
not matter which of them saves; a run that finds another job's chain in a folder that the user
named stops.
"""

import math
import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mrpfit.analysis.stored_chains import has_its_likelihood
from mrpfit.engine.inference.chain import Chain
from mrpfit.engine.inference.coordinates import Coordinates
from mrpfit.engine.inference.uncertainty import Laplace
from mrpfit.errors import InputError, OutputError
from mrpfit.outputs.folder import ResultsFolder
from mrpfit.stored.chain_file import UnreadableChainError, chain_bytes, read_chain
from mrpfit.stored.ownership import CHAIN_NAME, is_own_result

CoordinatesAt = Callable[[Laplace], Coordinates]

# Sums depend, in their last digits, on how the pass was shared out.
_SUMMED_PRECISION = 1e-11
# The mean error can come from a fitted trend, which magnifies those digits.
_FITTED_PRECISION = 1e-6


def differences(stored: Any, current: Any, key: str = "") -> list[str]:
    """Describe how two identities differ. A null key equals an absent one."""
    if isinstance(stored, dict) and isinstance(current, dict):
        return [
            found
            for name in stored | current
            for found in differences(
                stored.get(name), current.get(name), f"{key}.{name}".lstrip(".")
            )
        ]
    if isinstance(stored, list) and isinstance(current, list) and len(stored) == len(current):
        parts = [
            differences(*pair, f"{key}.{n}")
            for n, pair in enumerate(zip(stored, current, strict=True))
        ]
        if all(isinstance(item, dict) for item in stored) or not any(parts):
            return [found for part in parts for found in part]
    elif isinstance(stored, float) and isinstance(current, float):
        precision = _FITTED_PRECISION if key.endswith("mean_mass_error") else _SUMMED_PRECISION
        if math.isclose(stored, current, rel_tol=precision):
            return []
    elif stored == current:
        return []
    if ".data" in key:
        return [f"the data of {key.partition('.data')[0]} differ"]
    if key in ("catalogs", "curves"):
        return [f"there were {len(stored or ())} {key}, and are {len(current or ())}"]
    return [f"{key} was {_shown(stored)}, and is {_shown(current)}"]


def _shown(value: Any) -> str:
    return "unset" if value is None else f"{value!s:.80}"


@dataclass
class Checkpoints:
    """`replacing` is set from when the stored file is given up until the first save."""

    folder: ResultsFolder
    force: bool
    identity: dict[str, Any] = field(default_factory=dict)
    replacing: bool = False

    @property
    def path(self) -> Path:
        return self.folder.path / CHAIN_NAME

    def resume(self, identity: dict[str, Any], coordinates_at: CoordinatesAt) -> Chain | None:
        """Return the stored chain from which the run goes on, or None if it starts afresh."""
        self.identity = identity
        with self.folder.turn() as earlier:
            if os.path.lexists(self.path) and not self.folder.holds_other_inputs(earlier):
                return self._chain_in_place(coordinates_at)
            # A large file that was touched, or a pipe, only seems to hold other data.
            if chain := self._matching(self.path, coordinates_at):
                self.folder.accept_data_of(earlier)
                return chain
            places = self.folder.places_of_same_inputs()
            chains = [self._matching(place / CHAIN_NAME, coordinates_at) for place in places]
            return max(filter(None, chains), key=lambda chain: chain.steps, default=None)

    def _matching(self, path: Path, coordinates_at: CoordinatesAt) -> Chain | None:
        """Return the chain in this file, if there is one and it is this run's."""
        with suppress(InputError):
            chain = read_chain(path)
            if chain is not None and not self._changes(chain, coordinates_at):
                return chain
        return None

    def _changes(self, chain: Chain, coordinates_at: CoordinatesAt) -> list[str]:
        """Return what sets a stored chain apart from this run's."""
        if changes := _identity_changes(chain, self.identity):
            return changes
        if not has_its_likelihood(chain, coordinates_at(chain.laplace)):
            return ["the likelihood of its walkers has changed"]
        return []

    def _chain_in_place(self, coordinates_at: CoordinatesAt) -> Chain | None:
        """Return the folder's own chain. Another run's is refused, unless it may be replaced."""
        if not is_own_result(self.path):
            # The folder's guard has let this file pass: it is empty, or is to be overwritten.
            self.replacing = True
            return None
        try:
            chain = read_chain(self.path)
        except UnreadableChainError as error:
            complaint = str(error)
        else:
            if chain is None:
                return None
            changes = self._changes(chain, coordinates_at)
            if not changes:
                return chain
            complaint = f"{self.path} belongs to another run: {'; '.join(dict.fromkeys(changes))}"
        if not self.force:
            raise InputError(
                f"{complaint}. Choose another output folder, or --force to start afresh"
            )
        self.replacing = True
        return None

    def has_chain(self) -> bool:
        return os.path.lexists(self.path)

    def holds(self, identity: dict[str, Any]) -> bool:
        with suppress(UnreadableChainError):
            stored = read_chain(self.path)
            return stored is not None and not _identity_changes(stored, identity)
        return False

    def save(self, chain: Chain) -> None:
        with self.folder.turn() as earlier:
            continues = not self.replacing and not self.folder.holds_other_inputs(earlier)
            if continues and self.steps_on_disk() >= chain.steps:
                return
            self.folder.write_chain(earlier, chain_bytes(chain))
        self.replacing = False

    def steps_on_disk(self) -> int:
        stored = read_chain(self.path)
        if stored is not None and _identity_changes(stored, self.identity):
            raise OutputError(
                f"another run with different settings is writing to {self.path.parent}, so this "
                "one has stopped; give each its own output folder"
            )
        return stored.steps if stored else 0


def _identity_changes(chain: Chain, identity: dict[str, Any]) -> list[str]:
    """Return how a stored chain's data and settings differ from a run's."""
    if not chain.from_first_release:
        return differences(chain.identity, identity)
    stored = _without_retired_keys(chain.identity, identity)
    # Stepwise slopes are measured, and so follow the numerics. The walkers' ln L judges them.
    stored["model"]["slopes"] = identity["model"]["slopes"]
    return differences(stored, identity)


def _without_retired_keys(stored: Any, current: Any) -> Any:
    """Return a stored identity without the keys that are no longer part of one."""
    if isinstance(stored, dict) and isinstance(current, dict):
        kept = [key for key in stored if key in current]
        return {key: _without_retired_keys(stored[key], current[key]) for key in kept}
    if isinstance(stored, list) and isinstance(current, list) and len(stored) == len(current):
        return list(map(_without_retired_keys, stored, current))
    return stored
