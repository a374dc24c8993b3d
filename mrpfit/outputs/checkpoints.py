"""Finding, checking and saving the chain in a results folder.

A stored chain is this run's if it has the same *identity*, which is its data and settings (see
`chain_identity.py`), and if its walkers still have the ln posterior that was stored with them.

At its start, `sample` looks at the folder's `chain.h5`.

- If that is this run's chain, it is resumed.
- If it is another run's, or is damaged, the run stops. With `--force` it starts afresh, and the
  stored file is replaced at the first save.
- In a default folder, one that the user did not name, the chain may be that of other inputs. It is
  no obstacle, since the first save moves it aside. This run's chain may have been moved aside in
  the same way, so it is looked for in the folders beside, as it is if the folder has no chain.

Every save replaces the whole file at once, in the run's *turn*, during which no other run changes
the folder (see `turns.py`). Taking the turn gives `earlier`, the record of who last wrote there.

Runs with the same data and settings are one *job*. They make the same chain, so it does not matter
which of them saves, and a chain is never replaced by a shorter one of that job. A run that finds
another job's chain in a folder that the user named stops.
"""

import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mrpfit.analysis.stored_chains import has_its_likelihood
from mrpfit.engine.inference.chain import Chain
from mrpfit.engine.inference.coordinates import Coordinates
from mrpfit.engine.inference.laplace import Laplace
from mrpfit.errors import InputError, OutputError
from mrpfit.outputs.chain_identity import identity_changes
from mrpfit.outputs.folder import ResultsFolder
from mrpfit.stored.chain_file import UnreadableChainError, chain_bytes, read_chain
from mrpfit.stored.file_names import CHAIN_NAME
from mrpfit.stored.ownership import is_own_result

# Gives this run's posterior in the coordinates of walkers that were started around a best fit.
CoordinatesAt = Callable[[Laplace], Coordinates]


@dataclass
class Checkpoints:
    """Where one run of `sample` keeps its chain.

    Attributes
    ----------
    force : bool
        Whether to start afresh, and not to stop, if the stored chain cannot be resumed.
    identity : dict
        That of this run's chain. It is set by `resume`.
    replacing : bool
        True from when the stored file is given up until the first save.
    """

    folder: ResultsFolder
    force: bool
    identity: dict[str, Any] = field(default_factory=dict)
    replacing: bool = False

    @property
    def path(self) -> Path:
        """The chain's file. It changes if the run has to leave a default folder to another job."""
        return self.folder.path / CHAIN_NAME

    def has_chain(self) -> bool:
        """Return whether anything is in the place of the chain's file."""
        return os.path.lexists(self.path)

    def holds(self, identity: dict[str, Any]) -> bool:
        """Return whether the folder has a chain that can be read, and that has this identity."""
        with suppress(UnreadableChainError):
            stored = read_chain(self.path)
            return stored is not None and not identity_changes(stored, identity)
        return False

    def resume(self, identity: dict[str, Any], coordinates_at: CoordinatesAt) -> Chain | None:
        """Return the stored chain from which the run goes on, or None if it starts afresh."""
        self.identity = identity
        with self.folder.turn() as earlier:
            if self.has_chain() and not self.folder.holds_other_inputs(earlier):
                return self._chain_in_place(coordinates_at)
            # The record can be wrong to tell of other data, if an input is a pipe, or a large file
            # with a new time of modification. The chain's own identity settles it.
            if chain := self._matching_chain(self.path, coordinates_at):
                self.folder.accept_data_of(earlier)
                return chain
            return self._longest_chain_set_aside(coordinates_at)

    def save(self, chain: Chain) -> None:
        """Write the chain, unless a copy of this job has saved as many steps already."""
        with self.folder.turn() as earlier:
            extends_stored = not self.replacing and not self.folder.holds_other_inputs(earlier)
            if extends_stored and self.steps_on_disk() >= chain.steps:
                return
            self.folder.write_chain(earlier, chain_bytes(chain))
        self.replacing = False

    def steps_on_disk(self) -> int:
        """Return the stored chain's number of steps, or 0. Another job's is an OutputError."""
        stored = read_chain(self.path)
        if stored is None:
            return 0
        if identity_changes(stored, self.identity):
            raise OutputError(
                f"another run with different settings is writing to {self.path.parent}, so this "
                "one has stopped; give each its own output folder"
            )
        return stored.steps

    def _chain_in_place(self, coordinates_at: CoordinatesAt) -> Chain | None:
        """Return the folder's chain, or None to start afresh. Another run's needs `force`."""
        if not is_own_result(self.path):
            # mrpfit did not write this file. `guard.py` would have refused it, unless it is empty
            # or is to be overwritten.
            self.replacing = True
            return None

        try:
            chain = read_chain(self.path)
        except UnreadableChainError as error:
            complaint = str(error)
        else:
            if chain is None:
                return None
            changes = self._changes_since(chain, coordinates_at)
            if not changes:
                return chain
            distinct_changes = "; ".join(dict.fromkeys(changes))
            complaint = f"{self.path} belongs to another run: {distinct_changes}"

        if not self.force:
            raise InputError(
                f"{complaint}. Choose another output folder, or --force to start afresh"
            )
        self.replacing = True
        return None

    def _longest_chain_set_aside(self, coordinates_at: CoordinatesAt) -> Chain | None:
        """Return the longest of this run's chains in the folders beside a default one, if any."""
        chains = []
        for side_folder in self.folder.side_folders_of_same_inputs():
            if chain := self._matching_chain(side_folder / CHAIN_NAME, coordinates_at):
                chains.append(chain)
        return max(chains, key=lambda chain: chain.steps, default=None)

    def _matching_chain(self, path: Path, coordinates_at: CoordinatesAt) -> Chain | None:
        """Return the chain in this file, if there is one and it is this run's."""
        with suppress(InputError):
            chain = read_chain(path)
            if chain is not None and not self._changes_since(chain, coordinates_at):
                return chain
        return None

    def _changes_since(self, chain: Chain, coordinates_at: CoordinatesAt) -> list[str]:
        """Return a phrase for each thing that sets a stored chain apart from this run's."""
        if changes := identity_changes(chain, self.identity):
            return changes
        if not has_its_likelihood(chain, coordinates_at(chain.laplace)):
            return ["the likelihood of its walkers has changed"]
        return []
