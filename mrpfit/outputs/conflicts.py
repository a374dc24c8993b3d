"""Why a run may not replace the earlier results in its folder, and which files it then keeps.

A run replaces only results of its own command that are still as mrpfit wrote them. Any others are
moved to a *side folder*, such as `FOLDER.earlier`, by `aside.py`.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from mrpfit.errors import listing
from mrpfit.notices import Code, Notice
from mrpfit.outputs.guard import Guard
from mrpfit.outputs.record import Record
from mrpfit.stored.file_names import CHAIN_NAME


class FilesToKeep(NamedTuple):
    """The `names` of the files that a side folder gets. Any in `staying` are copied, not moved."""

    names: set[str]
    staying: set[str]


@dataclass(frozen=True)
class Conflict:
    """The reasons to keep a folder's earlier results. There may be several, or none.

    Attributes
    ----------
    other_command : str or None
        The command that wrote them, if it is not this run's.
    other_inputs : bool
        Whether they came from other data, and are in a folder that the user did not name.
    overtaken : bool
        Whether a different job wrote them while this one was running.
    users_files : list of str
        Of the files that this run would change or remove, those that the user has edited,
        write-protected or brought in.
    """

    other_command: str | None
    other_inputs: bool
    overtaken: bool
    users_files: list[str]

    @property
    def exists(self) -> bool:
        """Whether there is any reason."""
        of_another_job = self.other_command is not None or self.other_inputs or self.overtaken
        return of_another_job or bool(self.users_files)

    def files_to_keep(self, earlier: Record, guard: Guard) -> FilesToKeep | None:
        """Return the files for the side folder, or None if all stay and none is the user's.

        `earlier` records what mrpfit wrote in the folder. `guard` knows this run's inputs, which
        must stay where they are.
        """
        names = {*earlier.results(), *self.users_files}
        staying = {name for name in names if guard.is_input(earlier.folder / name)}
        # A chain of the same data stays, so that `sample` can resume it. It is copied only if the
        # earlier results came from it, or if it is one of the user's files.
        if not self.other_inputs:
            staying.add(CHAIN_NAME)
            if earlier.job.command != "sample" and CHAIN_NAME not in self.users_files:
                names.discard(CHAIN_NAME)
        if names <= staying and not self.users_files:
            return None
        return FilesToKeep(names, staying)

    def warning(self, folder: Path, target: Path) -> Notice:
        """Return the warning that the results have moved to `target`, for the first reason."""
        if self.other_command is not None:
            message = (
                f"{folder} held the results of `{self.other_command}`, which are now in {target}; "
                "name a folder with -o to keep each in its own"
            )
        elif self.other_inputs:
            message = (
                f"{folder} held the results of a different input, which are now in {target}; "
                "name a folder with -o to keep each in its own"
            )
        elif self.overtaken:
            message = (
                f"{folder} held the results of a job that ran at the same time, which are now in "
                f"{target}; name a folder with -o to keep each in its own"
            )
        else:
            message = (
                f"{folder} held results with a changed or write-protected "
                f"{listing(self.users_files)}, which are now in {target}; "
                "keep files of your own under other names"
            )
        return Notice(Code.RESULTS_MOVED, message)
