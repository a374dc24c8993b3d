"""Finding, checking and saving the chain in an output folder, with no locks.

Every save replaces the whole file at once. Runs of the same job make the same chain, so it does
not matter which of them saves; a run that finds another job's chain in its place stops.
"""

import math
import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from mrpfit.engine.inference.chain import Chain
from mrpfit.engine.inference.coordinates import Coordinates
from mrpfit.engine.inference.uncertainty import Laplace
from mrpfit.engine.inference.walkers import log_prob_at
from mrpfit.errors import InputError, OutputError
from mrpfit.outputs.atomic import write_files
from mrpfit.stored.chain_file import UnreadableChainError, chain_bytes, read_chain
from mrpfit.stored.ownership import is_own_result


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
        # Sums depend, in their last digits, on how the pass was shared out.
        if math.isclose(stored, current, rel_tol=1e-11):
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

    path: Path
    force: bool
    identity: dict[str, Any] = field(default_factory=dict)
    replacing: bool = False

    def resume(
        self, identity: dict[str, Any], coordinates_at: Callable[[Laplace], Coordinates]
    ) -> Chain | None:
        self.identity = identity
        if os.path.lexists(self.path) and not is_own_result(self.path):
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
            changes = differences(chain.identity, self.identity) or _drift(
                coordinates_at(chain.laplace), chain
            )
            if not changes:
                return chain
            complaint = f"{self.path} belongs to another run: {'; '.join(dict.fromkeys(changes))}"
        if not self.force:
            raise InputError(
                f"{complaint}. Choose another output folder, or --force to start afresh"
            )
        self.replacing = True
        return None

    def holds(self, identity: dict[str, Any]) -> bool:
        with suppress(UnreadableChainError):
            stored = read_chain(self.path)
            return stored is not None and not differences(stored.identity, identity)
        return False

    def save(self, chain: Chain) -> None:
        if not self.replacing and self.steps_on_disk() >= chain.steps:
            return
        write_files(self.path.parent, {self.path.name: chain_bytes(chain)})
        self.replacing = False

    def steps_on_disk(self) -> int:
        stored = read_chain(self.path)
        if stored is not None and differences(stored.identity, self.identity):
            raise OutputError(
                f"another run with different settings is writing to {self.path.parent}, so this "
                "one has stopped; give each its own output folder"
            )
        return stored.steps if stored else 0


def _drift(coordinates: Coordinates, chain: Chain) -> list[str]:
    """Notice a change that no setting shows, such as another selection function from Python."""
    now = log_prob_at(coordinates, chain.ensemble.positions)
    if np.allclose(now, chain.ensemble.log_prob, rtol=1e-12, atol=1e-3):
        return []
    return ["the likelihood of its walkers has changed"]
