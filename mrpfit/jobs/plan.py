"""What to read from a catalogue: the config's keys, completed from what the file says."""

import math
import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mrpfit.catalogs.arrays import ArrayTable
from mrpfit.catalogs.find import open_catalog
from mrpfit.catalogs.table import Catalog, Table
from mrpfit.config.fit import CatalogSettings
from mrpfit.engine.digest import MassScale
from mrpfit.engine.observation import Observation
from mrpfit.errors import InputError, listing
from mrpfit.jobs.observing import observation_of
from mrpfit.units import MassUnit, Units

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
    unit_assumed: bool
    warnings: tuple[str, ...]


def make_plan(settings: CatalogSettings, units: Units) -> Plan:
    if settings.path is None:
        arrays = {name: np.asarray(values) for name, values in (settings.data or {}).items()}
        name, catalog = "data", Catalog("arrays", (ArrayTable(arrays),))
    else:
        name, catalog = os.path.normpath(settings.path), open_catalog(settings.path)
    warnings: list[str] = []
    if catalog.h and units.h and not math.isclose(catalog.h, units.h, rel_tol=1e-4):
        warnings.append(f"{name} states h = {catalog.h:g}, which is used in place of {units.h:g}")
    units = replace(units, h=catalog.h or units.h)

    table = catalog.tables[0]
    mass = settings.mass or _only_mass(catalog, name)
    columns = {"mass": table.resolve(catalog.masses.get(mass.lower(), mass))}
    if settings.counts:
        columns["counts"] = table.resolve(settings.counts)
    _check_distinct(columns, name)

    stated = _stated_unit(catalog, table, columns["mass"], asked=settings.mass_unit is not None)
    unit = MassUnit.parse(settings.mass_unit or str(stated or units.mass))
    if stated and unit != stated:
        warnings.append(f"{name} states its masses in {stated}; `mass_unit` overrides that")
    scale = MassScale(units.log_shift(unit, what=f"the mass in {name}"), unit.log)

    unit_assumed = stated is None and settings.mass_unit is None
    found = {"mass": mass, "mass_unit": str(unit)}
    settings = settings.model_copy(
        update=found | _box_keys(settings, catalog, units, name, warnings)
    )
    return Plan(
        name=name,
        catalog=catalog,
        settings=settings,
        columns=columns,
        scale=scale,
        observation=observation_of(settings, name),
        unit_assumed=unit_assumed,
        warnings=tuple(warnings),
    )


def _only_mass(catalog: Catalog, name: str) -> str:
    choices = list(catalog.masses) or catalog.tables[0].names()
    named = [choice for choice in choices if choice.casefold() == "mass"]
    if len(named or choices) != 1:
        raise InputError(f"{name}: say which mass to fit, with `mass` (--mass): {listing(choices)}")
    return (named or choices)[0]


def _check_distinct(columns: dict[str, str], name: str) -> None:
    for role, column in columns.items():
        if role != "mass" and column == columns["mass"]:
            raise InputError(f"{name}: `mass` and `{role}` both name the column {column!r}")


def _stated_unit(catalog: Catalog, table: Table, column: str, *, asked: bool) -> MassUnit | None:
    if column in catalog.masses.values() and catalog.mass_unit:
        return catalog.mass_unit
    text = table.unit(column)
    try:
        return None if text is None else MassUnit.parse(text)
    except InputError:
        if asked:
            return None
        raise InputError(
            f"{table.path} gives the unit of {column!r} as {text!r}, which mrpfit cannot read; "
            "set `mass_unit`, such as '1e10 Msun/h'"
        ) from None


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
    ours = settings.volume or (settings.box_size and settings.box_size**3)
    if not ours:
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
    if keys["log_mmin"] is None and particle_mass:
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
