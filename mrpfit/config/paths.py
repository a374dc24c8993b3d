"""Paths in configs: environment variables, pipes, and what they are relative to."""

import glob
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationInfo

from mrpfit.pipes import PipedPath, file_or_pipe

_VARIABLE = re.compile(r"\$([A-Za-z_]\w*)|\$\{([A-Za-z_]\w*)\}", re.ASCII)


class FromFlag(str):
    """Text from the command line: as a path, it is relative to the shell's folder."""


class ExactPath(FromFlag):
    """A path that the shell or the caller has expanded already."""


def to_path(value: Any, info: ValidationInfo) -> Path:
    if isinstance(value, PipedPath):
        return value
    if not isinstance(value, str | os.PathLike) or not str(value).strip() or "\0" in str(value):
        raise ValueError("expected a path")
    base = Path() if isinstance(value, FromFlag) else (info.context or {}).get("base", Path())
    if not isinstance(value, ExactPath | os.PathLike):
        value = _expand_variables(value, base)
    if info.field_name == "output":
        return base / os.path.expanduser(value)
    return file_or_pipe(value, base)


def _expand_variables(text: str, base: Path) -> str:
    """Replace $NAME and ${NAME}, unless a file or folder really has that name."""
    variables = list(_VARIABLE.finditer(text))
    if not variables:
        return text
    end = (text + "/").index("/", variables[-1].end())
    literal = os.path.expanduser(text[:end])
    if os.path.lexists(base / literal) or glob.glob(literal, root_dir=base):
        return text

    def value_of(variable: re.Match[str]) -> str:
        name = variable[1] or variable[2]
        if not os.environ.get(name):
            state = "empty" if name in os.environ else "not set"
            raise ValueError(f"the environment variable {name} in {text!r} is {state}")
        return os.environ[name]

    return _VARIABLE.sub(value_of, text)


def input_paths(settings: Any) -> Iterator[Path]:
    """Every path in the settings, at any depth, but the output."""
    return (value for value in values_in(settings) if isinstance(value, Path))


def values_in(settings: Any) -> Iterator[Any]:
    """Yield every value in the settings, at any depth, but the output."""
    if isinstance(settings, BaseModel):
        yield from values_in([value for key, value in settings if key != "output"])
    elif isinstance(settings, list):
        for item in settings:
            yield from values_in(item)
    else:
        yield settings
