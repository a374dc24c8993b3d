"""pydantic's report of a faulty config, as one message that names the file, the line and the key.

A message reads "fit.yaml, line 4: catalogs.0.log_mmin: expected a number, not 'x'".

A `Key` is the way to one value, such as ("catalogs", 0, "log_mmin"). A *fault* is one of the dicts
that pydantic's `ValidationError.errors` lists.
"""

from collections.abc import Sequence
from typing import Any

from pydantic import ValidationError

from mrpfit.config.fields import LONGEST_QUOTED_VALUE
from mrpfit.config.yaml_reader import Document, Key
from mrpfit.errors import InputError

# Plainer words for some of pydantic's types of error.
_MESSAGES = {
    "missing": "this key is required",
    "model_type": "expected keys and values, such as `key: value`",
    "dict_type": "expected keys and values, such as `key: value`",
    "tuple_type": "expected a pair, such as [1, 2]",
}


def refusal(
    error: ValidationError, document: Document, overridden: Sequence[Key] = ()
) -> InputError:
    """Return the error that tells the user of the first fault that pydantic found.

    `overridden` are the keys that flags have set. A fault there is in no line of the document.
    """
    fault = error.errors()[0]
    key = _key_of(fault)
    message = _message_of(fault)
    # pydantic reports a pair that is too short as a missing item.
    if fault["type"] == "missing" and isinstance(key[-1], int):
        key = key[:-1]
        message = _MESSAGES["tuple_type"]

    written_key = _as_written(key, document.data)
    is_within_flag = any(_starts_with(written_key, flag) for flag in overridden)
    contains_flag = bool(key) and any(_starts_with(flag, key) for flag in overridden)
    place = "" if is_within_flag or contains_flag else _place_of(written_key, document)
    parts = (place, ".".join(map(str, written_key)), message)
    return InputError(": ".join(part for part in parts if part))


def _key_of(fault: Any) -> Key:
    """Return the key of one of pydantic's faults."""
    # Names in angle brackets label the branches of a union, and are no part of the key.
    key = tuple(part for part in fault["loc"] if not str(part).startswith("<"))
    # A `key_error` is raised by a section, and names one of that section's keys.
    if fault["type"] == "key":
        return (*key, fault["ctx"]["key"])
    return key


def _message_of(fault: Any) -> str:
    """Return what is wrong, in mrpfit's words where pydantic's would be unclear."""
    message = _MESSAGES.get(fault["type"]) or fault["msg"].removeprefix("Value error, ")
    if message.startswith("Input should be"):
        requirement = message.removeprefix("Input should be")
        return f"must be{requirement}, not {str(fault['input'])[:LONGEST_QUOTED_VALUE]}"
    return message


def _as_written(key: Key, raw_config: Any) -> Key:
    """Return the key without the positions in lists that the user did not write.

    Validation puts a lone item into a list, and a forecast's section into a list of its variants.
    """
    written = []
    value = raw_config
    for part in key:
        if isinstance(part, int):
            if not isinstance(value, list) or part >= len(value):
                continue
            value = value[part]
        else:
            value = value.get(part) if isinstance(value, dict) else None
        written.append(part)
    return tuple(written)


def _starts_with(key: Key, start: Key) -> bool:
    return key[: len(start)] == start


def _place_of(key: Key, document: Document) -> str:
    """Return the document's name, with the line of the key or of the nearest section around it."""
    for length in range(len(key), 0, -1):
        if key[:length] in document.lines:
            return f"{document.name}, line {document.lines[key[:length]]}"
    return document.name
