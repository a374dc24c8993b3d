"""The one rule for every command: replace or remove only what mrpfit wrote, and no input."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from mrpfit.errors import InputError, OutputError
from mrpfit.outputs.atomic import atomic_file
from mrpfit.stored.formats import CHAIN, StoredFormat
from mrpfit.stored.ownership import CHAIN_NAME, CONFIG_NAME, is_own_result, is_own_stored


@dataclass(frozen=True)
class Guard:
    """`inputs` are the files that the run reads. `overwrite` gives up other people's files."""

    inputs: tuple[Path, ...]
    overwrite: bool = False

    def check(self, path: Path, stored: StoredFormat | None = None) -> None:
        """Refuse a file that is in the way of a result, or of a file in the `stored` format."""
        if not os.path.lexists(path):
            return
        if path.exists() and not path.is_file():
            raise OutputError(f"cannot write {path}: it exists, and is not a regular file")
        own = is_own_stored(path, stored) if stored else is_own_result(path)
        if self.is_input(path) and not (own and path.name in (CONFIG_NAME, CHAIN_NAME)):
            raise InputError(
                f"the output would replace {path}, which is an input of this run; "
                "name another output with -o"
            )
        if own or (not path.is_symlink() and path.stat().st_size == 0):
            return
        if is_own_stored(path, CHAIN):
            raise InputError(f"the output would replace the chain {path}; name another with -o")
        if not self.overwrite:
            what = f"as a {stored.title}" if stored else "as it stands"
            force = " (--force replaces only mrpfit's own)" if path.name == CHAIN_NAME else ""
            raise InputError(
                f"the output would replace {path}, which mrpfit did not write {what}; "
                f"move it, name another output with -o, or give --overwrite{force}"
            )

    @contextmanager
    def writing(self, path: Path, stored: StoredFormat) -> Iterator[IO[bytes]]:
        """An atomic file, checked again at the end since one may have appeared meanwhile."""
        with atomic_file(path) as stream:
            yield stream
            self.check(path, stored)

    def is_input(self, path: Path) -> bool:
        """Under any name: links to a file are that file."""
        for each in self.inputs:
            with suppress(OSError):
                if path.samefile(each):
                    return True
        return False

    def removable(self, paths: Iterable[Path]) -> list[Path]:
        """Those of these files in a results folder that may be moved or removed."""
        return [
            path
            for path in paths
            if not path.is_symlink() and is_own_result(path) and not self.is_input(path)
        ]
