"""A config file, a mapping or a bare catalogue, plus overrides, to validated settings.

`load` gets the raw content from its source, applies the overrides to it, and validates the result.
Any fault is raised as an InputError that names the key, and its line if it has one.
"""

import os
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from mrpfit.config.common import CommandConfig
from mrpfit.config.fields import Settings
from mrpfit.config.overrides import apply_override, marked_as_flag
from mrpfit.config.paths import ExactPath, input_paths
from mrpfit.config.refusals import refusal
from mrpfit.config.tables import is_table
from mrpfit.config.yaml_reader import Document, parse_yaml, read_yaml
from mrpfit.encoding import decode_text
from mrpfit.errors import InputError
from mrpfit.pipes import PipedPath, file_or_pipe

Config = TypeVar("Config", bound=CommandConfig)
Section = TypeVar("Section", bound=Settings)
# The types of the arguments that the commands of the Python API hand to `load`.
Output = str | os.PathLike[str] | None
Overrides = Mapping[str, Any] | None
ConfigSource = str | os.PathLike[str] | Mapping[str, Any] | CommandConfig | None

# A line that starts with one of these keys, in YAML or JSON, shows that a file is a config.
_TOP_LEVEL_KEY = re.compile(rb'^[{\s]*"?(catalogs|curves|mass_function)"?\s*:', re.MULTILINE)
_ANY_KEY = re.compile(r"""[A-Za-z_]\w*["']?:(\s|$|[\[{"])""")
# How much of the opening of a file, and of a pipe, is searched for those signs.
_FILE_HEAD_BYTES = 4096
_PIPE_HEAD_BYTES = 1 << 16


def load(
    kind: type[Config],
    source: ConfigSource,
    overrides: Mapping[str, Any] | Sequence[tuple[str, Any]] | None = None,
    output: Output = None,
) -> Config:
    """Return the validated config of a command.

    Parameters
    ----------
    kind
        The command's config class.
    source
        The path of a config, a mapping of its keys, or None for no keys. If the command takes
        catalogues, it may also be the path of one, or a table. An instance of `kind` is returned
        as it is, without the overrides or the output.
    overrides
        Dotted keys, such as `catalogs.0.log_mmin`, and their values. They are applied in order.
        Paths in them are relative to the working folder.
    output
        If it is not None, it replaces the config's `output`.
    """
    if isinstance(source, kind):
        return source
    document, origin = _raw_config(source, takes_catalogs="catalogs" in kind.model_fields)

    changes = list(overrides.items() if isinstance(overrides, Mapping) else overrides or ())
    if output is not None:
        changes.append(("output", ExactPath(os.fspath(output))))
    # Marking a value makes its paths relative to the working folder.
    overridden_keys = [
        apply_override(document.data, key, marked_as_flag(value)) for key, value in changes
    ]

    # The config's paths are relative to this folder.
    base = Path() if origin is None or isinstance(origin, PipedPath) else Path(origin.parent)
    try:
        config = kind.model_validate(document.data, context={"base": base})
    except ValidationError as error:
        raise refusal(error, document, overridden_keys) from None
    _refuse_shared_pipes([origin, *input_paths(config)])
    return config.read_from(origin)


def _raw_config(source: ConfigSource, *, takes_catalogs: bool) -> tuple[Document, Path | None]:
    """Return the config's content before validation, and its file if it has one.

    A document that comes from no config file has an empty name.
    """
    if takes_catalogs and is_table(source):
        return Document("", {"catalogs": [{"data": source}]}), None
    if not isinstance(source, str | os.PathLike):
        return Document("", _with_fresh_containers({} if source is None else source)), None

    path = file_or_pipe(source)
    if takes_catalogs and not _is_config(path):
        return Document("", {"catalogs": [{"path": path}]}), None
    document = read_yaml(path)
    if not isinstance(document.data, dict):
        raise InputError(f"{path} must hold keys and values, such as `key: value`")
    return document, path


def _with_fresh_containers(value: Any) -> Any:
    """Return the value in new dicts and lists, so that overrides leave the caller's alone.

    A table of `data` is not copied.
    """
    if isinstance(value, Mapping):
        return {
            key: item if key == "data" else _with_fresh_containers(item)
            for key, item in value.items()
        }
    if isinstance(value, list | tuple):
        return [_with_fresh_containers(item) for item in value]
    return value


def _refuse_shared_pipes(paths: list[Path | None]) -> None:
    """Refuse a pipe that is named twice among these paths."""
    # Each design in a forecast's grid has its own copy of a path, which counts as naming it again.
    uses = Counter(path.stream_name for path in paths if isinstance(path, PipedPath))
    for name, count in uses.items():
        if count > 1:
            raise InputError(f"{name} is a pipe, and cannot be read twice; save it to a file")


def parse_section(kind: type[Section], data: Mapping[str, Any], origin: str) -> Section:
    """Return validated settings that come from somewhere other than the config.

    `origin` names that place, such as a catalogue's file, at the start of any message.
    """
    try:
        return kind.model_validate(data)
    except ValidationError as error:
        raise refusal(error, Document(origin, data)) from None


def parse_flags(kind: type[Section], assignments: Sequence[str]) -> Section:
    """Return the settings that `--set` alone gives, for a command that takes no config."""
    given = dict(parse_assignment(text) for text in assignments)
    return parse_section(kind, marked_as_flag(given), "--set")


def parse_assignment(text: str) -> tuple[str, Any]:
    """Return the dotted key and the raw value of the `key.path=value` that follows `--set`.

    A list, a mapping, a quoted text or a null is read as YAML. Any other value is the text itself.
    """
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set needs key.path=value, not {text!r}")
    is_null = value in ("", "~", "null")
    if is_null or value.lstrip().startswith(("[", "{", "'", '"')):
        return key.strip(), parse_yaml(value, f"--set {key}").data
    return key.strip(), value


def is_yaml(path: str | os.PathLike[str]) -> bool:
    """Return whether the path has the suffix of a YAML file."""
    return Path(path).suffix.lower() in (".yaml", ".yml")


def _is_config(path: Path) -> bool:
    """Return whether a path holds a config, and not a catalogue, by its suffix or its opening."""
    if is_yaml(path):
        return True
    if isinstance(path, PipedPath):
        return _looks_like_yaml(decode_text(path.pipe.opening()[:_PIPE_HEAD_BYTES]))
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            head = file.read(_FILE_HEAD_BYTES)
    except OSError:
        return False
    return b"\0" not in head and bool(_TOP_LEVEL_KEY.search(head))


def _looks_like_yaml(text: str) -> bool:
    """Return whether the opening of a pipe, which has no suffix to go by, is that of a config.

    It is if a line starts with one of a config's main keys. It also is if most lines hold some
    `key:`, so that a config whose main key is misspelt is not taken for a table.
    """
    lines = [line for line in text.splitlines() if line.strip() and line.lstrip()[0] not in "#%"]
    if "\0" in text or not lines:
        return False
    keyed_lines = [line for line in lines if _ANY_KEY.search(line)]
    return 2 * len(keyed_lines) > len(lines) or bool(_TOP_LEVEL_KEY.search(text.encode()))
