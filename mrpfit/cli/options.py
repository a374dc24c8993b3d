"""Flags that several subcommands share, as decorators of their functions.

Most flags set the config key of the same name, and are made by `key_flag`. The others steer the
run. `--help` lists a subcommand's flags in the order of its decorators.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import click

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]

# click's name for a flag must be an identifier, so this stands in it for each dot of a config key.
DOT_IN_NAME = "__"


class _Help(NamedTuple):
    """What `--help` shows of a flag: a placeholder for its value, and what it does."""

    metavar: str
    text: str


# A catalogue's keys that take one value, and that are flags so that it needs no config.
_CATALOG_FLAGS = {
    "mass": _Help(
        "NAME", "fof, m200c, m200m, m500c or vir; or a dataset, column or position from 1."
    ),
    "mass_unit": _Help("UNIT", "Such as 'Msun', '1e10 Msun/h' or 'log10 Msun/h'."),
    "counts": _Help("NAME", "The column that says how many haloes each row stands for."),
    "box_size": _Help("L", "The side of the box."),
    "volume": _Help("V", "The volume, in place of --box-size."),
    "log_mmin": _Help("X", "The lower limit on log10 mass."),
    "log_mmax": _Help("X", "The upper limit on log10 mass."),
    "particle_mass": _Help("M", "Masses are whole numbers of particles of this mass."),
    "mass_error": _Help("X|NAME", "The log-normal error of the masses: a number, or a column."),
    "mass_offset": _Help("X", "How far, in dex, the masses are above the true ones."),
    "cosmic_variance": _Help("X|theory", "The spread of ln counts from cosmic variance."),
    "jackknife": _Help("N", "Also give jackknife errors, from N x N x N sub-boxes."),
    "multiplicity": _Help("NAME", "The column of each group's members, for a `survey`."),
    "mass_error_trend": _Help(
        "auto|true|false",
        "Whether to fit how the errors depend on mass, flux or distance.",
    ),
    "z": _Help("Z", "The catalogue's one redshift."),
    "label": _Help("TEXT", "The catalogue's name in plots and tables."),
    "distance": _Help("NAME", "The column of comoving distances, for a light cone."),
    "redshift": _Help("NAME", "The column of redshifts, for a light cone or a `survey`."),
    "area": _Help("A", "A light cone's area, in square degrees."),
    "radial_density": _Help(
        "uniform|free", "Whether a light cone's density may vary with distance."
    ),
    "mass_error_kind": _Help("dex|linear", "Errors are in dex (default), or in the mass's unit."),
}
# The keys of a catalogue that any flag sets. `--subhalos` is a switch, and takes no value.
CATALOG_KEYS = frozenset({"subhalos", *_CATALOG_FLAGS})


def combine(*decorators: Decorator) -> Decorator:
    """Return one decorator that acts as these do when they are written one below another."""

    def apply(function: Callable[..., Any]) -> Callable[..., Any]:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


def key_flag(key: str, metavar: str, help_text: str, *, several: bool = False) -> Decorator:
    """Return the flag that sets a config key. Its value stays text, for the config's own checks.

    Parameters
    ----------
    key : str
        The dotted key. Its last part names the flag, with hyphens for underscores, so that `--form`
        sets `model.form`.
    metavar, help_text : str
        What `--help` shows: a placeholder for the value, and what the flag does.
    several : bool
        Whether the flag may be repeated. Its values are then joined by commas.
    """
    last_word = key.rpartition(".")[2]
    return click.option(
        "--" + last_word.replace("_", "-"),
        key.replace(".", DOT_IN_NAME),
        metavar=metavar,
        help=help_text,
        multiple=several,
        callback=_join_values if several else None,
    )


def _join_values(
    context: click.Context, parameter: click.Parameter, values: tuple[str, ...]
) -> str | None:
    """Return the values of a repeated flag joined by commas, or None if it was not given."""
    return ",".join(values) or None


overwrite = click.option(
    "--overwrite", is_flag=True, help="Replace files that mrpfit did not write, but no input."
)


def output(help_text: str) -> Decorator:
    """Return the flags `-o` and `--overwrite`."""
    return combine(click.option("-o", "--output", metavar="PATH", help=help_text), overwrite)


as_json = click.option("--json", "as_json", is_flag=True, help="Print the summary as JSON.")
strict = click.option(
    "--strict", is_flag=True, help="Exit 3 on any warning that `accept_warnings` does not list."
)


def assignments(example: str) -> Decorator:
    """Return the flag `--set`, with this example in its help."""
    return click.option(
        "--set",
        "assignments",
        multiple=True,
        metavar="KEY=VALUE",
        help=f"Override a config key, such as {example}. Repeatable.",
    )


# The flags of every command that takes a config.
common = combine(
    assignments("model.fixed.beta=1"),
    as_json,
    strict,
    click.option("-q", "--quiet", is_flag=True, help="Print only warnings and errors."),
    click.option("--check", is_flag=True, help="Validate the config and inputs, and stop."),
)
# Those of a command that writes a folder.
results_folder = combine(
    output("The folder for the results.  [default: results/NAME-COMMAND]"),
    click.option("--no-plots", is_flag=True, help="Draw no plots."),
)
units = combine(
    key_flag("units", "h|physical", "Work in Msun/h and Mpc/h (default), or in Msun and Mpc."),
    key_flag("h", "H", "H0 / 100, for a conversion that the file cannot supply."),
)
# What a catalogue holds, and how it was observed.
catalog = combine(
    *(key_flag(key, flag.metavar, flag.text) for key, flag in _CATALOG_FLAGS.items()),
    click.option("--subhalos", is_flag=True, default=None, help="Fit subhaloes with the hosts."),
    units,
)
# The flags of a command that reads catalogues.
reading = combine(
    click.option(
        "--workers",
        type=click.IntRange(min=1),
        metavar="N",
        help="Processes that read.  [default: what the batch scheduler allots]",
    ),
    click.option("--mpi", is_flag=True, help="Share the reading among the ranks of mpiexec."),
    catalog,
)
seed = key_flag("seed", "N", "The random seed.")
# Those of `fit` and `sample`.
fitting = combine(
    key_flag("sampler.seed", "N", "The random seed."),
    key_flag("model.form", "NAME", "mrp (default), schechter, double_schechter or stepwise."),
    key_flag("model.edges", "X,X,...", "The bins of a stepwise fit, in log10 mass."),
    key_flag("model.evolution", "N", "Make each parameter a polynomial of this order in ln(1+z)."),
    key_flag("model.tolerance", "X|auto", "The fraction to which the form is trusted."),
    key_flag("bootstrap", "N", "Also give bootstrap errors, from N samples."),
    key_flag("method", "NAME", "likelihood (default), or fit_and_debias for the same maximum."),
    click.option(
        "--debiased-masses", is_flag=True, default=None, help="Write each halo's de-biased mass."
    ),
    reading,
)
