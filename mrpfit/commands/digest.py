"""`mrpfit digest`: make the pass over a catalogue once, and save what fits need of it."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from mrpfit.config.fit import FitConfig
from mrpfit.config.load import Source, load
from mrpfit.datasets.catalog import describe_catalog
from mrpfit.datasets.kinds import open_catalogs
from mrpfit.datasets.observing.observation import recorded_selection
from mrpfit.datasets.reading.one_pass import check_masses
from mrpfit.datasets.reading.resolve import Plan
from mrpfit.datasets.reading.workers import Readers, reduce_catalog
from mrpfit.datasets.repeats import source_mark
from mrpfit.errors import InputError
from mrpfit.outputs.atomic import atomic_file
from mrpfit.outputs.destination import claim_file
from mrpfit.outputs.guard import Guard
from mrpfit.outputs.result import Result, make_summary
from mrpfit.outputs.text.fit import catalog_lines
from mrpfit.stored.digest_file import SavedDigest, write_digest
from mrpfit.stored.formats import DIGEST


def digest(
    config: Source,
    *,
    output: str | os.PathLike[str] | None = None,
    overrides: Mapping[str, Any] | None = None,
    workers: int | Readers | None = None,
    part: tuple[int, int] = (1, 1),
    overwrite: bool = False,
) -> Result:
    """Digest one catalogue into the file `output`. `part` is (K, N), for share K of N, from 1."""
    settings = load(FitConfig, config, overrides, output)
    plan, guard = check_digest(settings, part=part, overwrite=overwrite)
    if settings.output is None:
        raise InputError("name the file to write, with -o")
    share, source = (part[0] - 1, part[1]), source_mark(plan.catalog.tables, plan.columns["mass"])
    tally = reduce_catalog(plan, workers, share)
    if part[1] == 1 and (tally.digest.n_halos or plan.catalog.from_finder):
        check_masses(plan, tally)
    units = replace(settings.working_units, h=plan.facts["h"] or settings.h)
    selection, tables = recorded_selection(plan.settings)
    variance, sizes = plan.variance.recorded() if plan.variance else ({}, {})
    about = {
        "settings": plan.settings.model_dump(exclude={"path"}, exclude_none=True)
        | selection
        | variance,
        "units": units.describe(),
        "facts": plan.facts | {"omega_m": plan.facts["omega_m"] or settings.omega_m},
        "unit_assumed": plan.unit_assumed,
        "warnings": plan.warnings,
        "source": source,
    }
    with atomic_file(settings.output) as stream:
        write_digest(stream, SavedDigest(tally, about, share), tables | sizes)
        guard.check(settings.output, DIGEST)
    body = {"path": settings.output, "part": part, "n_halos": tally.digest.n_halos}
    body["catalogs"] = [describe_catalog(plan, tally)]
    summary = make_summary(
        "digest", body, units=units, warnings=plan.warnings + tally.census.warnings
    )
    lines = catalog_lines(summary["catalogs"][0]) + [f"part {part[0]} of {part[1]}"] * (part[1] > 1)
    return Result(summary, "\n".join(lines), settings.output)


def check_digest(
    config: FitConfig, *, part: tuple[int, int], overwrite: bool
) -> tuple[Plan, Guard]:
    if not 1 <= part[0] <= part[1] <= 1_000_000:
        raise InputError(f"--part K/N counts from 1 to N, so {part[0]}/{part[1]} is no part")
    if len(config.catalogs) != 1:
        raise InputError(f"a digest holds one catalogue, and the config has {len(config.catalogs)}")
    (source,) = open_catalogs(config)
    if source.tally:
        raise InputError(f"{source.plan.name} is a digest already")
    plan = source.plan
    if plan.piped and part[1] > 1:
        raise InputError(f"--part reads a share of a file, and {plan.name} is a pipe")
    return plan, claim_file(config, DIGEST, overwrite=overwrite, also_read=plan.catalog.files)
