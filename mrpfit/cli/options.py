"""Flags that several subcommands share."""

from collections.abc import Callable
from typing import Any

import click

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]

# A catalogue's scalar keys, which are flags when it is given without a config.
CATALOG_KEYS: dict[str, tuple[str, str] | None] = {
    "subhalos": None,
    "mass": ("NAME", "fof, m200c, m200m, m500c or vir; or a dataset, column or position from 1."),
    "mass_unit": ("UNIT", "Such as 'Msun', '1e10 Msun/h' or 'log10 Msun/h'."),
    "counts": ("NAME", "The column that says how many haloes each row stands for."),
    "box_size": ("L", "The side of the box."),
    "volume": ("V", "The volume, in place of --box-size."),
    "log_mmin": ("X", "The lower limit on log10 mass."),
    "log_mmax": ("X", "The upper limit on log10 mass."),
    "particle_mass": ("M", "Masses are whole numbers of particles of this mass."),
    "mass_error": ("X|NAME", "The log-normal error of the masses: a number, or a column."),
    "mass_offset": ("X", "How far, in dex, the masses are above the true ones."),
    "cosmic_variance": ("X|theory", "The spread of ln counts from cosmic variance."),
    "jackknife": ("N", "Also give jackknife errors, from N x N x N sub-boxes."),
    "multiplicity": ("NAME", "The column of each group's members, for a `survey`."),
    "mass_error_trend": (
        "auto|true|false",
        "Whether to fit how the errors depend on mass, flux or distance.",
    ),
    "z": ("Z", "The catalogue's one redshift."),
    "label": ("TEXT", "The catalogue's name in plots and tables."),
    "distance": ("NAME", "The column of comoving distances, for a light cone."),
    "redshift": ("NAME", "The column of redshifts, for a light cone or a `survey`."),
    "area": ("A", "A light cone's area, in square degrees."),
    "radial_density": ("uniform|free", "Whether a light cone's density may vary with distance."),
    "mass_error_kind": ("dex|linear", "Errors are in dex (default), or in the mass's unit."),
}


def combine(*decorators: Decorator) -> Decorator:
    def apply(function: Callable[..., Any]) -> Callable[..., Any]:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


def key_flag(key: str, metavar: str, help_text: str, *, several: bool = False) -> Decorator:
    """A flag that sets a config key. Its value stays text, for the config's own checks."""
    return click.option(
        f"--{key.rpartition('.')[2].replace('_', '-')}",
        key.replace(".", "__"),
        metavar=metavar,
        help=help_text,
        multiple=several,
        callback=(lambda _, __, values: ",".join(values) or None) if several else None,
    )


overwrite = click.option(
    "--overwrite", is_flag=True, help="Replace files that mrpfit did not write, but no input."
)


def output(what: str) -> Decorator:
    return combine(click.option("-o", "--output", metavar="PATH", help=what), overwrite)


as_json = click.option("--json", "as_json", is_flag=True, help="Print the summary as JSON.")
strict = click.option(
    "--strict", is_flag=True, help="Exit 3 on any warning that `accept_warnings` does not list."
)


def assignments(example: str) -> Decorator:
    return click.option(
        "--set",
        "assignments",
        multiple=True,
        metavar="KEY=VALUE",
        help=f"Override a config key, such as {example}. Repeatable.",
    )


common = combine(
    assignments("model.fixed.beta=1"),
    as_json,
    strict,
    click.option("-q", "--quiet", is_flag=True, help="Print only warnings and errors."),
    click.option("--check", is_flag=True, help="Validate the config and inputs, and stop."),
)
results_folder = combine(
    output("The folder for the results.  [default: results/NAME-COMMAND]"),
    click.option("--no-plots", is_flag=True, help="Draw no plots."),
)
units = combine(
    key_flag("units", "h|physical", "Work in Msun/h and Mpc/h (default), or in Msun and Mpc."),
    key_flag("h", "H", "H0 / 100, for a conversion that the file cannot supply."),
)
catalog = combine(
    *(key_flag(key, *told) for key, told in CATALOG_KEYS.items() if told),
    click.option("--subhalos", is_flag=True, default=None, help="Fit subhaloes with the hosts."),
    units,
)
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
