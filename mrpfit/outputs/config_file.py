"""`config.yaml`: the resolved config that repeats a run, and that names the run's inputs.

*Resolved* means completed from the defaults and the input files. The file starts with a comment
that names its command. If the user named no results folder, a second comment names the user's own
config file, its *origin*. Paths are stored relative to the results folder, so that it can be moved
with its inputs.
"""

import json
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import yaml

from mrpfit.config.common import CommandConfig
from mrpfit.config.load import load
from mrpfit.pipes import STANDARD_INPUT, PipedPath
from mrpfit.stored.file_names import CONFIG_NAME
from mrpfit.stored.ownership import CONFIG_MARK, is_own_result
from mrpfit.stored.serialise import plain

_HEADING = re.compile(rf"^{CONFIG_MARK}\. `mrpfit (?P<command>[\w-]+) ", re.MULTILINE)
_ORIGIN_MARK = "# Made from "
_ORIGIN_LINE = re.compile(f"^{_ORIGIN_MARK}(?P<quoted_path>.*)", re.MULTILINE)
# The module and the class of each command's config. They are given by name, so that a run imports
# only those that it needs.
_CONFIG_CLASSES = {
    "fit": ("mrpfit.config.fit", "FitConfig"),
    "sample": ("mrpfit.config.fit", "FitConfig"),
    "evaluate": ("mrpfit.config.evaluate", "EvaluateConfig"),
    "forecast": ("mrpfit.config.forecast", "ForecastConfig"),
    "params-from-cosmo": ("mrpfit.config.cosmo", "CosmoConfig"),
    "smhm": ("mrpfit.config.smhm", "SmhmConfig"),
}


def config_bytes(
    command: str, config: Mapping[str, Any], folder: Path, origin: Path | None
) -> bytes:
    """Return the content of the `config.yaml` that repeats a run from `folder`.

    `config` holds the settings as nested dicts. `origin` is the user's own config file, if that is
    to be recorded.
    """
    header = f"{CONFIG_MARK}. `mrpfit {command} config.yaml` repeats the run.\n"
    if origin:
        header += f"{_ORIGIN_MARK}{json.dumps(path_as_stored(origin, folder))}\n"
    with_stored_paths = _with_paths_changed(config, partial(path_as_stored, folder=folder))
    settings = plain(with_stored_paths) | {"output": "."}
    return (header + yaml.safe_dump(settings, sort_keys=False, allow_unicode=True)).encode()


def path_as_stored(path: Path, folder: Path) -> str:
    """Return the text by which a file in `folder` names `path`. Any pipe becomes `-`.

    The text is a relative path, unless the two share only the root and so cannot move together.
    """
    if isinstance(path, PipedPath):
        return STANDARD_INPUT
    real_folder = folder.resolve()
    # A link to the file itself is not followed, so that the file keeps the name that the user gave.
    real_path = path.parent.resolve() / path.name

    text = _relative_if_near(path.absolute(), folder.absolute())
    # Past a linked folder `..` leads elsewhere, and then only the real paths will do.
    if (real_folder / text).resolve() != real_path.resolve():
        text = _relative_if_near(real_path, real_folder)

    # It must not be read back as a home folder, or as standard input.
    return f"./{text}" if text.startswith(("~", STANDARD_INPUT)) else text


def real_path_of(stored_path: str, folder: Path) -> Path:
    """Return the absolute path, with no links, of what a file in this folder names."""
    return (folder.resolve() / stored_path).resolve()


@dataclass(frozen=True)
class StoredConfig:
    """What a folder's `config.yaml` says.

    Attributes
    ----------
    command : str or None
        None if the folder has no config that mrpfit wrote.
    origin : Path or None
        The user's own config file, if that was recorded.
    settings : CommandConfig or None
        None if there is no config, or if it is no longer valid.
    """

    command: str | None = None
    origin: Path | None = None
    settings: CommandConfig | None = None

    @classmethod
    def in_folder(cls, folder: Path) -> "StoredConfig":
        """Return as much as can be read of the folder's config."""
        path = folder / CONFIG_NAME
        if not is_own_result(path):
            return cls()
        text = path.read_text("utf-8", errors="replace")
        heading = _HEADING.search(text)
        if heading is None or heading["command"] not in _CONFIG_CLASSES:
            return cls()

        command = heading["command"]
        try:
            settings = load(_config_class_of(command), path)
            origin = _origin_in(text, folder)
        except (ValueError, TypeError):
            return cls(command)
        return cls(command, origin, settings)

    def bytes_for(self, folder: Path, renamed: Mapping[Path, Path]) -> bytes | None:
        """Return this config's file as it would be in `folder`; None if it has no settings.

        Each input that is a key of `renamed` is replaced by its value there.
        """
        if self.command is None or self.settings is None:
            return None
        # As text, the output is not among the paths that are changed.
        settings = self.settings.model_dump() | {"output": "."}
        with_new_inputs = _with_paths_changed(settings, lambda path: renamed.get(path, path))
        return config_bytes(self.command, with_new_inputs, folder, self.origin)


def _config_class_of(command: str) -> type[CommandConfig]:
    module_name, class_name = _CONFIG_CLASSES[command]
    return getattr(import_module(module_name), class_name)


def _origin_in(text: str, folder: Path) -> Path | None:
    """Return the user's own config file, if the text of this folder's config names one."""
    line = _ORIGIN_LINE.search(text)
    if line is None:
        return None
    return real_path_of(json.loads(line["quoted_path"]), folder)


def _with_paths_changed(value: Any, change: Callable[[Path], object]) -> Any:
    """Return nested settings with `change` applied to every path, and without any unset keys."""
    if isinstance(value, Mapping):
        return {
            key: _with_paths_changed(item, change)
            for key, item in value.items()
            if item is not None
        }
    if isinstance(value, list | tuple):
        return [_with_paths_changed(item, change) for item in value]
    return change(value) if isinstance(value, Path) else value


def _relative_if_near(path: Path, start: Path) -> str:
    """Return an absolute path as seen from `start`, if the two share a folder below the root."""
    if path.parts[:2] == start.parts[:2]:
        return os.path.relpath(path, start)
    return os.fspath(path)
