"""`mrpfit digest`: make the pass over a catalogue once, and save what fits need of it."""

import hashlib
import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from mrpfit.catalogs.table import first_rows
from mrpfit.config.fit import FitConfig
from mrpfit.config.load import Source, load
from mrpfit.errors import InputError
from mrpfit.jobs.catalog_data import describe_catalog
from mrpfit.jobs.digest_file import SavedDigest, write_digest
from mrpfit.jobs.observing import recorded_selection
from mrpfit.jobs.plan import Plan
from mrpfit.jobs.readers import Readers, reduce_catalog
from mrpfit.jobs.reduce import check_masses
from mrpfit.jobs.result import Result, make_summary
from mrpfit.jobs.sources import open_catalogs
from mrpfit.outputs.atomic import check_writable
from mrpfit.outputs.text import catalog_lines


def digest(
    config: Source,
    *,
    output: str | os.PathLike[str] | None = None,
    overrides: Mapping[str, Any] | None = None,
    workers: int | Readers | None = None,
    part: tuple[int, int] = (1, 1),
) -> Result:
    """Digest one catalogue into the file `output`. `part` is (K, N), for share K of N, from 1."""
    settings = load(FitConfig, config, overrides, output)
    plan = check_digest(settings, part)
    if settings.output is None:
        raise InputError("name the file to write, with -o")
    share = part[0] - 1, part[1]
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
        "source": _source_mark(plan),
    }
    write_digest(settings.output, SavedDigest(tally, about, share), tables | sizes)
    body = {"path": settings.output, "part": part, "n_halos": tally.digest.n_halos}
    body["catalogs"] = [describe_catalog(plan, tally)]
    summary = make_summary(
        "digest", body, units=units, warnings=plan.warnings + tally.census.warnings
    )
    lines = catalog_lines(summary["catalogs"][0]) + [f"part {part[0]} of {part[1]}"] * (part[1] > 1)
    return Result(summary, "\n".join(lines), settings.output)


def check_digest(config: FitConfig, part: tuple[int, int] = (1, 1)) -> Plan:
    if not 1 <= part[0] <= part[1] <= 1_000_000:
        raise InputError(f"--part K/N counts from 1 to N, so {part[0]}/{part[1]} is no part")
    if len(config.catalogs) != 1:
        raise InputError(f"a digest holds one catalogue, and the config has {len(config.catalogs)}")
    (source,) = open_catalogs(config)
    if source.tally:
        raise InputError(f"{source.plan.name} is a digest already")
    if config.output is not None:
        if any(
            config.output.resolve() == table.path.resolve() for table in source.plan.catalog.tables
        ):
            raise InputError(
                f"the digest would replace the catalogue {config.output}; name another file"
            )
        check_writable(config.output.parent)
    return source.plan


def _source_mark(plan: Plan) -> str:
    """Tells one catalogue from another, wherever its files have been moved."""
    mark, columns = hashlib.sha256(), [plan.columns["mass"]]
    for table in plan.catalog.tables:
        mark.update(repr(table.pieces(columns)[-1:]).encode())
        mark.update(first_rows(table, columns, 4096)[0].astype("<f8").tobytes())
    return mark.hexdigest()
