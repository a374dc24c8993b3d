"""The subcommands. Each imports its module only when it runs, so that `--help` is instant.

The docstrings of `main` and of the subcommands are the text of `--help`. Most subcommands only pass
their argument and flags to `running.run`, which calls the function of the same name in `commands/`.
The *working units* are Msun/h and Mpc/h, or Msun and Mpc under `units: physical`.
"""

import atexit
import gc
import os
from pathlib import Path
from typing import Any

import click

from mrpfit.cli import options
from mrpfit.cli.running import exit_on_warnings, run, show_result
from mrpfit.cli.terminal import Program, messages, show
from mrpfit.run_record import recording
from mrpfit.version import __version__

# Python's default is to collect garbage after every few hundred new objects.
_OBJECTS_BETWEEN_COLLECTIONS = 100_000

# The end of `mrpfit --help`. click does not wrap a paragraph that starts with \b.
_EPILOGUE = """\b
A first fit, on a mock catalogue:
  mrpfit example mock > mock.yaml
  mrpfit mock mock.yaml -o box.h5
  mrpfit fit box.h5
  mrpfit evaluate results/box-fit

\b
On your own haloes:
  mrpfit inspect groups_099/
  mrpfit fit groups_099/ --mass m200c
  mrpfit fit halos.csv --mass m200 --box-size 400 --log-mmin 12

\b
Exit status: 0 done; 1 failed; 2 bad input; 3 results written, but
unconstrained, not converged, or with a warning under --strict."""


@click.group(
    cls=Program, epilog=_EPILOGUE, context_settings={"help_option_names": ["-h", "--help"]}
)
@click.version_option(__version__, prog_name="mrpfit", message="%(prog)s %(version)s")
def main() -> None:
    """Fit the MRP halo mass function (Murray, Robotham & Power 2018) to halo catalogues."""
    # The matrices are small: threads would only slow them, and take cores that were not allotted.
    for library in ("OPENBLAS", "MKL"):
        os.environ.setdefault(f"{library}_NUM_THREADS", "1")
    # Collecting the imports' objects, again and again and at exit, is a sixth of a small fit.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)


@main.command()
@click.argument("source", metavar="CONFIG|CATALOG")
@options.results_folder
@options.common
@options.fitting
def fit(source: str, **flags: Any) -> None:
    """Find the best fit and its errors.

    Writes summary.json, config.yaml, tables and a plot. Numbers in flags are in the working
    units.
    """
    run(source, flags)


@main.command()
@click.argument("source", metavar="CONFIG|CATALOG")
@options.results_folder
@options.common
@click.option("--force", is_flag=True, help="Start afresh if the stored chain is another run's.")
@options.fitting
def sample(source: str, **flags: Any) -> None:
    """Sample the posterior by MCMC.

    Takes the config of `fit`. Runs until converged, or for sampler.steps in total; the same
    command resumes a run that was stopped. Writes chain.h5, summary.json and plots.
    """
    run(source, flags)


@main.command()
@click.argument("source", metavar="[CONFIG]", required=False)
@options.output("The HDF5 file to write.")
@options.common
@options.seed
def mock(source: str | None, **flags: Any) -> None:
    """Draw a halo catalogue from a mass function.

    The config gives `mass_function`, and `box` or `survey`. `mrpfit fit FILE` needs no more
    than the file.
    """
    run(source, flags)


@main.command()
@click.argument("source", metavar="[CONFIG]", required=False)
@options.results_folder
@options.common
def forecast(source: str | None, **flags: Any) -> None:
    """Forecast the errors from a box or a galaxy survey.

    Takes the config of `mock`, in which a list of values makes a grid of designs. Writes
    forecast.csv, summary.json and a plot.
    """
    run(source, flags)


