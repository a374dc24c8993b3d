"""A config file, a mapping or a bare catalogue, plus overrides, to validated settings."""

import os
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from mrpfit.config.common import CommandConfig
from mrpfit.config.fields import Settings
from mrpfit.config.paths import ExactPath, FromFlag, input_paths
from mrpfit.config.tables import is_table
from mrpfit.config.yaml_reader import Document, Key, parse_yaml, read_yaml
from mrpfit.encoding import decode_text
from mrpfit.errors import InputError
from mrpfit.pipes import PipedPath, file_or_pipe

Config = TypeVar("Config", bound=CommandConfig)
Section = TypeVar("Section", bound=Settings)
Output = str | os.PathLike[str] | None
Overrides = Mapping[str, Any] | None
ConfigSource = str | os.PathLike[str] | Mapping[str, Any] | CommandConfig | None

_TOP_LEVEL_KEY = re.compile(rb'^[{\s]*"?(catalogs|curves|mass_function)"?\s*:', re.MULTILINE)
_MESSAGES = {
    "missing": "this key is required",
    "model_type": "expected keys and values, such as `key: value`",
    "dict_type": "expected keys and values, such as `key: value`",
    "tuple_type": "expected a pair, such as [1, 2]",
}


def load(
    kind: type[Config],
    source: ConfigSource,
    overrides: Mapping[str, Any] | Sequence[tuple[str, Any]] | None = None,
    output: Output = None,
) -> Config:
    """`overrides` are dotted keys and values, applied in order.

    Paths in them are relative to the working folder.
    """
    if isinstance(source, kind):
        return source
    document, origin = _document(kind, source)
    changes = list(overrides.items() if isinstance(overrides, Mapping) else overrides or ())
    if output is not None:
        changes.append(("output", ExactPath(os.fspath(output))))
    flagged = [_override(document.data, key, _from_flag(value)) for key, value in changes]
    base = Path() if origin is None or isinstance(origin, PipedPath) else Path(origin.parent)
    try:
        config = kind.model_validate(document.data, context={"base": base})
    except ValidationError as error:
        raise _explain(error.errors()[0], document, flagged) from None
    _refuse_shared_pipes([origin, *input_paths(config)])
    return config.read_from(origin)


def _refuse_shared_pipes(paths: list[Path | None]) -> None:
    # The designs of a grid each hold their own copy of a path, so pipes cannot serve one either.
    names = Counter(path.stream_name for path in paths if isinstance(path, PipedPath))
    for name, uses in names.items():
        if uses > 1:
            raise InputError(f"{name} is a pipe, and cannot be read twice; save it to a file")


def parse_section(kind: type[Section], data: Mapping[str, Any], origin: str) -> Section:
    """Settings that a file other than the config supplies."""
    try:
        return kind.model_validate(data)
    except ValidationError as error:
        raise _explain(error.errors()[0], Document(origin, data), []) from None


def parse_flags(kind: type[Section], assignments: Sequence[str]) -> Section:
    """Return the settings that `--set` alone gives, for a command that takes no config."""
    given = dict(parse_assignment(text) for text in assignments)
    return parse_section(kind, _from_flag(given), "--set")


def parse_assignment(text: str) -> tuple[str, Any]:
    """`key.path=value` from `--set`; the value is YAML."""
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set needs key.path=value, not {text!r}")
    if not value.lstrip().startswith(("[", "{", "'", '"')) and value not in ("", "~", "null"):
        return key.strip(), value
    return key.strip(), parse_yaml(value, f"--set {key}").data


def is_yaml(path: str | os.PathLike[str]) -> bool:
    return Path(path).suffix.lower() in (".yaml", ".yml")


def is_config(path: Path) -> bool:
    if is_yaml(path):
        return True
    if isinstance(path, PipedPath):
        return _looks_like_yaml(decode_text(path.pipe.opening()[: 1 << 16]))
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            head = file.read(4096)
    except OSError:
        return False
    return b"\0" not in head and bool(_TOP_LEVEL_KEY.search(head))


