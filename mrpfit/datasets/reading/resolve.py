"""Make a catalogue's *plan*: its settings, completed from its files, before the pass over it.

What the config gives comes first, and the files supply the rest. Only their headers and a sample
of their rows are read here. Throughout, `name` is what messages call the catalogue, and a step that
takes `warnings` appends its own to that list.

The *working units* are Msun/h and Mpc/h, or Msun and Mpc under `units: physical`. `mass` describes
the mass that is fitted. Its `key` is what the config calls it, its `column` is where the file holds
it, and its `scale` turns the column's values into log10 masses in the working unit. Its
`definition` is one such as "m200c". That is `UNDEFINED_MASS` for a finder's mass whose files do not
say how it is defined, and None for a column that is not among the catalogue's own `masses`.
"""

from dataclasses import dataclass, replace

from mrpfit.catalogs.chunks import refuse_copies
from mrpfit.catalogs.finders.catalog import UNDEFINED_MASS, Catalog
from mrpfit.catalogs.tables.converted import ConvertedTable
from mrpfit.config.catalogs import CatalogSettings
from mrpfit.config.fit import FitConfig
from mrpfit.config.load import parse_section
from mrpfit.datasets.observation.cones import check_cone_keys
from mrpfit.datasets.observation.info import CatalogInfo
from mrpfit.datasets.observation.observation import catalog_observation, unused_volume
from mrpfit.datasets.observation.systematics import Variance, geometry_warnings
from mrpfit.datasets.reading.column_units import with_stated_error_kind, with_stated_units
from mrpfit.datasets.reading.columns import FittedMass, columns_by_role, find_mass
from mrpfit.datasets.reading.hosts import host_warnings
from mrpfit.datasets.reading.limits import (
    limits_within,
    volume_keys,
    with_complete_masses,
    within_steps,
)
from mrpfit.datasets.reading.mixed_units import in_one_unit
from mrpfit.datasets.reading.plan import ReadingPlan
from mrpfit.datasets.reading.plan_parts import (
    catalog_variance,
    needs_h,
    omega_m_of,
    redshift_of,
    with_model_breaks,
)
from mrpfit.datasets.reading.stated_sizes import StatedSizes
from mrpfit.datasets.reading.unused_keys import unused_catalog_keys
from mrpfit.datasets.tables.where import conditions_of
from mrpfit.errors import InputError
from mrpfit.notices import Code, Notice
from mrpfit.units import MassUnit, Units, other_h_warnings

# Pairs of keys of which a catalogue may have only one.
_ALTERNATIVE_KEYS = (("distance", "redshift"), ("distance_range", "z_range"))


@dataclass(frozen=True)
class _Inputs:
    """What the config and the files say of one catalogue, before either completes the other.

    Attributes
    ----------
    catalog : Catalog
        The files, with the h that is to be used and the mark of hosts that goes with `mass`.
    given : CatalogSettings
        The catalogue's keys, as the config has them.
    units : Units
        The working units, with the files' h, or else the config's.
    sizes : StatedSizes
        The box, particle mass and limits that the files state, in those units.
    """

    name: str
    catalog: Catalog
    given: CatalogSettings
    config: FitConfig
    units: Units
    mass: FittedMass
    sizes: StatedSizes


