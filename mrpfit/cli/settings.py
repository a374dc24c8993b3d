"""The settings of a run, from the config or catalogue that it names and from its flags.

`flags` holds the value of each of the subcommand's flags, under click's name for it. One that sets
a config key is None unless it was given. A flag wins over `--set`, and `--set` over the config.
The texts KEY=VALUE of `--set` are under the name "assignments".
"""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from mrpfit.cli.options import CATALOG_KEYS, DOT_IN_NAME
from mrpfit.errors import InputError

if TYPE_CHECKING:
    from mrpfit.config.load import Config

# Flags that steer the run. Every other flag sets the config key of its name.
_RUN_FLAGS = {
    "as_json",
    "assignments",
    "check",
    "force",
    "mpi",
    "no_plots",
    "output",
    "overwrite",
    "part",
    "quiet",
    "strict",
    "workers",
}


def settings_from(
    config_class: type["Config"], source: str | None, flags: dict[str, Any]
) -> "Config":
    """Return the validated settings. `source` is the path of a config or a catalogue, if any."""
    from mrpfit.config.load import load, parse_assignment

    assignments = [parse_assignment(text) for text in flags["assignments"]]
    given = {
        name: value for name, value in flags.items() if name not in _RUN_FLAGS and value is not None
    }
    # A bare `--theory` must not undo a `--set theory.KEY=VALUE`.
    if given.get("theory") and any(key.startswith("theory.") for key, _ in assignments):
        del given["theory"]
    # In a command that reads no catalogues, `--z` and `--volume` set keys of the config itself.
    takes_catalogs = "catalogs" in config_class.model_fields
    catalog_keys = given.keys() & CATALOG_KEYS if takes_catalogs else set()

    overrides = assignments + _flag_overrides(given, catalog_keys)
    config = load(config_class, source, overrides, flags["output"])

    if catalog_keys and len(getattr(config, "catalogs", ())) > 1:
        key = min(catalog_keys)
        raise InputError(
            f"--{key.replace('_', '-')} is for a single catalogue, and {source} has several; "
            f"use --set catalogs.0.{key}=VALUE"
        )
    # Only a command that writes a folder has a default output. It is known by having `--no-plots`.
    if config.output is None and "no_plots" in flags:
        return config.with_default_output(default_folder(source))
    return config


def default_folder(source: str | None) -> Path:
    """Return where the current subcommand writes if no output is named: `results/NAME-COMMAND`."""
    stem = "stdin" if source == "-" else Path(source or "").stem
    name = re.sub(r"[^\w.-]+", "", stem)
    command = subcommand_name()
    return Path("results", f"{name}-{command}" if name else command)


def subcommand_name() -> str:
    """Return the name of the subcommand that is running, such as `params-from-cosmo`."""
    return str(click.get_current_context().command.name)


def _flag_overrides(given: dict[str, Any], catalog_keys: set[str]) -> list[tuple[str, Any]]:
    """Return the dotted key and the value of each given flag.

    Those of the flags that are among `catalog_keys` go to the first catalogue. In the name of any
    other flag, `DOT_IN_NAME` stands for a dot, which click does not allow there.
    """
    overrides = []
    for name, value in given.items():
        key = f"catalogs.0.{name}" if name in catalog_keys else name.replace(DOT_IN_NAME, ".")
        overrides.append((key, value))
    # A flag for either of these takes the place of the other in the config.
    for name, alternative in (("box_size", "volume"), ("volume", "box_size")):
        if name in catalog_keys and alternative not in given:
            overrides.append((f"catalogs.0.{alternative}", None))
    return overrides