def _looks_like_yaml(text: str) -> bool:
    """A pipe has no suffix to go by. Even a faulty config has more keys than a table has."""
    lines = [line for line in text.splitlines() if line.strip() and line.lstrip()[0] not in "#%"]
    if "\0" in text or not lines:
        return False
    keyed = sum(bool(re.search(r"""[A-Za-z_]\w*["']?:(\s|$|[\[{"])""", line)) for line in lines)
    return 2 * keyed > len(lines) or bool(_TOP_LEVEL_KEY.search(text.encode()))


def _document(kind: type[CommandConfig], source: ConfigSource) -> tuple[Document, Path | None]:
    """The config's content, and its file if it has one."""
    if "catalogs" in kind.model_fields and is_table(source):
        return Document("", {"catalogs": [{"data": source}]}), None
    if not isinstance(source, str | os.PathLike):
        return Document("", _copy({} if source is None else source)), None
    path = file_or_pipe(source)
    if "catalogs" in kind.model_fields and not is_config(path):
        return Document("", {"catalogs": [{"path": path}]}), None
    document = read_yaml(path)
    if not isinstance(document.data, dict):
        raise InputError(f"{path} must hold keys and values, such as `key: value`")
    return document, path


def _copy(value: Any) -> Any:
    """Fresh containers, so that overrides leave the caller's mapping alone."""
    if isinstance(value, Mapping):
        return {key: item if key == "data" else _copy(item) for key, item in value.items()}
    return [_copy(item) for item in value] if isinstance(value, list | tuple) else value


def _from_flag(value: Any) -> Any:
    if isinstance(value, ExactPath | os.PathLike):
        return ExactPath(os.fspath(value))
    if isinstance(value, str):
        return FromFlag(value)
    if isinstance(value, Mapping):
        return {key: _from_flag(item) for key, item in value.items()}
    return [_from_flag(item) for item in value] if isinstance(value, list | tuple) else value


def _override(data: Any, dotted: str, value: Any) -> Key:
    parts, key = dotted.split("."), []
    for depth, part in enumerate(parts):
        place: Any = part
        if isinstance(data, list):
            if not part.isdecimal() or int(part) > len(data):
                raise InputError(
                    f"cannot set {dotted}: `{'.'.join(parts[:depth])}` is a list of {len(data)}, "
                    "so the next part must be a position in it, from 0"
                )
            place = int(part)
            if place == len(data):
                data.append(None)
        elif not isinstance(data, dict):
            raise InputError(f"cannot set {dotted}: `{'.'.join(parts[:depth])}` is a single value")
        key.append(place)
        if depth == len(parts) - 1:
            data[place] = value
            break
        inner = data[place] if isinstance(data, list) else data.get(place)
        if parts[depth + 1].isdecimal() and not isinstance(inner, list):
            inner = [] if inner is None else [inner]
        data[place] = data = {} if inner is None else inner
    return tuple(key)


def _explain(problem: Any, document: Document, flagged: list[Key]) -> InputError:
    # Names in angle brackets label the branches of a union, and are no part of the key.
    key: Key = tuple(part for part in problem["loc"] if not str(part).startswith("<"))
    if problem["type"] == "key":
        key = (*key, problem["ctx"]["key"])
    message = _MESSAGES.get(problem["type"]) or problem["msg"].removeprefix("Value error, ")
    if message.startswith("Input should be"):
        message = f"must be{message.removeprefix('Input should be')}, not {problem['input']!s:.60}"
    if problem["type"] == "missing" and isinstance(key[-1], int):
        key, message = key[:-1], _MESSAGES["tuple_type"]

    written = _as_written(key, document.data)
    if any(written[: len(flag)] == flag or flag[: len(key)] == key != () for flag in flagged):
        place = ""
    else:
        known = (written[:length] for length in range(len(written), 0, -1))
        line = next((document.lines[part] for part in known if part in document.lines), None)
        place = f"{document.name}, line {line}" if line else document.name
    parts = (place, ".".join(map(str, written)), message)
    return InputError(": ".join(part for part in parts if part))


def _as_written(key: Key, data: Any) -> Key:
    """The key without the positions that `as_list` put in."""
    written = []
    for part in key:
        if isinstance(part, int) and not isinstance(data, list):
            continue
        written.append(part)
        data = (
            data[part]
            if isinstance(data, list) and isinstance(part, int)
            else (data.get(part) if isinstance(data, dict) else None)
        )
    return tuple(written)
