"""`mrpfit inspect`: what a file holds, and a config to start from."""

import os

from mrpfit.datasets.inspection import inspect_catalog
from mrpfit.errors import InputError
from mrpfit.outputs.result import Result, make_summary
from mrpfit.outputs.text.inspect import inspect_table
from mrpfit.pipes import file_or_pipe


def inspect(catalog: str | os.PathLike[str]) -> Result:
    """Describe a catalogue: its format and box, and its masses or else its columns.

    Parameters
    ----------
    catalog : path
        A file, a folder, a glob, or ``-`` for standard input.

    Returns
    -------
    Result
        Its `summary` is in Msun/h and Mpc/h if the file gives h or has it in its units, and
        otherwise in Msun and Mpc. A file from `mrpfit digest` keeps the units in which it was
        made. The summary's `starter_config` is a config to start from.

    Examples
    --------
    >>> mrpfit.inspect("sample_catalogs/mock_large_box.h5").summary["box_size"]
    400.0
    """
    if not isinstance(catalog, str | os.PathLike):
        raise InputError(f"`inspect` takes the path of a catalogue, not a {type(catalog).__name__}")
    entries, units, warnings = inspect_catalog(file_or_pipe(catalog))
    summary = make_summary("inspect", entries, units, warnings)
    return Result(summary, inspect_table(summary))
