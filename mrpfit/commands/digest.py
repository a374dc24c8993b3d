"""`mrpfit digest`: make the pass over a catalogue once, and save what fits need of it.

A *digest* is a catalogue reduced to the number of its haloes, and their moments, in narrow ranges
of mass (docs/methods.md, "The digest"). Digests of separate parts of a catalogue add, so an array
of jobs can each make one part.
"""

from dataclasses import replace

from mrpfit.config.advice import naming_keys
from mrpfit.config.fit import FitConfig
from mrpfit.config.load import ConfigSource, Output, Overrides, load
from mrpfit.config.model import ModelSettings
from mrpfit.config.unused import no_effect
from mrpfit.datasets.catalogs.catalog_source import open_catalogs
from mrpfit.datasets.reading.describe import describe_catalog
from mrpfit.datasets.reading.new_digests import make_digest
from mrpfit.datasets.reading.plan import ReadingPlan
from mrpfit.datasets.reading.workers import Readers
from mrpfit.errors import InputError
from mrpfit.outputs.destination import claim_file
from mrpfit.outputs.guard import Guard
from mrpfit.outputs.result import Result, make_summary
from mrpfit.outputs.text.datasets import catalog_lines
from mrpfit.run_record import recording
from mrpfit.stored.digest_file import write_digest
from mrpfit.stored.formats import DIGEST

_MOST_PARTS = 1_000_000  # into which a catalogue may be divided


@recording()
@naming_keys()
def digest(
    config: ConfigSource,
    *,
    output: Output = None,
    overrides: Overrides = None,
    workers: int | Readers | None = None,
    part: tuple[int, int] = (1, 1),
    overwrite: bool = False,
) -> Result:
    """Read one catalogue, and save a small digest that takes its place in `fit` and `sample`.

    Parameters
    ----------
    config : path or mapping
        A config with one catalogue, or the path of one.
    output : path, optional
        The HDF5 file to write. By default it is the config's `output`, and one of them is needed.
    overrides : mapping, optional
        Dotted keys and values, as ``--set`` takes them.
    workers : int, optional
        How many processes read the catalogues; by default, what the scheduler allots.
    part : (int, int)
        (K, N) reads only share K of N, from 1.
    overwrite : bool
        Whether to replace files that mrpfit did not write. An input is never replaced.

    Returns
    -------
    Result

    Examples
    --------
    >>> _ = mrpfit.digest("sample_catalogs/mock_large_box.h5", output="digest.h5")
    >>> mrpfit.fit("digest.h5").summary["n_halos"]
    53609
    """
    settings = load(FitConfig, config, overrides, output)
    plan, guard = check(settings, part=part, overwrite=overwrite)
    if settings.output is None:
        raise InputError("name the file to write, with -o")

    part_number, n_parts = part
    # The h that the file states wins over the config's.
    units = replace(settings.working_units, h=plan.info.h or settings.h)
    saved = make_digest(plan, units, workers, (part_number - 1, n_parts))
    with guard.writing(settings.output, DIGEST) as stream:
        write_digest(stream, saved)

    entries = {
        "path": settings.output,
        "part": part,
        "n_halos": saved.tally.digest.n_halos,
        "catalogs": [describe_catalog(plan, saved.tally)],
    }
    warnings = [*plan.warnings, *saved.tally.row_counts.warnings]
    if settings.curves:
        warnings.append(
            no_effect("curves", "a digest holds only the catalogue; give them to `fit`")
        )
    summary = make_summary("digest", entries, units, warnings)

    lines = catalog_lines(summary["catalogs"][0])
    if n_parts > 1:
        lines.append(f"part {part_number} of {n_parts}")
    return Result(summary, "\n".join(lines), settings.output)


def check(
    config: FitConfig, *, part: tuple[int, int], overwrite: bool
) -> tuple[ReadingPlan, Guard]:
    """Validate the part, the one catalogue and the output.

    Return the catalogue's settings, completed from its file, and the guard through which to write
    the digest.
    """
    part_number, n_parts = part
    if not 1 <= part_number <= n_parts <= _MOST_PARTS:
        raise InputError(f"--part K/N counts from 1 to N, so {part_number}/{n_parts} is no part")
    if len(config.catalogs) != 1:
        raise InputError(f"a digest holds one catalogue, and the config has {len(config.catalogs)}")
    # A digest serves any model, so it is made without the edges of a stepwise one.
    if config.model.edges:
        config = config.model_copy(update={"model": ModelSettings()})

    source, *other_snapshots = open_catalogs(config)
    if other_snapshots:
        raise InputError(f"{config.catalogs[0].path} matches several snapshots; digest each alone")
    # Only a saved digest comes with its haloes already tallied.
    if source.tally:
        raise InputError(f"{source.plan.name} is a digest already")
    if source.plan.piped and n_parts > 1:
        raise InputError(f"--part reads a share of a file, and {source.plan.name} is a pipe")
    return source.plan, claim_file(config, DIGEST, overwrite=overwrite, also_read=source.files)
