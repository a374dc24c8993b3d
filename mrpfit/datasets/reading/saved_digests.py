"""Making a digest to save, and taking saved ones as a catalogue under settings that they allow."""

import hashlib
from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import reduce
from operator import add
from pathlib import Path

from mrpfit.catalogs.finders.catalog import PLAIN_FORMATS, Catalog
from mrpfit.catalogs.finders.native import with_own_tables
from mrpfit.catalogs.tables.table import Table, first_rows
from mrpfit.config.fit import CatalogSettings, FitConfig
from mrpfit.config.load import parse_section
from mrpfit.config.mass_functions import OMEGA_M
from mrpfit.config.unused import restates
from mrpfit.datasets.observation.cones import check_cone_keys
from mrpfit.datasets.observation.info import CatalogInfo
from mrpfit.datasets.observation.observation import catalog_observation, recorded_selection
from mrpfit.datasets.reading.digest_limits import within_limits
from mrpfit.datasets.reading.limits import limits_within, within_steps
from mrpfit.datasets.reading.one_pass import check_masses
from mrpfit.datasets.reading.resolve import (
    ReadingPlan,
    catalog_variance,
    needs_h,
    omega_m_of,
    redshift_of,
)
from mrpfit.datasets.reading.unused_keys import unused_catalog_keys
from mrpfit.datasets.reading.workers import Readers, tally_catalog
from mrpfit.datasets.tables.where import Condition
from mrpfit.engine.digest.tally import Tally
from mrpfit.errors import InputError, listing
from mrpfit.notices import Code, Notice
from mrpfit.stored.digest_file import SavedDigest, read_digest
from mrpfit.units import Units, other_h_warnings


def merge_digests(name: str, catalog: Catalog) -> tuple[SavedDigest, tuple[str, ...], list[Notice]]:
    """The sum of the parts, the marks of their sources, and warnings."""
    files = [table.path for table in catalog.tables]
    parts = [read_digest(file) for file in files]
    first, warnings = parts[0], []
    # Whole digests of plain files are parts of one box, as the files that a glob matches are.
    by_file = first.part[1] == 1 and first.about["facts"]["format"] in PLAIN_FORMATS
    compared = ["settings", "units"] if by_file else ["settings", "units", "source"]
    for file, part in zip(files, parts, strict=True):
        alike = all(part.about[key] == first.about[key] for key in compared)
        if not alike or part.part[1] != first.part[1] or not _same_geometry(first, part):
            raise InputError(
                f"{files[0]} and {file} are not parts of one catalogue, made with the same "
                "settings; list separate boxes as separate `catalogs`"
            )
    seen: dict[object, Path] = {}
    for file, part in zip(files, parts, strict=True):
        key = part.about["source"] if by_file else part.part[0]
        if seen.setdefault(key, file) != file:
            raise InputError(f"{file} repeats the part in {seen[key]}; remove one")
    if by_file and len(parts) > 1:
        warnings.append(
            Notice(
                Code.PARTS_UNCHECKED,
                f"{name}: the digests do not say how many there are, so check that {len(parts)} is "
                "all; `digest --part` would record it",
            )
        )
    elif missing := [
        str(each + 1) for each in range(first.part[1]) if not by_file and each not in seen
    ]:
        raise InputError(
            f"{name}: of {first.part[1]} parts, these are missing: {listing(missing)}; name them "
            "all, with a glob or their folder"
        )
    sources = tuple(part.about["source"] for part in parts)
    return replace(first, tally=reduce(add, (part.tally for part in parts))), sources, warnings


def _same_geometry(first: SavedDigest, second: SavedDigest) -> bool:
    """Return whether two digests of a cone have the same distances and shells."""
    if not (first.tally.joint and second.tally.joint):
        return True
    omega_ms = {digest.about["facts"]["omega_m"] or OMEGA_M for digest in (first, second)}
    return len(omega_ms) == 1 and first.tally.joint.shell_origin == second.tally.joint.shell_origin


