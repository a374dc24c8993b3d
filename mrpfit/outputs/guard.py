"""The one rule for every command: replace or remove only what mrpfit wrote, and no input.

Each output is checked before the work, so that a run fails early. It is checked again just before
its finished draft is moved into place, since a file may have appeared meanwhile. The first line
that fits decides.

    What is in the output's place       What happens
    ----------------------------------  ----------------------------------------------------
    Nothing                             It is written
    A folder, a pipe or a device        Refused
    An input of this run                Refused, but for mrpfit's config.yaml and chain.h5
    The same kind of file, by mrpfit    Allowed
    An empty file                       Allowed
    A chain, under another name         Refused
    Any other file                      Refused, unless `--overwrite` is given

mrpfit knows its files by their content (`stored/ownership.py`). A file that is allowed here may yet
be kept, by being moved aside: `Guard.writing` does that for a mock or a digest (a catalogue
saved in reduced form), and `folder.py` for the files of a results folder.
"""

import filecmp
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from mrpfit.errors import InputError, OutputError
from mrpfit.outputs.aside import set_file_aside
from mrpfit.outputs.atomic import draft_for, open_draft, publish
from mrpfit.stored.file_names import CHAIN_NAME, CONFIG_NAME
from mrpfit.stored.formats import CHAIN, StoredFormat
from mrpfit.stored.ownership import is_own_result, is_own_stored, is_protected


@dataclass(frozen=True)
class Guard:
    """What one run may replace.

    Attributes
    ----------
    inputs : tuple of Path
        The files that the run reads.
    overwrite : bool
        Whether files that mrpfit did not write may be replaced, as `--overwrite` allows.
    """

    inputs: tuple[Path, ...]
    overwrite: bool = False

    def check(self, path: Path, stored: StoredFormat | None = None) -> None:
        """Raise an InputError or an OutputError if what is at `path` may not be replaced.

        `stored` is the format of the mock or the digest that is to go there. It is None for a file
        of a results folder, whose name tells its kind.
        """
        if not os.path.lexists(path):
            return
        if path.exists() and not path.is_file():
            raise OutputError(f"cannot write {path}: it exists, and is not a regular file")

        by_mrpfit = is_own_stored(path, stored) if stored else is_own_result(path)
        # A run may be repeated from its config, and may go on from its chain.
        read_and_rewritten = by_mrpfit and path.name in (CONFIG_NAME, CHAIN_NAME)
        if self.is_input(path) and not read_and_rewritten:
            raise InputError(
                f"the output would replace {path}, which is an input of this run; "
                "name another output with -o"
            )
        if by_mrpfit or _is_empty_file(path):
            return
        if is_own_stored(path, CHAIN):
            raise InputError(f"the output would replace the chain {path}; name another with -o")
        if not self.overwrite:
            raise InputError(_foreign_file_message(path, stored))

    @contextmanager
    def writing(self, path: Path, stored: StoredFormat) -> Iterator[IO[bytes]]:
        """Yield the stream of a mock or a digest, which becomes `path` if the block succeeds.

        A write-protected file that this would change is first moved aside.
        """
        with draft_for(path) as draft:
            with open_draft(draft) as stream:
                yield stream
            # A file may have appeared during the work.
            self.check(path, stored)
            if is_protected(path) and not filecmp.cmp(draft, path, shallow=False):
                set_file_aside(path)
            publish(draft, path)

    def is_input(self, path: Path) -> bool:
        """Return whether the run reads this file, under this name or through any link."""
        for source in self.inputs:
            with suppress(OSError):
                if path.samefile(source):
                    return True
        return False


def _is_empty_file(path: Path) -> bool:
    return not path.is_symlink() and path.stat().st_size == 0


def _foreign_file_message(path: Path, stored: StoredFormat | None) -> str:
    """Return the refusal to replace a file that mrpfit does not recognise."""
    if stored:
        message = (
            f"the output would replace {path}, which mrpfit did not write as a {stored.title}; "
            "move it, name another output with -o, or give --overwrite"
        )
    else:
        message = (
            f"the output would replace {path}, which mrpfit did not write as it stands; "
            "move it, name another output with -o, or give --overwrite"
        )
    if path.name == CHAIN_NAME:
        return f"{message} (--force replaces only mrpfit's own)"
    return message
