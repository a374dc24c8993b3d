"""Overrides, such as `--set catalogs.0.log_mmin=12`, applied to a config before it is validated.

A config is then still *raw*: nested dicts and lists. An override names its place by a dotted key,
whose parts are names in dicts, and positions from 0 in lists.
"""

import os
from collections.abc import Mapping
from typing import Any

from mrpfit.config.paths import ExactPath, FromFlag
from mrpfit.config.yaml_reader import Key
from mrpfit.errors import InputError


def marked_as_flag(value: Any) -> Any:
    """Return the value with its texts and paths, at any depth, marked as coming from a flag.

    Paths among them are then relative to the working folder, and not to the config's.
    """
    if isinstance(value, ExactPath | os.PathLike):
        return ExactPath(os.fspath(value))
    if isinstance(value, str):
        return FromFlag(value)
    if isinstance(value, Mapping):
        return {key: marked_as_flag(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [marked_as_flag(item) for item in value]
    return value


def apply_override(raw_config: Any, dotted_key: str, value: Any) -> Key:
    """Set one value in place, and return its key as a tuple of names and positions.

    Sections that are absent on the way to it are made.
    """
    parts = dotted_key.split(".")
    container = raw_config
    key = []
    for depth in range(len(parts)):
        place = _place_in(container, parts, depth)
        key.append(place)
        if depth == len(parts) - 1:
            container[place] = value
        else:
            container = _step_into(container, place, wants_list=parts[depth + 1].isdecimal())
    return tuple(key)


def _place_in(container: Any, parts: list[str], depth: int) -> str | int:
    """Return `parts[depth]` as a name in a dict, or as a position in a list.

    The position just past the end of a list is allowed, and the list is lengthened for it.
    """
    part = parts[depth]
    if isinstance(container, dict):
        return part

    dotted_key = ".".join(parts)
    container_key = ".".join(parts[:depth])
    if not isinstance(container, list):
        raise InputError(f"cannot set {dotted_key}: `{container_key}` is a single value")
    if not part.isdecimal() or int(part) > len(container):
        raise InputError(
            f"cannot set {dotted_key}: `{container_key}` is a list of {len(container)}, "
            "so the next part must be a position in it, from 0"
        )
    if int(part) == len(container):
        container.append(None)
    return int(part)


def _step_into(container: Any, place: str | int, *, wants_list: bool) -> Any:
    """Return what a container holds at `place`, having put an empty list or dict there if none."""
    inner = container.get(place) if isinstance(container, dict) else container[place]
    if inner is None:
        inner = [] if wants_list else {}
    elif wants_list and not isinstance(inner, list):
        # One item may have been written without its list.
        inner = [inner]
    container[place] = inner
    return inner