@main.command("params-from-cosmo")
@click.argument("source", metavar="[CONFIG]", required=False)
@options.key_flag("z", "Z[,Z...]", "The redshift, or several.  [default: 0]", several=True)
@options.key_flag("omega_m", "X", "The matter density.  [default: 0.315]")
@options.key_flag("sigma_8", "X", "The amplitude of fluctuations.  [default: 0.829]")
@options.key_flag("method", "table3|theory", "The paper's formulae (default), or a fit to hmf.")
@options.key_flag("theory.model", "NAME", "Tinker08 (default), Behroozi13, Warren06, ...")
@options.key_flag("theory.overdensity", "DEF", "Such as 200m, 500c or vir.")
@options.results_folder
@options.common
@options.units
def params_from_cosmo(source: str | None, **flags: Any) -> None:
    """Give the MRP's parameters for a cosmology.

    Its summary.json can be the `mass_function` of `mock`, `forecast` and `smhm`.
    """
    run(source, flags)


@main.command()
@click.argument("source", metavar="[CONFIG]", required=False)
@options.results_folder
@options.common
@options.units
def smhm(source: str | None, **flags: Any) -> None:
    """Match haloes to galaxies by abundance.

    With no config, matches the MRP at z = 0 to Baldry et al. (2012). Writes smhm.csv,
    summary.json and a plot. For a fit of yours: --set mass_function=FOLDER/summary.json
    """
    run(source, flags)


@main.command()
@click.argument("summaries", metavar="SUMMARY...", nargs=-1, required=True)
@options.key_flag(
    "log_mass", "X[,X...]", "log10 of the masses.  [default: the fitted range]", several=True
)
@options.key_flag("z", "Z[,Z...]", "Where to take an evolving fit.", several=True)
@options.key_flag("volume", "V", "Adds expected counts, and the most massive halo.")
@click.option("--theory", is_flag=True, default=None, help="Compare with a mass function from hmf.")
@options.results_folder
@options.common
@options.units
def evaluate(summaries: tuple[str, ...], **flags: Any) -> None:
    """Give densities and counts, with errors, from finished results.

    Takes summary.json files or their folders, or one config. Writes evaluate.csv, summary.json
    and a plot.
    """
    from mrpfit.config.load import is_yaml

    if len(summaries) == 1 and is_yaml(summaries[0]):
        run(summaries[0], flags)
    else:
        run(None, flags | {"summaries": [Path(summary) for summary in summaries]})


@main.command()
@click.argument("name", required=False)
@click.option("--schema", "command", metavar="COMMAND", help="Print its config's JSON Schema.")
def example(name: str | None, command: str | None) -> None:
    """List the example configs, or print one."""
    from mrpfit.commands import example as examples

    if name and command:
        raise click.UsageError("give NAME or --schema, not both")
    with messages(quiet=False):
        show(examples.schema(command) if command else examples.example(name))


@main.command()
@click.argument("catalog")
@options.as_json
@options.strict
@options.assignments("accept_warnings=subhalos_included")
def inspect(catalog: str, as_json: bool, strict: bool, assignments: tuple[str, ...]) -> None:
    """Show what a catalogue holds, and a config to start from."""
    from mrpfit.commands.inspect import inspect as inspect_catalog
    from mrpfit.config.common import WarningPolicy
    from mrpfit.config.load import parse_flags

    with messages(quiet=False), recording():
        policy = parse_flags(WarningPolicy, assignments)
        show_result(inspect_catalog(catalog), as_json=as_json)
        if strict:
            exit_on_warnings(policy)


def _parse_part(context: click.Context, parameter: click.Parameter, text: str) -> tuple[int, int]:
    """Return K and N from the `K/N` of `--part`."""
    part, _, n_parts = text.partition("/")
    if not (part.isdecimal() and n_parts.isdecimal()):
        raise click.BadParameter("write it as K/N, such as 3/16")
    return int(part), int(n_parts)


@main.command()
@click.argument("source", metavar="CONFIG|CATALOG")
@click.option("-o", "--output", metavar="FILE", required=True, help="The HDF5 file to write.")
@options.overwrite
@click.option(
    "--part",
    default="1/1",
    metavar="K/N",
    callback=_parse_part,
    help="Read only share K of N, from 1, as one job of an array.",
)
@options.common
@options.reading
def digest(source: str, **flags: Any) -> None:
    """Read a catalogue once, and save a small digest of it.

    `fit` and `sample` take the digest, or a glob or folder of its parts, as a catalogue.
    """
    run(source, flags)