def make_plan(name: str, opened: Catalog, given: CatalogSettings, config: FitConfig) -> ReadingPlan:
    """Return the plan of a catalogue, from its `opened` files and the keys `given` in the config.

    Every fault that can be found without a pass over the rows is refused here.
    """
    warnings = [*opened.warnings, *unused_volume(given, name)]
    warnings += _unanswered_caveats(name, opened, given, config.h)

    # What the files state.
    inputs = _gather_inputs(name, opened, given, config, warnings)
    catalog = inputs.catalog
    units = inputs.units
    mass = inputs.mass
    info = _catalog_info(inputs, warnings)

    # The settings, completed from that in three steps.
    with_selection = _with_recorded_keys(inputs)
    check_cone_keys(with_selection, name)
    with_sizes = _with_file_values(with_selection, inputs, info, warnings)
    with_limits = _with_fitted_limits(with_sizes, inputs, info, warnings)

    # The columns to read, and their units.
    warnings += host_warnings(with_limits, catalog, mass.column, name)
    columns = columns_by_role(name, catalog, with_limits, mass.column)
    settings = with_stated_error_kind(name, catalog, with_limits, columns, warnings)
    converted = _in_common_units(inputs, settings, columns, warnings)
    # Files that give the haloes' positions were compared by those when they were opened.
    if not converted.positions:
        refuse_copies(converted, [mass.column])

    # How the haloes were observed.
    observed = catalog_observation(settings, name, units, info.omega_m, mock=bool(catalog.mock))
    recorded = {"particle_mass": catalog.particle_mass, **catalog.observing}
    warnings += unused_catalog_keys(name, given, recorded, settings, config)
    variance = catalog_variance(observed, info, units)
    warnings += _clustering_warnings(name, catalog, settings, variance)

    return ReadingPlan(
        name=name,
        catalog=converted,
        settings=observed.settings,
        columns=columns,
        scale=mass.scale,
        observation=with_model_breaks(observed.observation, config),
        info=replace(info, survey=observed.survey),
        variance=variance,
        unit_assumed=not (mass.file_states_unit or with_selection.mass_unit),
        warnings=(*warnings, *observed.warnings),
        h=_h_used(converted, observed.settings, mass.unit, units),
        cone=observed.cone,
        groups=observed.groups,
        where=conditions_of(settings.where, catalog.tables[0]),
    )


def _unanswered_caveats(
    name: str, catalog: Catalog, given: CatalogSettings, config_h: float | None
) -> list[Notice]:
    """Return the reader's warnings of what it assumed, except where the config gives that key."""
    answers = {
        "h": config_h,
        "volume": given.stated_volume,
        "mass": given.mass,
        "mass_unit": given.mass_unit,
    }
    return [caveat.about(name) for key, caveat in catalog.caveats.items() if not answers[key]]


def _gather_inputs(
    name: str, opened: Catalog, given: CatalogSettings, config: FitConfig, warnings: list[Notice]
) -> _Inputs:
    """Return the inputs, once h is settled and the mass that is to be fitted has been found."""
    file_h = _file_h(opened, config.h)
    warnings += other_h_warnings(name, file_h, config.working_units)
    units = Units(config.units, file_h or config.h)
    mass = find_mass(name, opened, given, units)
    catalog = replace(opened, h=file_h, hosts=opened.hosts_of(mass.column))
    return _Inputs(name, catalog, given, config, units, mass, _stated_sizes(name, catalog, units))


def _file_h(catalog: Catalog, config_h: float | None) -> float | None:
    """Return the file's h, unless its reader only assumed that and the config gives one."""
    if "h" in catalog.caveats and config_h:
        return None
    return catalog.h


def _stated_sizes(name: str, catalog: Catalog, units: Units) -> StatedSizes:
    """Return the box, particle mass and limits that the files state, in the working units."""
    # A plain table defines no masses, and states nothing that h would have to convert.
    h_factor = units.factor_from(per_h=catalog.per_h, what=name) if catalog.masses else 1.0
    return StatedSizes.of(catalog, h_factor)


def _catalog_info(inputs: _Inputs, warnings: list[Notice]) -> CatalogInfo:
    """Return what the summary says of the catalogue's origin, so far without any survey."""
    catalog = inputs.catalog
    given = inputs.given
    mass = inputs.mass
    is_defined = catalog.from_finder and mass.definition != UNDEFINED_MASS
    return CatalogInfo(
        format=catalog.format,
        n_files=len(catalog.tables),
        mass_definition=mass.definition if is_defined else None,
        particle_mass=given.particle_mass or inputs.sizes.particle_mass,
        redshift=redshift_of(inputs.name, given.z, catalog.redshift, warnings),
        h=catalog.h,
        omega_m=omega_m_of(inputs.name, inputs.config.omega_m, catalog.omega_m, warnings),
        mock=catalog.mock,
    )


