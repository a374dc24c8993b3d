"""Check where a run will write, before it does any work."""

import glob
from collections.abc import Iterable, Sequence
from pathlib import Path

from mrpfit.config.common import CommandConfig
from mrpfit.config.paths import input_paths
from mrpfit.outputs.atomic import check_writable
from mrpfit.outputs.folder import ResultsFolder
from mrpfit.outputs.guard import Guard
from mrpfit.pipes import PipedPath
from mrpfit.stored.formats import StoredFormat
from mrpfit.stored.ownership import PLOT_NAME, SUMMARY_NAME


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
    guard = _guard(config, overwrite, also_read)
    folder = ResultsFolder(
        config.output, command, guard, own_plots, plots, config.output_is_default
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
    guard = _guard(config, overwrite, also_read)
    if config.output is not None:
        guard.check(config.output, stored)
        check_writable(config.output.parent, size)
    return guard


def _guard(config: CommandConfig, overwrite: bool, also_read: Iterable[Path]) -> Guard:
    inputs = [*also_read, *filter(None, [config.origin])]
    summaries = set(input_paths(config)) - {each.path for each in getattr(config, "catalogs", ())}
    for path in input_paths(config):
        if isinstance(path, PipedPath):
            inputs.append(Path("/dev/stdin"))  # It may be a redirected file.
        elif path.is_dir():
            if path in summaries:
                inputs.append(path / SUMMARY_NAME)
        else:
            inputs += [path] if path.exists() else map(Path, glob.glob(str(path)))
    return Guard(tuple(inputs), overwrite)
