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

# The limits of a config. The last two also hold once its aliases are expanded.
MAX_BYTES = 1_000_000
MAX_VALUES = 50_000
MAX_DEPTH = 20

_NULLS = {"", "~", "null", "Null", "NULL"}
_PLAIN_TAGS = {f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "map", "seq")}
_MERGE_KEY = "<<"

# The way to one value: names in dicts and positions in lists, as in ("catalogs", 0, "path").
Key = tuple[str | int, ...]


@dataclass
class Document:
    """The content of a config before it is validated, and where each part of it was written.

    Attributes
    ----------
    name
        What messages call it: its path, or "" if it came from no file.
    data
        Nested dicts and lists. From YAML, each leaf is a text or None.
    lines
        The line, from 1, of each key.
    n_values
        How many values have been built so far, for the limit on them.
    """

    name: str
    data: Any = None
    lines: dict[Key, int] = field(default_factory=dict)
    n_values: int = 0

    def error(self, line: int, message: str) -> InputError:
        """Return the error for a fault in one line."""
        return InputError(f"{self.name}, line {line}: {message}")


def read_yaml(path: Path) -> Document:
    """Return the document in a file or a pipe, whatever its encoding."""
    try:
        if isinstance(path, PipedPath):
            # This is the first 2 MB of the stream, which shows whether it is over the limit.
            content = path.pipe.opening()
        else:
            with path.open("rb") as file:
                content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: {(error.strerror or 'unreadable').lower()}") from error
    if len(content) > MAX_BYTES:
        raise InputError(f"{path} is over 1 MB, the limit for a config")
    return parse_yaml(decode_text(content), str(path))


def parse_yaml(text: str, name: str) -> Document:
    """Return the document in a text, which messages call `name`. If it is empty, `data` is None."""
    document = Document(name)
    # Text pasted from a web page or a word processor may hold no-break spaces, or end in Ctrl-Z.
    cleaned = text.replace("\xa0", " ").rstrip("\x1a")
    roots = _root_nodes(cleaned, document)
    if len(roots) > 1:
        raise document.error(_line_of(roots[1]), "a config holds only one YAML document")
    if roots:
        document.data = _build(roots[0], (), document)
    return document


def _root_nodes(text: str, document: Document) -> list[yaml.Node]:
    """Return the tree of each YAML document in the text that is not empty, or refuse bad syntax."""
    try:
        _check_size_of_text(text, document)
        roots = list(yaml.compose_all(text, Loader=yaml.BaseLoader))
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        line = mark.line + 1 if mark else 1
        blames_a_tab = repr("\t") in str(error.problem)
        if blames_a_tab:
            message = f"not valid YAML: {error.problem}; use spaces, not tabs"
        else:
            message = f"not valid YAML: {error.problem}"
        raise document.error(line, message) from error
    except yaml.YAMLError as error:
        raise InputError(
            f"{document.name} is not a YAML config: it holds control characters"
        ) from error
    return [root for root in roots if not (isinstance(root, yaml.ScalarNode) and root.value == "")]


def _check_size_of_text(text: str, document: Document) -> None:
    """Refuse early what would overflow the composer's stack or keep it busy."""
    depth = 0
    for n_events, event in enumerate(yaml.parse(text, Loader=yaml.BaseLoader)):
        if isinstance(event, yaml.CollectionStartEvent):
            depth += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            depth -= 1
        line = event.start_mark.line + 1 if event.start_mark else 1
        _check_size(depth, n_events, line, document)


def _check_size(depth: int, n_values: int, line: int, document: Document) -> None:
    """Refuse a config that has passed `MAX_DEPTH` or `MAX_VALUES`.

    Parameters
    ----------
    depth : int
        How many lists and mappings are open at this point.
    n_values : int
        The count so far: of the values built or, before any is built, of the parser's events.
    line : int
        The line that the message names, from 1.
    """
    if depth > MAX_DEPTH or n_values > MAX_VALUES:
        raise document.error(
            line,
            f"with its aliases expanded, the config has over {MAX_VALUES} values or "
            f"{MAX_DEPTH} levels, the limits for a config",
        )


def _line_of(node: yaml.Node) -> int:
    """Return the line on which a node starts, from 1."""
    return node.start_mark.line + 1


def _build(node: yaml.Node, key: Key, document: Document) -> Any:
    """Return the node at `key` as a list, a dict, a text or None, and record its lines."""
    line = _line_of(node)
    document.n_values += 1
    _check_size(len(key), document.n_values, line, document)
    if node.tag not in _PLAIN_TAGS:
        raise document.error(line, f"the tag {node.tag} is not allowed; remove it")
    document.lines.setdefault(key, line)

    if isinstance(node, yaml.SequenceNode):
        return [_build(item, (*key, index), document) for index, item in enumerate(node.value)]
    if isinstance(node, yaml.MappingNode):
        return _with_merged_keys(_build_mapping(node, key, document), key, document)
    # A scalar in quotes or in a block has a style, and is then never a null.
    is_null = node.value in _NULLS and not getattr(node, "style", None)
    return None if is_null else node.value


def _build_mapping(node: yaml.MappingNode, key: Key, document: Document) -> dict[str, Any]:
    """Return a mapping as it is written, and refuse a name that it has twice."""
    mapping: dict[str, Any] = {}
    for name_node, value_node in node.value:
        line = _line_of(name_node)
        name = name_node.value
        if not isinstance(name, str):
            raise document.error(line, "a key must be a plain name")
        if name in mapping:
            first = document.lines[(*key, name)]
            raise document.error(line, f"duplicate key {name!r}, first given on line {first}")
        document.lines[(*key, name)] = line
        mapping[name] = _build(value_node, (*key, name), document)
    return mapping


def _with_merged_keys(mapping: dict[str, Any], key: Key, document: Document) -> dict[str, Any]:
    """Return the mapping with its `<<` replaced by the keys of the mappings that that names.

    Its own keys win, and then those of the first mapping that is named.
    """
    named = mapping.pop(_MERGE_KEY, [])
    parents = named if isinstance(named, list) else [named]
    for parent in parents:
        if not isinstance(parent, dict):
            raise document.error(document.lines[(*key, _MERGE_KEY)], "`<<` must merge a mapping")
        mapping = parent | mapping
    return mapping