def _with_recorded_keys(inputs: _Inputs) -> CatalogSettings:
    """Return the settings with the errors and selection that the file records, where they lack any.

    mrpfit's own catalogues record these as config keys, in `Catalog.observing`.
    """
    name = inputs.name
    catalog = inputs.catalog
    given = inputs.given
    mass = inputs.mass
    lacking = [key for key in catalog.observing if getattr(given, key, None) is None]
    # The config's choice between two keys stands.
    for pair in _ALTERNATIVE_KEYS:
        if any(getattr(given, key) for key in pair):
            lacking = [key for key in lacking if key not in pair]
    if not lacking:
        return given

    # A column with no definition is not the file's `mass`, to which the recorded keys apply.
    if mass.definition is None:
        raise InputError(
            f"{name} was selected on its `mass`, so a fit of {mass.column!r} would be biased"
        )
    if catalog.per_h != inputs.units.per_h and lacking != ["mass_error"]:
        system = "h" if catalog.per_h else "physical"
        raise InputError(f"{name} records its selection in other units; set `units: {system}`")
    recorded = parse_section(
        CatalogSettings, {**catalog.observing, "path": name}, f"{name}: `observing`"
    )
    return given.model_copy(update={key: getattr(recorded, key) for key in lacking})


def _with_file_values(
    settings: CatalogSettings, inputs: _Inputs, info: CatalogInfo, warnings: list[Notice]
) -> CatalogSettings:
    """Return the settings with the mass, its unit, the volume, the limits and the particle mass."""
    mass = inputs.mass
    sizes = inputs.sizes
    # In the settings, a particle mass says that the fitted masses are whole numbers of particles.
    is_whole = mass.column in inputs.catalog.whole_particle_columns
    keys = {
        "mass": mass.key,
        "mass_unit": str(mass.unit),
        **volume_keys(inputs.name, settings, sizes, warnings),
        **limits_within(inputs.name, settings, sizes.log_mmin, sizes.log_mmax),
        "particle_mass": info.particle_mass if is_whole else settings.particle_mass,
    }
    return settings.model_copy(update=keys)


def _with_fitted_limits(
    settings: CatalogSettings, inputs: _Inputs, info: CatalogInfo, warnings: list[Notice]
) -> CatalogSettings:
    """Return the settings with the limits of the fit, which lie within any stepwise edges.

    If there is no `log_mmin` and no selection, the fit starts where haloes have enough particles
    for the finder, or else above the masses that it leaves blank, if either is known.
    """
    edges = inputs.config.model.edges
    if info.particle_mass and edges and settings.log_mmin is None:
        # The first edge says where to start, so no number of particles need be assumed.
        settings = settings.model_copy(update={"log_mmin": edges[0]})
    complete = with_complete_masses(
        inputs.name, inputs.catalog, settings, inputs.mass, info.particle_mass, warnings
    )
    return within_steps(inputs.name, complete, edges)


def _in_common_units(
    inputs: _Inputs, settings: CatalogSettings, columns: dict[str, str], warnings: list[Notice]
) -> Catalog:
    """Return the catalogue with every file's columns converted as they are read.

    Masses and linear errors are then in `settings.mass_unit`, and distances and Vmax in the working
    units.
    """
    name = inputs.name
    units = inputs.units
    converted = with_stated_units(name, inputs.catalog, settings, columns, units)
    config_gives_unit = inputs.given.mass_unit is not None
    return in_one_unit(name, converted, settings, columns, units, warnings, asked=config_gives_unit)


def _clustering_warnings(
    name: str, catalog: Catalog, settings: CatalogSettings, variance: Variance | None
) -> list[Notice]:
    """Return warnings where cosmic variance or a jackknife would overstate the errors."""
    warnings = []
    if variance and catalog.from_finder:
        message = f"{name}: a whole periodic box lacks most of this cosmic variance"
        warnings.append(Notice(Code.PERIODIC_BOX, message))
    warnings += geometry_warnings(name, variance, settings)
    if settings.jackknife and catalog.from_finder:
        message = (
            f"{name} is a whole periodic box, whose errors the jackknife overstates by up to "
            "about 3 times, since it lets the mean density vary; quote the likelihood's own errors"
        )
        warnings.append(Notice(Code.PERIODIC_BOX, message))
    return warnings


def _h_used(
    catalog: Catalog, settings: CatalogSettings, mass_unit: MassUnit, units: Units
) -> float | None:
    """Return the h to record: the file's, or else the config's if it may have changed a number."""
    if catalog.h:
        return catalog.h
    converts_masses = mass_unit.per_h != units.per_h or mass_unit.per_h_squared
    converts_columns = any(isinstance(table, ConvertedTable) for table in catalog.tables)
    if converts_masses or converts_columns or needs_h(settings, units):
        return units.h
    return None
