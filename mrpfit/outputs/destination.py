"""Check where a run will write, before it does any work.

A command *claims* its output: a results folder, or the one file of a mock or a digest. The claim
fails if the output cannot be written, or if a file that may not be replaced is in the way. A
`Guard` decides that: it keeps the run's inputs, and without `overwrite` any file of the user's.
"""

import glob
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from mrpfit.config.common import CommandConfig
from mrpfit.config.in_memory import saved_summaries
from mrpfit.config.paths import input_paths
from mrpfit.notices import Code, Notice
from mrpfit.outputs.atomic import check_writable
from mrpfit.outputs.folder import ResultsFolder
from mrpfit.outputs.guard import Guard
from mrpfit.outputs.job import Job
from mrpfit.outputs.turns import watch
from mrpfit.pipes import PipedPath
from mrpfit.run_record import warn
from mrpfit.stored.file_names import PLOT_NAME, SUMMARY_NAME
from mrpfit.stored.formats import StoredFormat

# Suffixes by which people and programs expect a format other than HDF5.
_OTHER_FORMATS = re.compile(
    r"\.(csv|tsv|ecsv|txt|text|dat|tab|asc|ascii|list|fits?|fts|npy|npz|parquet|pq|feather|arrow"
    r"|asdf|vot|xml|json|ya?ml|pkl|pickle|xlsx?|tex|png|pdf|gz|bz2|xz|zst|zip|tar)",
    re.IGNORECASE,
)


def claim_folder(
    config: CommandConfig,
    command: str,
    names: Sequence[str],
    *,
    plots: bool,
    overwrite: bool,
    also_read: Iterable[Path] = (),
) -> ResultsFolder | None:
    """Return the config's results folder, once it is checked; None if the config names no output.

    Parameters
    ----------
    command : str
        The subcommand, such as "fit". With the config and the inputs it makes up the `Job`, by
        which the folder remembers what wrote it.
    names : sequence of str
        The files that such a run writes, with its plots, besides the config and the summary.
    plots : bool
        Whether this run draws the plots. If not, a file in a plot's place is no obstacle.
    overwrite : bool
        Whether files that mrpfit did not write may be replaced.
    also_read : iterable of Path
        Inputs that the config need not name, such as the further parts of a catalogue.
    """
    if config.output is None:
        return None
    plot_names = tuple(name for name in names if PLOT_NAME.fullmatch(name))
    inputs = _files_read(config, also_read)
    # The folder's state is noted now, to tell later whether another run has written there since.
    watch(config.output)
    folder = ResultsFolder(
        requested=config.output,
        given_config=config,
        job=Job.of(command, config, inputs, config.output),
        guard=_guard_of(config, inputs, overwrite),
        plot_names=plot_names,
        draws_plots=plots,
    )
    folder.check([name for name in names if plots or name not in plot_names])
    return folder


def claim_file(
    config: CommandConfig,
    stored: StoredFormat,
    *,
    overwrite: bool,
    also_read: Iterable[Path] = (),
    size: float = 0,
) -> Guard:
    """Check that the config's output, if any, can be a file of `size` bytes in this format.

    The guard through which to write it is returned. The other arguments are as for `claim_folder`.
    """
    guard = _guard_of(config, _files_read(config, also_read), overwrite)
    if config.output is not None:
        guard.check(config.output, stored)
        check_writable(config.output.parent, size)
        _warn_of_misleading_name(config.output, stored)
    return guard


def _warn_of_misleading_name(path: Path, stored: StoredFormat) -> None:
    """Warn if the name of an HDF5 file promises another format."""
    if _OTHER_FORMATS.fullmatch(path.suffix):
        message = (
            f"a {stored.title} is always written as HDF5, so {path} is no {path.suffix} file; "
            "end its name with .h5"
        )
        warn(Notice(Code.MISLEADING_NAME, message))


def _guard_of(config: CommandConfig, inputs: Sequence[Path], overwrite: bool) -> Guard:
    """Return the guard of the inputs, the config file, and any saved result given from Python."""
    protected = [*inputs, *saved_summaries(config)]
    if config.origin:  # This is the file from which the config was read.
        protected.append(config.origin)
    return Guard(tuple(protected), overwrite)


def _files_read(config: CommandConfig, also_read: Iterable[Path]) -> list[Path]:
    """Return every file that the run reads, apart from its config."""
    files = list(also_read)
    catalog_paths = {catalog.path for catalog in getattr(config, "catalogs", ())}
    for path in input_paths(config):
        if isinstance(path, PipedPath):
            files.append(Path("/dev/stdin"))  # It may be a redirected file.
        elif path.is_dir():
            # A catalogue's files are in `also_read`. Any other folder stands for its summary.
            if path not in catalog_paths:
                files.append(path / SUMMARY_NAME)
        elif path.exists():
            files.append(path)
        else:
            files.extend(Path(match) for match in glob.glob(str(path)))
    return files
