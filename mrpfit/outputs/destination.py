"""Check where a run will write, before it does any work."""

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
from mrpfit.stored.formats import StoredFormat
from mrpfit.stored.ownership import PLOT_NAME, SUMMARY_NAME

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
    """The config's results folder, if it has one, with nothing in the way of these files."""
    if config.output is None:
        return None
    own_plots = tuple(filter(PLOT_NAME.fullmatch, names))
    files = _files_read(config, also_read)
    watch(config.output)
    folder = ResultsFolder(
        config.output,
        config,
        Job.of(command, config, files, config.output),
        _guard(config, files, overwrite),
        own_plots,
        plots,
    )
    folder.check([name for name in names if plots or name not in own_plots])
    return folder


def claim_file(
    config: CommandConfig,
    stored: StoredFormat,
    *,
    overwrite: bool,
    also_read: Iterable[Path] = (),
    size: float = 0,
) -> Guard:
    """Check that the config's output can be a file of `size` bytes in this format."""
    guard = _guard(config, _files_read(config, also_read), overwrite)
    if config.output is not None:
        guard.check(config.output, stored)
        check_writable(config.output.parent, size)
        _warn_of_misleading_name(config.output, stored)
    return guard


def _warn_of_misleading_name(path: Path, stored: StoredFormat) -> None:
    if _OTHER_FORMATS.fullmatch(path.suffix):
        warn(
            Notice(
                Code.MISLEADING_NAME,
                f"a {stored.title} is always written as HDF5, so {path} is no {path.suffix} file; "
                "end its name with .h5",
            )
        )


def _guard(config: CommandConfig, files: Sequence[Path], overwrite: bool) -> Guard:
    return Guard((*files, *saved_summaries(config), *filter(None, [config.origin])), overwrite)


def _files_read(config: CommandConfig, also_read: Iterable[Path]) -> list[Path]:
    """Return every file that the run reads, apart from its config."""
    inputs = list(also_read)
    catalogs = {catalog.path for catalog in getattr(config, "catalogs", ())}
    summaries = set(input_paths(config)) - catalogs
    for path in input_paths(config):
        if isinstance(path, PipedPath):
            inputs.append(Path("/dev/stdin"))  # It may be a redirected file.
        elif path.is_dir():
            if path in summaries:
                inputs.append(path / SUMMARY_NAME)
        else:
            inputs += [path] if path.exists() else map(Path, glob.glob(str(path)))
    return inputs
