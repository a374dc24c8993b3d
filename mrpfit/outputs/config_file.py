"""`config.yaml`: the resolved config that repeats a run, and that names the run's inputs."""

import json
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from mrpfit.pipes import STANDARD_INPUT, PipedPath
from mrpfit.stored.ownership import CONFIG_MARK
from mrpfit.stored.serialise import plain

_ORIGIN = "# Made from "


def config_bytes(
    command: str, config: Mapping[str, Any], folder: Path, origin: Path | None
) -> bytes:
    """The file for `folder`. `origin` is the user's own config, if that is to be recorded."""
    header = f"{CONFIG_MARK}. `mrpfit {command} config.yaml` repeats the run.\n"
    if origin:
        header += f"{_ORIGIN}{json.dumps(_seen_from(folder, origin))}\n"
    settings = plain(_relocated(config, folder)) | {"output": "."}
    return (header + yaml.safe_dump(settings, sort_keys=False, allow_unicode=True)).encode()


def _relocated(value: Any, folder: Path) -> Any:
    if isinstance(value, Mapping):
        return {key: _relocated(item, folder) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [_relocated(item, folder) for item in value]
    return _seen_from(folder, value) if isinstance(value, Path) else value


def _seen_from(folder: Path, path: Path) -> str:
    """A relative path, unless the two share only the root and so cannot move together."""
    if isinstance(path, PipedPath):
        return STANDARD_INPUT
    real_folder, real = folder.resolve(), path.parent.resolve() / path.name
    # Past a linked folder `..` leads elsewhere, and then only the real paths will do.
    for target, start in ((path.absolute(), folder.absolute()), (real, real_folder)):
        relative = os.path.relpath(target, start) if target.parts[:2] == start.parts[:2] else target
        if (real_folder / relative).resolve() == real.resolve():
            break
    text = os.fspath(relative)
    return f"./{text}" if text.startswith(("~", STANDARD_INPUT)) else text


@dataclass(frozen=True)
class Inputs:
    """The data that a `config.yaml` names, and the user's config if it records that."""

    data: frozenset[Path]
    origin: Path | None
    piped: bool

    @classmethod
    def named_in(cls, content: bytes, folder: Path) -> "Inputs":
        """A file that has been edited beyond reading names none."""
        try:
            config = yaml.safe_load(content)
            sets = [*config.get("catalogs", ()), *config.get("curves", ())]
            names = [each.get("path") for each in sets]
            names += [
                config.get("mass_function"),
                config.get("stellar_mass_function"),
                *config.get("summaries", ()),
            ]
            names = [each.get("path") if isinstance(each, dict) else each for each in names]
            origin = re.search(f"^{_ORIGIN}(.*)".encode(), content, re.MULTILINE)
            return cls(
                frozenset(_located(name, folder) for name in names if isinstance(name, str)),
                _located(json.loads(origin[1]), folder) if origin else None,
                piped=STANDARD_INPUT in names,
            )
        except (yaml.YAMLError, AttributeError, TypeError, ValueError):
            return cls(frozenset(), None, piped=False)

    def not_among(self, now: "Inputs") -> list[Path] | None:
        """What sets these earlier inputs apart from a new run's; None if they are the same."""
        gone = sorted(old for old in self.data if not any(_same(old, new) for new in now.data))
        if self.origin and now.origin and self.origin != now.origin:
            gone.append(self.origin)
        return gone if gone or self.piped or len(self.data) != len(now.data) else None


def _located(name: str, folder: Path) -> Path:
    return (folder.resolve() / name).resolve()


def _same(old: Path, new: Path) -> bool:
    """Release 0.1.0 wrote absolute paths, which go stale when the working folder is moved."""
    typed = Path(os.path.relpath(new)).parts
    return old == new or (old.parts[-len(typed) :] == typed and not old.parent.exists())
