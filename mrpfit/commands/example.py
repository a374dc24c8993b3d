"""`mrpfit example`: working configs, and the schemas of all configs.

An *example* is a YAML or CSV file in `configs/`, and is named by its stem. Its first line is its
title. The example `mock_NAME` is the config that draws the catalogue `mock_NAME.h5`.
"""

import json
import re
from collections.abc import Iterator, Mapping
from importlib import import_module
from pathlib import Path
from typing import get_type_hints

from mrpfit.errors import InputError, listing, nearest

_SIMPLEST_FOR_COMMAND = {
    "mock": "mock_large_box",
    "fit": "fit_box",
    "digest": "fit_box",
    "inspect": "fit_box",
    "sample": "fit_box",
    "evaluate": "evaluate_box",
    "forecast": "forecast_truncation",
    "params-from-cosmo": "cosmo_redshifts",
    "smhm": "smhm",
}
_COMMANDS_WITH_CONFIGS = [command for command in _SIMPLEST_FOR_COMMAND if command != "inspect"]
_LONGEST_QUOTE = 40  # characters of an unknown name that a message repeats

# The start of a path that leads to one of the project's own folders.
_PROJECT_FOLDER = re.compile(r"\.\./(sample_catalogs/)?|\b(configs|sample_catalogs)/")
# The stem of the first HDF5 or CSV file that a line names, outside any comment.
_NAMED_FILE = re.compile(r"(?m)^[^#\n]*?\b(\w+)\.(?:h5|csv)\b")


def example(name: str | None) -> str:
    """Return one example with its paths in the working folder, or with no name, a list of them all.

    `name` is that of an example, or of a subcommand.
    """
    files = _example_files()
    if name is None:
        return _list_of(files)
    stem = _stem_of(name, files)
    text = _PROJECT_FOLDER.sub("", files[stem].read_text("utf-8"))
    if stem.startswith("mock_"):
        text += f"output: {stem}.h5\n"

    title, _, body = text.partition("\n")
    lines = [title]
    if commands := list(_commands_to_make_inputs(text, stem, files)):
        lines.append("# To make its input:")
        lines += [f"#   {command}" for command in commands]
    return "\n".join([*lines, body.rstrip()])


def schema(command: str) -> str:
    """Return the JSON Schema of a subcommand's config, as text."""
    from mrpfit.schema import schema_of

    if command not in _COMMANDS_WITH_CONFIGS:
        raise InputError(f"--schema takes one of {listing(_COMMANDS_WITH_CONFIGS)}")
    module = import_module(f"mrpfit.commands.{command.replace('-', '_')}")
    # Each subcommand's module has a function `check`, whose annotations give its config's class.
    config_class = get_type_hints(module.check)["config"]
    # A forecast takes a list of values for a key, and makes a grid of designs from them.
    takes_grids = command == "forecast"
    return json.dumps(schema_of(config_class, grids=takes_grids), indent=2)


def _examples_folder() -> Path:
    """Return the folder of the examples. A wheel has it inside the package, and a clone beside."""
    package = Path(__file__).parents[1]
    for folder in (package / "configs", package.parent / "configs"):
        if folder.is_dir():
            return folder
    return package


def _example_files() -> dict[str, Path]:
    """Return the file of each example by its stem: the configs, and then the tables."""
    folder = _examples_folder()
    paths = sorted(folder.glob("*.yaml")) + sorted(folder.glob("*.csv"))
    return {path.stem: path for path in paths}


def _list_of(files: Mapping[str, Path]) -> str:
    """Return the name and the title of each example, and how to print one."""
    lines = []
    for stem, path in files.items():
        title = path.read_text("utf-8").splitlines()[0].lstrip("# ")
        lines.append(f"{stem:<22}{title}")
    hint = "Print one with `mrpfit example NAME`. A subcommand's name gives its simplest."
    return "\n".join([*lines, "", hint])


def _stem_of(name: str, files: Mapping[str, Path]) -> str:
    """Return the stem of the example that the user means, or raise an InputError."""
    stem = _SIMPLEST_FOR_COMMAND.get(name, name.removesuffix(".yaml").removesuffix(".csv"))
    if stem in files:
        return stem
    quoted = repr(name[:_LONGEST_QUOTE])
    if suggestion := nearest(stem, [*files, *_SIMPLEST_FOR_COMMAND]):
        raise InputError(f"no example is named {quoted}; did you mean {suggestion}?")
    raise InputError(f"no example is named {quoted}; `mrpfit example` lists them")


def _commands_to_make_inputs(text: str, stem: str, files: Mapping[str, Path]) -> Iterator[str]:
    """Yield the shell commands that make the files which the `text` of the example `stem` names.

    The inputs of each of those files come before it.
    """
    for input_stem in dict.fromkeys(_NAMED_FILE.findall(text)):
        if input_stem == stem or input_stem not in files:
            continue
        path = files[input_stem]
        yield from _commands_to_make_inputs(path.read_text("utf-8"), input_stem, files)
        if input_stem.startswith("mock_"):
            yield f"mrpfit example {input_stem} > {path.name} && mrpfit mock {path.name}"
        else:
            yield f"mrpfit example {input_stem} > {path.name}"
