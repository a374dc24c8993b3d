"""What to read from a catalogue: the config's keys, completed from what the file says."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from mrpfit.catalogs.table import Catalog, Table
from mrpfit.config.fit import CatalogSettings
from mrpfit.config.load import parse_section
from mrpfit.config.observing import LARGEST_ERROR, ErrorColumns
from mrpfit.engine.digest import MassScale
from mrpfit.engine.observation import Observation
from mrpfit.engine.scatter import Scatter
from mrpfit.errors import InputError
from mrpfit.jobs.observing import mass_errors, observation_of, unused_volume
from mrpfit.jobs.tables import only_mass, open_source, stated_unit
from mrpfit.units import MassUnit, Units

if TYPE_CHECKING:
    from mrpfit.jobs.surveys import Survey

DEFAULT_PARTICLES = 100
_SAME_LIMIT = 1e-9


@dataclass(frozen=True)
class Plan:
    """`settings` is complete and in the working units; `columns` maps each role to a column."""

    name: str
    catalog: Catalog
    settings: CatalogSettings
    columns: dict[str, str]
    scale: MassScale
    observation: Observation
    survey: dict[str, Any] | None
    unit_assumed: bool
    warnings: tuple[str, ...]


def make_plan(settings: CatalogSettings, units: Units, omega_m: float | None = None) -> Plan:
    name, catalog = open_source(settings.path, settings.data)
    warnings = unused_volume(settings, name)
    if catalog.h and units.h and not math.isclose(catalog.h, units.h, rel_tol=1e-4):
        warnings.append(f"{name} states h = {catalog.h:g}, which is used in place of {units.h:g}")
    units = replace(units, h=catalog.h or units.h)

    table = catalog.tables[0]
    mass = settings.mass or only_mass(catalog, name)
    column = table.resolve(catalog.masses.get(mass.lower(), mass))
    stated = stated_unit(catalog, table, column, asked=settings.mass_unit is not None)
    unit = MassUnit.parse(settings.mass_unit or str(stated or units.mass))
    if stated and unit != stated:
        warnings.append(f"{name} states its masses in {stated}; `mass_unit` overrides that")
    scale = MassScale(units.log_shift(unit, what=f"the mass in {name}"), unit.log)

    unit_assumed = stated is None and settings.mass_unit is None
    found = {"mass": mass, "mass_unit": str(unit)}
    found |= _box_keys(settings, catalog, units, name, warnings)
    found |= _observing_keys(settings, catalog, units, name, column)
    settings = settings.model_copy(update=found)
    survey = _survey(settings, units, catalog.omega_m or omega_m, name)
    if survey:
        settings = settings.model_copy(update={"survey": survey.settings})
        warnings += survey.warnings
    columns = {"mass": column} | _other_columns(settings, table)
    _check_distinct(columns, name)
    return Plan(
        name=name,
        catalog=catalog,
        settings=settings,
        columns=columns,
        scale=scale,
        observation=survey.observation
        if survey
        else observation_of(settings, name, _scatter(settings, name)),
        survey=survey.facts if survey else None,
        unit_assumed=unit_assumed,
        warnings=tuple(warnings),
    )


def _other_columns(settings: CatalogSettings, table: Table) -> dict[str, str]:
    error = settings.mass_error
    named = {
        "counts": settings.counts,
        "multiplicity": settings.multiplicity,
        "vmax": settings.selection and settings.selection.column,
        "mass_error": isinstance(error, str) and error,
    }
    if isinstance(error, ErrorColumns):
        named |= {"mass_error.lower": error.lower, "mass_error.upper": error.upper}
    return {role: table.resolve(column) for role, column in named.items() if column}


def _check_distinct(columns: dict[str, str], name: str) -> None:
    for role, column in columns.items():
        if role != "mass" and column == columns["mass"]:
            hint = f"; for a number, write {column}.0" * (
                role == "mass_error" and column.isdecimal()
            )
            raise InputError(f"{name}: `mass` and `{role}` both name the column {column!r}{hint}")


def _scatter(settings: CatalogSettings, name: str) -> Scatter | None:
    error = settings.mass_error
    if settings.mass_error_kind and error is None:
        raise InputError(f"{name}: `mass_error_kind` needs `mass_error`")
    if not isinstance(error, float) or settings.mass_error_kind == "linear":
        return mass_errors(settings, name, (0.0, 0.0) if error else None)
    if error > LARGEST_ERROR:
        raise InputError(f"{name}: {too_uncertain(error, linear=False)}")
    return mass_errors(settings, name, (error, error) if error else None)


def _survey(
    settings: CatalogSettings, units: Units, omega_m: float | None, name: str
) -> "Survey | None":
    if (settings.survey is None) != (settings.multiplicity is None):
        raise InputError(f"{name}: a group catalogue needs both `multiplicity` and `survey`")
    if settings.survey is None:
        return None
    for key in (
        "box_size",
        "volume",
        "particle_mass",
        "selection",
        "mass_error",
        "error_distribution",
    ):
        if getattr(settings, key) is not None:
            raise InputError(
                f"{name}: `survey` gives the volume, selection and errors; remove `{key}`"
            )
    # Imported here because other catalogues need none of its machinery.
    from mrpfit.jobs.surveys import survey_of

    return survey_of(settings.survey, (settings.log_mmin, settings.log_mmax), units, omega_m)


def too_uncertain(sigma: float, *, linear: bool) -> str:
    mend = (
        "check that it is in the mass's unit"
        if linear
        else "if it is in the mass's unit, set `mass_error_kind: linear`"
    )
    return f"`mass_error` comes to {sigma:.3g} dex, and the limit is {LARGEST_ERROR:g}; {mend}"


def _observing_keys(
    settings: CatalogSettings, catalog: Catalog, units: Units, name: str, column: str
) -> dict[str, Any]:
    """The errors and selection that the file records, where the config gives none."""
    keys = {
        key: value for key, value in catalog.observing.items() if getattr(settings, key) is None
    }
    if not keys:
        return {}
    if column not in catalog.masses.values():
        raise InputError(
            f"{name} was selected on its `mass`, so a fit of {column!r} would be biased"
        )
    if catalog.per_h != units.per_h and keys.keys() - {"mass_error"}:
        system = "h" if catalog.per_h else "physical"
        raise InputError(f"{name} records its selection in other units; set `units: {system}`")
    recorded = parse_section(CatalogSettings, keys | {"path": name}, f"{name}: `observing`")
    return {key: getattr(recorded, key) for key in keys}


def _box_keys(
    settings: CatalogSettings, catalog: Catalog, units: Units, name: str, warnings: list[str]
) -> dict[str, Any]:
    """The volume, limits and particle mass: the config's where it has them, else the file's."""

    def converted(value: float | None, power: int = 1) -> float | None:
        if value is None:
            return None
        return value * units.factor_from(per_h=catalog.per_h, what=name) ** power

    keys: dict[str, Any] = {}
    box_size, volume = converted(catalog.box_size), converted(catalog.volume, 3)
    theirs = volume or (box_size and box_size**3)
    ours = settings.stated_volume
    if settings.selection and settings.selection.replaces_volume:
        keys |= {"box_size": None, "volume": None}
    elif not ours:
        keys |= {"box_size": box_size} if box_size else {"volume": volume}
    elif theirs and not math.isclose(ours, theirs, rel_tol=1e-3):
        warnings.append(f"{name} states a volume of {theirs:.6g}; the config's {ours:.6g} is used")

    particle_mass = keys["particle_mass"] = settings.particle_mass or converted(
        catalog.particle_mass
    )
    for key, outward in (("log_mmin", -1), ("log_mmax", 1)):
        ours, theirs = getattr(settings, key), getattr(catalog, key)
        if theirs is not None:
            theirs += math.log10(converted(1.0) or 1.0)
            if ours is not None and outward * (ours - theirs) > _SAME_LIMIT:
                raise InputError(
                    f"{name} holds only haloes with {key} = {theirs:.6g}, so it cannot be "
                    f"fitted with {key} = {ours:g}"
                )
        keys[key] = theirs if ours is None else ours
    selected = settings.selection or "selection" in catalog.observing
    if keys["log_mmin"] is None and particle_mass and not selected:
        keys["log_mmin"] = math.log10(DEFAULT_PARTICLES * particle_mass)
        warnings.append(
            f"{name}: no log_mmin was given, so the fit starts at {DEFAULT_PARTICLES} particles "
            f"(log M = {keys['log_mmin']:.4f})"
        )
    if keys["log_mmin"] and keys["log_mmax"] and keys["log_mmin"] >= keys["log_mmax"]:
        raise InputError(
            f"{name}: the limits are reversed: log_mmax ({keys['log_mmax']:g}) must be above "
            f"log_mmin ({keys['log_mmin']:g})"
        )
    return keys
