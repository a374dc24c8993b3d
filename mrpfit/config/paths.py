"""Paths in configs: environment variables, pipes, and what they are relative to.

A path in a config file is relative to that file's folder. One from a flag is relative to the
shell's folder. `~`, `$NAME` and `${NAME}` are expanded, and `-` is standard input.
"""

import glob
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationInfo

from mrpfit.pipes import PipedPath, file_or_pipe

_VARIABLE = re.compile(r"\$(?P<bare>[A-Za-z_]\w*)|\$\{(?P<braced>[A-Za-z_]\w*)\}", re.ASCII)


class FromFlag(str):
    """Text from the command line: as a path, it is relative to the shell's folder."""


class ExactPath(FromFlag):
    """A path that the shell or the caller has expanded already, so that a `$` in it is literal."""


def to_path(value: Any, info: ValidationInfo) -> Path:
    """Return the path that a key's value names, as a `PipedPath` if it is an input and a pipe.

    `info` gives the key's name, and as `context["base"]` the folder of the config file.
    """
    if isinstance(value, PipedPath):
        return value
    if not isinstance(value, str | os.PathLike) or not str(value).strip() or "\0" in str(value):
        raise ValueError("expected a path")

    context = info.context or {}
    base = Path() if isinstance(value, FromFlag) else context.get("base", Path())
    if not isinstance(value, ExactPath | os.PathLike):
        value = _expand_variables(value, base)
    if info.field_name == "output":
        return base / os.path.expanduser(value)
    return file_or_pipe(value, base)


def _expand_variables(text: str, base: Path) -> str:
    """Return the path with $NAME and ${NAME} replaced, unless a file or folder has that name."""
    variables = list(_VARIABLE.finditer(text))
    if not variables:
        return text

    # The path is tried as it is written, up to the end of the last part that holds a variable.
    end = (text + "/").index("/", variables[-1].end())
    literal = os.path.expanduser(text[:end])
    if os.path.lexists(base / literal) or glob.glob(literal, root_dir=base):
        return text

    def value_of(variable: re.Match[str]) -> str:
        """Return the variable's value, or refuse one that is unset or empty."""
        name = variable["bare"] or variable["braced"]
        if name not in os.environ:
            raise ValueError(f"the environment variable {name} in {text!r} is not set")
        if not os.environ[name]:
            raise ValueError(f"the environment variable {name} in {text!r} is empty")
        return os.environ[name]

    return _VARIABLE.sub(value_of, text)


def input_paths(settings: Any) -> Iterator[Path]:
    """Yield every path in the settings, at any depth, but the output."""
    return (value for value in values_in(settings) if isinstance(value, Path))


def values_in(settings: Any) -> Iterator[Any]:
    """Yield every value in the settings, within sections and lists too, but the output."""
    if isinstance(settings, BaseModel):
        yield from values_in([value for key, value in settings if key != "output"])
    elif isinstance(settings, list):
        for item in settings:
            yield from values_in(item)
    else:
        yield settings
