"""Take saved digests in the place of a catalogue, under the settings that they allow.

A saved digest holds the *tally* of one pass over a catalogue (the masses reduced to moments in fine
cells, and the counts of rows). Its `about` holds the settings that made it, and the `facts` of the
catalogue's origin, such as its format, redshift and Ωm. A config may tighten its limits, or
change how the haloes are modelled. It may not change which rows or columns were read.

`name` is what messages call the catalogue, and `given` are its keys in the config.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from mrpfit.catalogs.finders.catalog import Catalog
from mrpfit.catalogs.finders.native import with_paths_to_file
from mrpfit.config.catalogs import CatalogSettings
from mrpfit.config.fit import FitConfig
from mrpfit.config.load import parse_section
from mrpfit.config.unused import restates
from mrpfit.datasets.observation.cones import check_cone_keys
from mrpfit.datasets.observation.info import CatalogInfo
from mrpfit.datasets.observation.observation import catalog_observation
from mrpfit.datasets.reading.digest_limits import within_limits
from mrpfit.datasets.reading.digest_parts import digested_omega_m, merge_digests
from mrpfit.datasets.reading.limits import limits_within, within_steps
from mrpfit.datasets.reading.plan import ReadingPlan
from mrpfit.datasets.reading.plan_parts import (
    catalog_variance,
    needs_h,
    omega_m_of,
    redshift_of,
    with_model_breaks,
)
from mrpfit.datasets.reading.unused_keys import unused_catalog_keys
from mrpfit.engine.digest.tally import Tally
from mrpfit.engine.observation.cone import Cone
from mrpfit.errors import InputError
from mrpfit.notices import Notice
from mrpfit.units import Units, other_h_warnings

# The keys that always decide what is read. `_reading_keys` adds those that sometimes do.
_READING_KEYS = (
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


def plan_from_digests(
    name: str, catalog: Catalog, given: CatalogSettings, config: FitConfig
) -> tuple[ReadingPlan, Tally]:
    """Return the plan of a catalogue whose files are digests, and its tally within the limits.

    The plan says how the catalogue was read, and how its haloes were observed.
    """
    saved, source_hashes, warnings = merge_digests(name, catalog)
    about = saved.about
    _refuse_other_units(name, about["units"]["system"], config.units)

    # The settings that made the digest, with the config's changes.
    made_with = _stored_settings(name, about["settings"], catalog.tables[0].path, given)
    settings = _changed_settings(name, made_with, given, config.model.edges)
    check_cone_keys(settings, name)
    _refuse_other_reading(name, made_with, settings, given)
    _refuse_other_geometry(name, settings, digested_omega_m(about), config.omega_m)
    info = _catalog_info(name, CatalogInfo(**about["facts"]), given, config, warnings)

    # How the haloes were observed.
    digest_h = about["units"]["h"]
    warnings += other_h_warnings(name, digest_h, config.working_units)
    units = Units(config.units, digest_h or config.h)
    observed = catalog_observation(settings, name, units, info.omega_m, mock=bool(info.mock))
    warnings += unused_catalog_keys(name, given, about["settings"], settings, config)

    tally = within_limits(name, saved.tally, made_with, observed.observation, config.model.edges)
    plan = ReadingPlan(
        name=name,
        catalog=replace(catalog, format=info.format, tables=(), omega_m=about["facts"]["omega_m"]),
        settings=observed.settings,
        columns={},
        scale=tally.digest.scale,
        observation=with_model_breaks(observed.observation, config),
        info=replace(info, survey=observed.survey),
        variance=catalog_variance(observed, info, units),
        unit_assumed=about["unit_assumed"],
        warnings=(*about["warnings"], *warnings, *observed.warnings),
        h=digest_h or (config.h if needs_h(settings, units) else None),
        digested_from=source_hashes,
        cone=_with_digested_shells(observed.cone, tally),
        groups=observed.groups,
    )
    return plan, tally


def _refuse_other_units(name: str, digest_system: str, config_system: str) -> None:
    if digest_system != config_system:
        raise InputError(f"{name} was made with `units: {digest_system}`; fit it with the same")


def _gives_function(given: CatalogSettings) -> bool:
    """Return whether the selection is a Python function, which a digest cannot hold or compare."""
    return bool(given.selection and given.selection.function)


def _stored_settings(
    name: str, stored: dict[str, Any], digest_path: Path, given: CatalogSettings
) -> CatalogSettings:
    """Return the settings that made a digest, less the Python objects that it could not save.

    Parameters
    ----------
    stored : dict
        The catalogue's config keys, as the digest's `about` holds them.
    digest_path : Path
        The digest's file. It replaces the `path: "."` of a section whose table is saved in it.
    """
    keys = with_paths_to_file(stored, digest_path) | {"path": name, "error_distribution": None}
    if _gives_function(given):
        keys.pop("selection", None)
    return parse_section(CatalogSettings, keys, name)


def _changed_settings(
    name: str, made_with: CatalogSettings, given: CatalogSettings, edges: Sequence[float] | None
) -> CatalogSettings:
    """Return the digest's settings with each key that the config gives.

    `edges` are the log masses that bound the bins of a stepwise model, if there is one. The mass
    limits are then kept within the outer two.
    """
    changes: dict[str, Any] = {}
    if given.stated_volume or (given.selection and given.selection.replaces_volume):
        # The digest's volume gives way, by whichever key it was stated.
        changes = {"box_size": None, "volume": None}
    changes |= {key: value for key, value in given if value is not None}
    changes |= limits_within(name, given, made_with.log_mmin, made_with.log_mmax)
    return within_steps(name, made_with.model_copy(update=changes), edges)


def _refuse_other_reading(
    name: str, made_with: CatalogSettings, settings: CatalogSettings, given: CatalogSettings
) -> None:
    """Refuse settings under which the pass would have read other rows or other values."""
    digested = _reading_keys(made_with)
    for key, value in _reading_keys(settings).items():
        if value == digested[key] or (key == "selection" and _gives_function(given)):
            continue
        old_value = "unset" if digested[key] is None else digested[key]
        raise InputError(
            f"{name} was made with `{key}` {old_value}, which decides "
            "what is read; digest the catalogue again to change it"
        )


def _reading_keys(settings: CatalogSettings) -> dict[str, object]:
    """Return the keys that decide what is read. One that does not, in these settings, is None."""
    keys: dict[str, object] = {key: getattr(settings, key) for key in _READING_KEYS}
    # One error in dex for every halo is not digested, so it may be changed.
    keys["mass_error"] = settings.mass_error if settings.errors_differ else None
    keys["mass_error_kind"] = settings.mass_error_kind if settings.errors_differ else None

    selection = settings.selection
    survey = settings.survey
    # A light cone's selection decides which rows are kept.
    in_cone = selection if settings.area else None
    keys["selection"] = in_cone.model_dump(exclude_none=True) if in_cone else None
    keys["survey.z_range"] = survey.z_range if survey and settings.redshift else None
    keys["selection.column"] = selection.column if selection else None
    keys["survey.min_members"] = survey.min_members if survey else None
    return keys


def _refuse_other_geometry(
    name: str, settings: CatalogSettings, digest_omega_m: float, config_omega_m: float | None
) -> None:
    """Refuse an `omega_m` that would have given the rows other distances, or kept other rows.

    Parameters
    ----------
    digest_omega_m : float
        The Ωm with which the pass turned any redshifts into distances.
    config_omega_m : float or None
        The config's `omega_m`. If it gives none, nothing is refused.
    """
    uses_redshifts = settings.redshift or settings.z_range
    if uses_redshifts and config_omega_m and not restates(config_omega_m, [digest_omega_m]):
        raise InputError(
            f"{name} holds distances for `omega_m` {digest_omega_m:g}, so it cannot be fitted "
            f"with {config_omega_m:g}; remove `omega_m`, or digest the catalogue again with it"
        )


def _catalog_info(
    name: str,
    stored: CatalogInfo,
    given: CatalogSettings,
    config: FitConfig,
    warnings: list[Notice],
) -> CatalogInfo:
    """Return the digest's facts with the config's redshift and Ωm.

    A warning of any disagreement between the two is appended to the list `warnings`.
    """
    redshift = redshift_of(name, given.z, stored.redshift, warnings)
    omega_m = omega_m_of(name, config.omega_m, stored.omega_m, warnings)
    return replace(stored, redshift=redshift, omega_m=omega_m)


def _with_digested_shells(cone: Cone | None, tally: Tally) -> Cone | None:
    """Return the cone with its shells of ln distance counted from the same origin as the tally."""
    if cone and tally.joint:
        return replace(cone, shell_origin=tally.joint.shell_origin)
    return cone