def plan_from_digests(
    name: str, catalog: Catalog, given: CatalogSettings, config: FitConfig
) -> tuple[ReadingPlan, Tally]:
    units = config.working_units
    saved, sources, warnings = merge_digests(name, catalog)
    about, info = saved.about, CatalogInfo(**saved.about["facts"])
    if about["units"]["system"] != units.system:
        raise InputError(
            f"{name} was made with `units: {about['units']['system']}`; fit it with the same"
        )
    changes = {key: value for key, value in given if value is not None}
    if given.stated_volume or (given.selection and given.selection.replaces_volume):
        changes = {"box_size": None, "volume": None} | changes
    stored = with_own_tables(about["settings"], catalog.tables[0].path) | {"path": name}
    if given.selection and given.selection.function:
        stored.pop("selection", None)
    made = parse_section(CatalogSettings, stored | {"error_distribution": None}, name)
    settings = made.model_copy(
        update=changes | limits_within(given, made.log_mmin, made.log_mmax, name=name)
    )
    settings = within_steps(settings, config.model.edges, name)
    info = replace(info, redshift=redshift_of(name, given, info.redshift, warnings))
    check_cone_keys(settings, name)
    for key, value in _read_with(settings).items():
        unsaved = key == "selection" and given.selection and given.selection.function
        if value != (was := _read_with(made)[key]) and not unsaved:
            raise InputError(
                f"{name} was made with `{key}` {'unset' if was is None else was}, which decides "
                "what is read; digest the catalogue again to change it"
            )

    _refuse_other_geometry(name, settings, info.omega_m or OMEGA_M, config.omega_m)
    info = replace(info, omega_m=omega_m_of(name, config.omega_m, info.omega_m, warnings))

    own_h = about["units"]["h"]
    warnings += other_h_warnings(name, own_h, units)
    units = replace(units, h=own_h or units.h)
    observed = catalog_observation(settings, name, units, info.omega_m, mock=bool(info.mock))
    warnings += unused_catalog_keys(name, given, about["settings"], settings, config)
    tally = within_limits(name, saved.tally, made, observed.observation, config.model.edges)
    cone = observed.cone
    if cone and tally.joint:
        cone = replace(cone, shell_origin=tally.joint.shell_origin)
    plan = ReadingPlan(
        name,
        replace(catalog, format=info.format, tables=(), omega_m=about["facts"]["omega_m"]),
        observed.settings,
        columns={},
        scale=tally.digest.scale,
        observation=replace(observed.observation, model_breaks=tuple(config.model.edges or ())),
        info=replace(info, survey=observed.survey),
        variance=catalog_variance(observed, info, units),
        unit_assumed=about["unit_assumed"],
        warnings=(*about["warnings"], *warnings, *observed.warnings),
        h=own_h or (units.h if needs_h(settings, units) else None),
        digested_from=sources,
        cone=cone,
        groups=observed.groups,
    )
    return plan, tally


def _read_with(settings: CatalogSettings) -> dict[str, object]:
    keys = (
        "mass",
        "mass_unit",
        "counts",
        "where",
        "multiplicity",
        "particle_mass",
        "subhalos",
        "jackknife",
        "positions",
        "distance",
        "redshift",
        "distance_range",
        "z_range",
    )
    errors = ("mass_error", "mass_error_kind")
    return {
        **{key: getattr(settings, key) for key in keys},
        **{key: getattr(settings, key) if settings.errors_differ else None for key in errors},
        # A light cone's selection decides which rows are kept.
        "selection": settings.area
        and settings.selection
        and settings.selection.model_dump(exclude_none=True),
        "survey.z_range": settings.redshift and settings.survey and settings.survey.z_range,
        "selection.column": settings.selection and settings.selection.column,
        "survey.min_members": settings.survey and settings.survey.min_members,
    }


def _refuse_other_geometry(
    name: str, settings: CatalogSettings, digested: float, asked: float | None
) -> None:
    """Refuse an `omega_m` that would have given the rows other distances, or kept other rows."""
    uses_redshifts = settings.redshift or settings.z_range
    if uses_redshifts and asked and not restates(asked, [digested]):
        raise InputError(
            f"{name} holds distances for `omega_m` {digested:g}, so it cannot be fitted with "
            f"{asked:g}; remove `omega_m`, or digest the catalogue again with it"
        )


def make_digest(
    plan: ReadingPlan,
    units: Units,
    readers: int | Readers | None,
    part: tuple[int, int],
) -> SavedDigest:
    """Read one share of a catalogue, counted from 0, and record the settings that made it."""
    source = source_mark(plan.catalog.tables, plan.columns["mass"], plan.where)
    tally = tally_catalog(plan, readers, part)
    if part[1] == 1 and (tally.digest.n_halos or plan.catalog.from_finder):
        check_masses(plan, tally)
    settings = plan.settings.model_dump(exclude={"path"}, exclude_none=True)
    selection, tables = recorded_selection(plan.settings, units)
    variance, sizes = plan.variance.recorded() if plan.variance else ({}, {})
    about = {
        "settings": settings | selection | variance,
        "units": units.describe(),
        "facts": asdict(plan.info),
        "unit_assumed": plan.unit_assumed,
        "warnings": plan.warnings,
        "source": source,
    }
    return SavedDigest(tally, about, part, tables | sizes)


def source_mark(tables: Sequence[Table], column: str, where: Sequence[Condition] = ()) -> str:
    """Tells one catalogue from another, wherever its files have been moved."""
    mark = hashlib.sha256("".join(sorted(map(repr, where))).encode())
    for table in tables:
        mark.update(repr(table.pieces([column])[-1:]).encode())
        mark.update(first_rows(table, [column], 4096)[0].astype("<f8").tobytes())
    return mark.hexdigest()
