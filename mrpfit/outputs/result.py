"""The `Result` that every command returns, and the entries that every summary has.

A *summary* is the dict that `summary.json` holds. A command's printed table is a view of it.
"""

import platform
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mrpfit.analysis.predictions.findings import CommandFindings
from mrpfit.config.in_memory import InMemory
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.errors import InputError
from mrpfit.notices import Notice, warning_entries
from mrpfit.outputs.folder import ResultsFolder
from mrpfit.outputs.text.layout import Summary
from mrpfit.outputs.text.notebook import result_html, short_repr
from mrpfit.run_record import recording, warn
from mrpfit.stored.file_names import SUMMARY_NAME
from mrpfit.stored.formats import SUMMARY
from mrpfit.stored.serialise import plain, to_json
from mrpfit.stored.summary_file import stored_fit_in
from mrpfit.units import Units
from mrpfit.version import __version__

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from mrpfit.analysis.band import Picture
    from mrpfit.functions.mass_function import MassFunction

# Special functions, units and distances come from these in runs of every kind.
_USUAL_LIBRARIES = ("scipy", "astropy")
# The range of log10 mass that is plotted for a cosmology's function which states none of its own.
_USUAL_LOG_MASSES = (10.0, 15.0)

# Makes some files from a summary, and returns their content by name.
FileMaker = Callable[[Summary], Mapping[str, bytes]]


@dataclass(frozen=True, repr=False)
class Result(InMemory):
    """What every command returns. `str(result)` is the table that the command prints.

    It holds only numbers and text, so it can be pickled. One with a mass function can be given
    wherever a config names a summary.

    Attributes
    ----------
    summary : dict
        What `summary.json` holds.
    table : str
        What the command prints.
    output : Path or None
        Where the results were written.
    """

    summary: dict[str, Any]
    table: str
    output: Path | None = None
    # What `plot` draws, from `fit` and `sample`.
    _picture: "Picture | None" = field(default=None, compare=False)
    # Each quantity's values along the chain, from `sample`.
    _samples: dict[str, Floats] | None = field(default=None, compare=False)

    @property
    def status(self) -> str:
        """`ok`, `unconstrained` or `not_converged`."""
        return self.summary["status"]

    @property
    def function(self) -> "MassFunction":
        """The fitted dn/dlog10 M, to be called with log10 of masses, and `z` if it evolves.

        Masses and densities are in the summary's `units`: by default, Msun/h and (Mpc/h)⁻³.
        """
        from mrpfit.functions.from_summary import function_of_summary

        if "parameters" not in self.summary and "results" not in self.summary:
            raise InputError(
                f"a result of `{self.summary['command']}` holds no mass function; those of `fit`, "
                "`sample` and `params_from_cosmo` do"
            )
        stored = stored_fit_in(self.summary, path=None)
        origin = replace(stored.origin, saved_as=self.saved_as)
        return function_of_summary(replace(stored, origin=origin), self._samples)

    @property
    def saved_as(self) -> Path | None:
        """The path of its `summary.json`, or None if it has no results folder."""
        if self.output and self.output.is_dir():
            return self.output / SUMMARY_NAME
        return None

    @property
    def samples(self) -> dict[str, Floats]:
        """By name, each parameter and derived quantity: all walkers' values after the burn-in."""
        if self._samples is None:
            raise InputError(
                f"a result of `{self.summary['command']}` has no samples; use `mrpfit.sample`"
            )
        return dict(self._samples)

    def plot(self, ax: "Axes | None" = None, *, color: Any = None) -> "Axes":
        """Draw the mass function, with its 68% band and its data, and return the axes.

        The axes are log10 M and dn/dlog10 M, in the result's units, and the second is logarithmic.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            By default, those of a new figure.
        color : optional
            One matplotlib colour for all of it, to tell it from another result.
        """
        from mrpfit.analysis.band import picture_without_data
        from mrpfit.outputs.plots.mass_function import draw_on_axes

        picture = self._picture
        if picture is None:
            function = self.function
            picture = picture_without_data(function, function.valid_masses or _USUAL_LOG_MASSES)
        if ax is None:
            from matplotlib import pyplot

            _, ax = pyplot.subplots()
        draw_on_axes(ax, picture, color)
        return ax

    def to_json(self) -> str:
        """Return the summary as the text of `summary.json`."""
        return to_json(self.summary)

    def __str__(self) -> str:
        return self.table

    def __repr__(self) -> str:
        return short_repr(self.summary)

    def _repr_html_(self) -> str:
        """Return what a notebook shows of it."""
        return result_html(self.summary, self.table)


def make_summary(
    command: str,
    entries: Mapping[str, Any],
    units: Units,
    warnings: Iterable[Notice] = (),
    status: str = "ok",
) -> dict[str, Any]:
    """Return the summary in strict JSON types, with every warning of the run so far.

    Parameters
    ----------
    entries : mapping
        The keys and values that are particular to this command.
    warnings : iterable of Notice
        Any further warnings. They are logged here, unless the run has logged them already.
    status : str
        `ok`, `unconstrained` or `not_converged`.
    """
    # Inside a run this yields that run's record, which holds its earlier warnings.
    with recording() as record:
        for warning in warnings:
            warn(warning)
    summary = {
        "format_version": SUMMARY.version,
        "command": command,
        "status": status,
        **warning_entries(record.warnings),
        **entries,
        "units": units.describe(),
        "provenance": _provenance(record.libraries),
    }
    return plain(summary)


def _provenance(libraries: set[str]) -> dict[str, str]:
    """Return the versions of the software that made a result.

    There is no date, so that the same run gives the same bytes.
    """
    versions = {"mrpfit": __version__, "python": platform.python_version(), "numpy": np.__version__}
    for name in (*_USUAL_LIBRARIES, *sorted(libraries)):
        versions[name] = _version_of(name)
    return versions


@cache
def _version_of(library: str) -> str:
    """Return a library's version. Importing it to ask could take a second."""
    try:
        return metadata.version(library)
    except metadata.PackageNotFoundError:
        return "unknown"


def deliver(
    command: str,
    folder: ResultsFolder | None,
    findings: CommandFindings,
    *,
    text: Callable[[Summary], str],
    tables: FileMaker | None = None,
    plots: FileMaker | None = None,
) -> Result:
    """Write the folder of a command that fits no data, if there is one, and return the `Result`.

    Parameters
    ----------
    text : callable
        Makes the printed table from the summary.
    tables, plots : callable, optional
        Make the CSV files and the figures. Each is called only if its files are to be written.
    """
    units = findings.config.working_units
    summary = make_summary(command, findings.entries, units, findings.warnings, findings.status)
    if folder is None:
        return Result(summary, text(summary))

    plot_files = plots(summary) if plots and folder.draws_plots else {}
    table_files = tables(summary) if tables else {}
    written = folder.write(summary, findings.config, {**table_files, **plot_files})
    return Result(written, text(written), folder.path)
