"""YAML to plain dicts, lists and strings, with the line of every key.

Scalars stay text until the schema says what each should be. So `1e10` is a number where a number
is wanted, `no` can name a column, and no tag ever builds an object.
"""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from mrpfit.encoding import decode_text
from mrpfit.errors import InputError
from mrpfit.pipes import PipedPath

MAX_BYTES = 1_000_000
MAX_VALUES = 50_000
MAX_DEPTH = 20
_NULLS = {"", "~", "null", "Null", "NULL"}
_PLAIN_TAGS = {f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "map", "seq")}

Key = tuple[str | int, ...]


@dataclass
class Document:
    name: str
    data: Any = None
    lines: dict[Key, int] = field(default_factory=dict)
    values: int = 0

    def error(self, line: int, message: str) -> InputError:
        return InputError(f"{self.name}, line {line}: {message}")


def read_yaml(path: Path) -> Document:
    try:
        if isinstance(path, PipedPath):
            data = path.pipe.opening()
        else:
            with path.open("rb") as file:
                data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: {(error.strerror or 'unreadable').lower()}") from error
    if len(data) > MAX_BYTES:
        raise InputError(f"{path} is over 1 MB, the limit for a config")
    return parse_yaml(decode_text(data), str(path))


def parse_yaml(text: str, name: str) -> Document:
    document = Document(name)
    # Text pasted from a web page or a word processor.
    text = text.replace("\xa0", " ").rstrip("\x1a")
    try:
        _check_depth(text, document)
        roots = [
            node
            for node in yaml.compose_all(text, Loader=yaml.BaseLoader)
            if not (isinstance(node, yaml.ScalarNode) and node.value == "")
        ]
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        hint = "; use spaces, not tabs" if "'\\t'" in str(error.problem) else ""
        line = mark.line + 1 if mark else 1
        raise document.error(line, f"not valid YAML: {error.problem}{hint}") from error
    except yaml.YAMLError as error:
        raise InputError(f"{name} is not a YAML config: it holds control characters") from error
    if len(roots) > 1:
        raise document.error(roots[1].start_mark.line + 1, "a config holds only one YAML document")
    document.data = _build(roots[0], (), document) if roots else None
    return document


def _check_depth(text: str, document: Document) -> None:
    """Refuse early what would overflow the composer's stack or keep it busy."""
    depth = 0
    for count, event in enumerate(yaml.parse(text, Loader=yaml.BaseLoader)):
        depth += isinstance(event, yaml.CollectionStartEvent)
        depth -= isinstance(event, yaml.CollectionEndEvent)
        _check_size(depth, count, event.start_mark.line + 1 if event.start_mark else 1, document)


def _check_size(depth: int, values: int, line: int, document: Document) -> None:
    if depth > MAX_DEPTH or values > MAX_VALUES:
        raise document.error(
            line,
            f"with its aliases expanded, the config has over {MAX_VALUES} values or "
            f"{MAX_DEPTH} levels, the limits for a config",
        )


def _build(node: yaml.Node, key: Key, document: Document) -> Any:
    line = node.start_mark.line + 1
    document.values += 1
    _check_size(len(key), document.values, line, document)
    if node.tag not in _PLAIN_TAGS:
        raise document.error(line, f"the tag {node.tag} is not allowed; remove it")
    document.lines.setdefault(key, line)
    if isinstance(node, yaml.SequenceNode):
        return [_build(item, (*key, index), document) for index, item in enumerate(node.value)]
    if isinstance(node, yaml.MappingNode):
        return _build_mapping(node, key, document)
    return None if node.value in _NULLS and not getattr(node, "style", None) else node.value


def _build_mapping(node: yaml.MappingNode, key: Key, document: Document) -> dict[str, Any]:
    own: dict[str, Any] = {}
    for name_node, value_node in node.value:
        line, name = name_node.start_mark.line + 1, name_node.value
        if not isinstance(name, str):
            raise document.error(line, "a key must be a plain name")
        if name in own:
            first = document.lines[(*key, name)]
            raise document.error(line, f"duplicate key {name!r}, first given on line {first}")
        document.lines[(*key, name)] = line
        own[name] = _build(value_node, (*key, name), document)
    merged = own.pop("<<", [])
    for inherited in merged if isinstance(merged, list) else [merged]:
        if not isinstance(inherited, dict):
            raise document.error(document.lines[(*key, "<<")], "`<<` must merge a mapping")
        own = inherited | own
    return own
