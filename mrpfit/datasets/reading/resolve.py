"""What to read from a catalogue: the config's keys, completed from what the file says."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from mrpfit.catalogs.chunks import refuse_copies
from mrpfit.catalogs.finders.catalog import Catalog
from mrpfit.catalogs.tables.converted import ConvertedTable
from mrpfit.catalogs.tables.table import Table
from mrpfit.config.fit import CatalogSettings, FitConfig
from mrpfit.config.load import parse_section
from mrpfit.config.observing import ErrorColumns
from mrpfit.config.unused import is_from_theory, restates
from mrpfit.datasets.observation.cones import check_cone_keys
from mrpfit.datasets.observation.info import CatalogInfo
from mrpfit.datasets.observation.observation import Observed, catalog_observation, unused_volume
from mrpfit.datasets.observation.systematics import Variance, geometry_warnings, variance_of
from mrpfit.datasets.reading.column_units import with_stated_units
from mrpfit.datasets.reading.hosts import host_mark, host_warnings
from mrpfit.datasets.reading.limits import (
    resolved_limit,
    unmasked_limit,
    volume_and_limits,
    within_steps,
)
from mrpfit.datasets.reading.mixed_units import in_one_unit
from mrpfit.datasets.reading.unused_keys import unused_catalog_keys
from mrpfit.datasets.tables.small_tables import only_mass, stated_unit
from mrpfit.datasets.tables.where import Condition, conditions_of
from mrpfit.engine.digest.mass_digest import MassScale
from mrpfit.engine.models.model import SAME_REDSHIFT
from mrpfit.engine.observation.cone import Cone
from mrpfit.engine.observation.observation import Observation
from mrpfit.errors import InputError, listing
from mrpfit.notices import Code, Notice
from mrpfit.pipes import PipedPath
from mrpfit.units import MassUnit, Units, other_h_warnings

if TYPE_CHECKING:
    from mrpfit.engine.observation.richness import GroupSurvey

# Finders keep groups from about 20 or 32 particles, and that cut scatters into every other mass.
_COMPLETE_FOF, _COMPLETE_PARTICLES = 20, 50
_DEFINITIONS = ("fof", "m200c", "m200m", "m500c", "vir")


@dataclass(frozen=True)
class ReadingPlan:
    """How one catalogue is read, and how its haloes were observed.

    `settings` is complete and in the working units, and `columns` maps each role to a column.
    `h` is the file's own, or the config's if that was needed. `digested_from` marks the sources
    of saved digests. A mass up to `rounding_margin` dex below a cone's limit is still fitted.
    `distance_step` is the step to which a cone's column of distance or redshift is rounded, and
    an object may be up to `distance_margin` nearer than that column says.
    """

    name: str
    catalog: Catalog
    settings: CatalogSettings
    columns: dict[str, str]
    scale: MassScale
    observation: Observation
    info: CatalogInfo
    variance: Variance | None = None
    unit_assumed: bool = False
    warnings: tuple[Notice, ...] = ()
    h: float | None = None
    digested_from: tuple[str, ...] = ()
    cone: Cone | None = None
    groups: "GroupSurvey | None" = None
    where: tuple[Condition, ...] = ()
    rounding_margin: float = 0.0
    distance_step: float = 0.0
    distance_margin: float = 0.0

    @property
    def read_columns(self) -> list[str]:
        return list(dict.fromkeys([*self.columns.values(), *(each.column for each in self.where)]))

    @property
    def piped(self) -> bool:
        return isinstance(self.settings.path, PipedPath)


def make_plan(
    name: str, catalog: Catalog, settings: CatalogSettings, config: FitConfig
) -> ReadingPlan:
    units, given = config.working_units, settings
    warnings = [*catalog.warnings, *unused_volume(settings, name)]
    answered = {
        "h": units.h,
        "volume": settings.stated_volume,
        "mass": settings.mass,
        "mass_unit": settings.mass_unit,
    }
    warnings += [caveat.about(name) for key, caveat in catalog.caveats.items() if not answered[key]]
    if "h" in catalog.caveats and units.h:
        catalog = replace(catalog, h=None)
    warnings += other_h_warnings(name, catalog.h, units)
    units = replace(units, h=catalog.h or units.h)

    table, mass = catalog.tables[0], settings.mass or only_mass(catalog, name)
    column = _mass_column(catalog, mass, name)
    unit_asked = settings.mass_unit is not None
    stated = stated_unit(catalog, table, column, asked=unit_asked)
    if catalog.from_finder and not (stated or settings.mass_unit):
        raise InputError(f"{name} does not state its units; set `mass_unit`, such as '1e10 Msun/h'")
    unit = MassUnit.parse(settings.mass_unit or str(stated or units.mass))
    scale = MassScale(units.log_shift(unit, what=f"the mass in {name}"), unit.log)

    definition = next((key for key, each in catalog.masses.items() if each == column), None)
    factor = units.factor_from(per_h=catalog.per_h, what=name) if catalog.masses else 1.0
    particle_mass = settings.particle_mass or (
        catalog.particle_mass and catalog.particle_mass * factor
    )
    info = CatalogInfo(
        catalog.format,
        len(catalog.tables),
        definition if catalog.from_finder and definition != "halo" else None,
        particle_mass,
        redshift_of(name, settings, catalog.redshift, warnings),
        catalog.h,
        omega_m_of(name, config.omega_m, catalog.omega_m, warnings),
        catalog.mock,
    )
    found: dict[str, Any] = {"mass": mass, "mass_unit": str(unit)}
    settings = settings.model_copy(update=_observing_keys(settings, catalog, units, name, column))
    check_cone_keys(settings, name)
    found |= volume_and_limits(settings, catalog, factor, name, warnings)
    found["particle_mass"] = (
        particle_mass if column in catalog.whole_masses else settings.particle_mass
    )
    unit_assumed, settings = not (stated or settings.mass_unit), settings.model_copy(update=found)
    if not particle_mass and column in catalog.complete_above and not settings.selection:
        settings = unmasked_limit(
            settings, float(scale.log_mass(catalog.complete_above[column])), name, warnings
        )
    if particle_mass and config.model.edges and settings.log_mmin is None:
        settings = settings.model_copy(update={"log_mmin": config.model.edges[0]})
    if particle_mass and not settings.selection:
        usual = _COMPLETE_FOF if definition == "fof" else _COMPLETE_PARTICLES
        least = catalog.least_particles.get(column, usual) if catalog.from_finder else 0
        settings = resolved_limit(
            settings, particle_mass, least, catalog.usual_particles, name, warnings
        )

    settings = within_steps(settings, config.model.edges, name)
    catalog = replace(catalog, hosts=host_mark(catalog, column))
    warnings += host_warnings(settings, catalog, column, name)
    columns = {"mass": column} | _other_columns(settings, table)
    if catalog.hosts and not settings.subhalos:
        columns["host"] = catalog.hosts[0]
    columns |= _regions(settings, catalog, name)
    _check_columns(columns, name)
    catalog, settings, unit_warnings = with_stated_units(name, catalog, settings, columns, units)
    warnings += unit_warnings
    catalog, unit_warnings = in_one_unit(name, catalog, settings, columns, units, asked=unit_asked)
    warnings += unit_warnings
    if not catalog.positions:
        refuse_copies(catalog, [column])
    observed = catalog_observation(settings, name, units, info.omega_m, mock=bool(catalog.mock))
    recorded = {"particle_mass": catalog.particle_mass, **catalog.observing}
    warnings += unused_catalog_keys(name, given, recorded, settings, config)
    info = replace(info, survey=observed.survey)
    variance = catalog_variance(observed, info, units)
    if variance and catalog.from_finder:
        warnings.append(
            Notice(
                Code.PERIODIC_BOX,
                f"{name}: a whole periodic box lacks most of this cosmic variance",
            )
        )
    warnings += geometry_warnings(name, variance, settings)
    if settings.jackknife and catalog.from_finder:
        warnings.append(
            Notice(
                Code.PERIODIC_BOX,
                f"{name} is a whole periodic box, whose errors the jackknife overstates by up to "
                "about 3 times, since it lets the mean density vary; quote the likelihood's own "
                "errors",
            )
        )
    converted = (
        unit.per_h != units.per_h
        or unit.twice
        or any(isinstance(each, ConvertedTable) for each in catalog.tables)
    )
    return ReadingPlan(
        name,
        catalog,
        observed.settings,
        columns,
        scale,
        replace(observed.observation, model_breaks=tuple(config.model.edges or ())),
        info,
        variance,
        unit_assumed,
        (*warnings, *observed.warnings),
        h=catalog.h or (units.h if converted or needs_h(observed.settings, units) else None),
        cone=observed.cone,
        groups=observed.groups,
        where=conditions_of(settings.where, table),
    )


def redshift_of(
    name: str, settings: CatalogSettings, stated: float | None, warnings: list[Notice]
) -> float | None:
    if settings.z is None:
        return stated
    if stated is not None and abs(stated - settings.z) > SAME_REDSHIFT:
        warnings.append(
            Notice(
                Code.FILE_OVERRIDDEN,
                f"{name} states z = {stated:.4g}; the config's {settings.z:g} is used",
            )
        )
    return settings.z


def omega_m_of(
    name: str, asked: float | None, stated: float | None, warnings: list[Notice]
) -> float | None:
    """Return the config's matter density if it gives one, and otherwise the file's."""
    if asked and stated and not restates(asked, [stated]):
        warnings.append(
            Notice(
                Code.FILE_OVERRIDDEN,
                f"{name} states omega_m = {stated:.4g}; the config's {asked:g} is used",
            )
        )
        return asked
    return stated or asked


def needs_h(settings: CatalogSettings, units: Units) -> bool:
    """Return whether h enters even when no mass is converted."""
    survey = settings.survey
    if is_from_theory(settings.cosmic_variance) or (survey and survey.uses_relation):
        return True
    # Redshifts give distances in Mpc/h.
    return not units.per_h and bool(survey or settings.redshift)


def catalog_variance(observed: Observed, info: CatalogInfo, units: Units) -> Variance | None:
    z = observed.survey.z if observed.survey else info.redshift
    given, volume = observed.settings.cosmic_variance, observed.observation.volume
    return variance_of(given, volume, units, z, info.omega_m, observed.shape or observed.cone)


def _regions(settings: CatalogSettings, catalog: Catalog, name: str) -> dict[str, str]:
    if not settings.jackknife:
        if settings.positions:
            raise InputError(f"{name}: `positions` serve only `jackknife`")
        return {}
    columns = settings.positions or (catalog.positions and catalog.positions[0])
    if not columns or not settings.box_size:
        raise InputError(f"{name}: `jackknife` needs `box_size`, and `positions: [x, y, z]`")
    return {
        axis: catalog.tables[0].resolve(column) for axis, column in zip("xyz", columns, strict=True)
    }


def _mass_column(catalog: Catalog, mass: str, name: str) -> str:
    try:
        return catalog.tables[0].resolve(
            {**catalog.other_masses, **catalog.masses}.get(mass.lower(), mass)
        )
    except InputError:
        if catalog.from_finder and (mass.lower() in _DEFINITIONS or "/" not in mass):
            raise InputError(
                f"{name} has no mass {mass!r}; it has {listing(catalog.masses)}, or name a column"
            ) from None
        raise


def _other_columns(settings: CatalogSettings, table: Table) -> dict[str, str]:
    error = settings.mass_error
    named = {
        "counts": settings.counts,
        "multiplicity": settings.multiplicity,
        "distance": settings.distance or settings.redshift,
        "vmax": settings.selection and settings.selection.column,
        "mass_error": isinstance(error, str) and error,
    }
    if isinstance(error, ErrorColumns):
        named |= {"mass_error.lower": error.lower, "mass_error.upper": error.upper}
    return {role: table.resolve(column) for role, column in named.items() if column}


def _check_columns(columns: dict[str, str], name: str) -> None:
    for role, column in columns.items():
        if role != "mass" and column == columns["mass"]:
            hint = "; digits alone are a position, and 1.0 a number" if role == "mass_error" else ""
            raise InputError(f"{name}: `mass` and `{role}` both name the column {column!r}{hint}")


def _observing_keys(
    settings: CatalogSettings, catalog: Catalog, units: Units, name: str, column: str
) -> dict[str, Any]:
    """The errors and selection that the file records, where the config gives none."""
    keys = {
        key: value for key, value in catalog.observing.items() if getattr(settings, key) is None
    }
    # The config's choice between two keys stands.
    for pair in (("distance", "redshift"), ("distance_range", "z_range")):
        if any(getattr(settings, key) for key in pair):
            keys = {key: value for key, value in keys.items() if key not in pair}
    if not keys:
        return {}
    if column not in catalog.masses.values():
        raise InputError(
            f"{name} was selected on its `mass`, so a fit of {column!r} would be biased"
        )
    if catalog.per_h != units.per_h and keys.keys() - {"mass_error"}:
        system = "h" if catalog.per_h else "physical"
        raise InputError(f"{name} records its selection in other units; set `units: {system}`")
    recorded = parse_section(
        CatalogSettings, {**catalog.observing, "path": name}, f"{name}: `observing`"
    )
    return {key: getattr(recorded, key) for key in keys}
