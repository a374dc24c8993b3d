"""A config's catalogues, opened and checked before any pass over their rows.

Opening a catalogue gives its *plan*: its settings, completed from its file. Reading it makes the
one pass, and gives the kind of data set that the plan calls for. The pass leaves a *tally*: a count
of the rows, and *digests*, which hold the haloes as moments in fine cells.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from mrpfit.catalogs.find import ONCE_PLAIN, find_snapshots
from mrpfit.catalogs.finders.catalog import Catalog
from mrpfit.config.catalogs import CatalogSettings
from mrpfit.config.fit import FitConfig
from mrpfit.datasets.catalogs.catalog import CatalogData
from mrpfit.datasets.catalogs.prepared import CatalogInputs
from mrpfit.datasets.catalogs.repeats import refuse_same_files
from mrpfit.datasets.reading.hosts import with_central_galaxies
from mrpfit.datasets.reading.one_pass import pieces_of
from mrpfit.datasets.reading.plan import ReadingPlan
from mrpfit.datasets.reading.resolve import make_plan
from mrpfit.datasets.reading.rounded_columns import with_rounding_margins
from mrpfit.datasets.reading.saved_digests import plan_from_digests
from mrpfit.datasets.reading.workers import Readers, tally_catalog
from mrpfit.datasets.tables.opening import open_source
from mrpfit.engine.digest.tally import Tally
from mrpfit.errors import InputError
from mrpfit.notices import Code, Notice
from mrpfit.units import Units

# A stated volume that is above this share of a simulation's box means the whole box.
_WHOLE_BOX_SHARE = 0.9


@dataclass(frozen=True)
class CatalogSource:
    """One catalogue that has been opened, as a `Source`.

    Attributes
    ----------
    plan : ReadingPlan
    config : FitConfig
        The whole fit's.
    tally : Tally or None
        It is there already if the catalogue is a saved digest, which needs no pass.
    """

    plan: ReadingPlan
    config: FitConfig
    tally: Tally | None = None

    @property
    def files(self) -> Sequence[Path]:
        return self.plan.catalog.files

    @property
    def has_radial_density(self) -> bool:
        """Whether its fit draws the density against distance, as for a cone not of groups."""
        return bool(self.plan.cone and not self.plan.groups)

    @property
    def has_objects(self) -> bool:
        """Whether it lists objects, whose de-biased masses can be written. A catalogue does."""
        return True

    def read(self, readers: int | Readers | None) -> CatalogData:
        """Make the pass over the catalogue, and return it as groups, a light cone or a box.

        `readers` is what makes the pass, or a number of processes to make it. None takes as many as
        the scheduler allots.
        """
        tally = self.tally or tally_catalog(self.plan, readers)
        inputs = CatalogInputs(self.plan, tally, self.config)
        # Imported here because a box needs none of their machinery.
        if self.plan.groups:
            from mrpfit.datasets.catalogs.group_catalog import GroupCatalog

            return GroupCatalog.of(inputs)
        if self.plan.cone:
            from mrpfit.datasets.catalogs.cone_errors import open_cone

            return open_cone(inputs)
        return CatalogData.of(inputs)


def open_catalogs(config: FitConfig) -> list[CatalogSource]:
    """Return the config's catalogues, after all the checks that need no pass over the haloes.

    A path that matches several snapshots gives one catalogue for each.
    """
    catalog_settings: list[CatalogSettings] = []
    snapshot_warnings: list[Notice] = []
    for given in config.catalogs:
        snapshots = _snapshots_of(given)
        catalog_settings += _settings_by_snapshot(given, snapshots)
        snapshot_warnings += _empty_snapshot_warnings(snapshots)

    sources = [_open_catalog(settings, config) for settings in catalog_settings]
    if snapshot_warnings:
        # A snapshot that is left out has no data set to carry its warning, so the first one does.
        first = sources[0]
        plan = replace(first.plan, warnings=(*first.plan.warnings, *snapshot_warnings))
        sources[0] = replace(first, plan=plan)
    refuse_same_files([source.plan for source in sources])
    return sources


def _snapshots_of(given: CatalogSettings) -> dict[Path, Catalog]:
    """Return the snapshots that a path matches, by one file of each; none unless it has several."""
    snapshots = find_snapshots(given.path) if given.path else {}
    if snapshots and given.z is not None:
        raise InputError(f"{given.path} matches snapshots at several redshifts; remove `z`")
    if any(snapshot.shell_of_box for snapshot in snapshots.values()):
        raise InputError(
            f"{given.path} matches several shells of a light cone; list them as separate "
            "`catalogs`, each with its own `volume`"
        )
    return snapshots


def _settings_by_snapshot(
    given: CatalogSettings, snapshots: dict[Path, Catalog]
) -> list[CatalogSettings]:
    """Return the settings for each snapshot that holds haloes, or as given if there is none."""
    by_snapshot = [
        given.model_copy(update={"path": path, "label": _snapshot_label(given, snapshot)})
        for path, snapshot in snapshots.items()
        if snapshot.tables
    ]
    return by_snapshot or [given]


def _snapshot_label(given: CatalogSettings, snapshot: Catalog) -> str:
    if given.label:
        return f"{given.label}, z = {snapshot.redshift:.3g}"
    return f"z = {snapshot.redshift:.3g}"


def _empty_snapshot_warnings(snapshots: dict[Path, Catalog]) -> list[Notice]:
    """Return a warning for each snapshot that holds no haloes."""
    return [
        Notice(Code.EMPTY_SNAPSHOT, f"{path} holds no haloes, and is left out")
        for path, snapshot in snapshots.items()
        if not snapshot.tables
    ]


def _open_catalog(settings: CatalogSettings, config: FitConfig) -> CatalogSource:
    """Return one catalogue with its plan, and with its tally if it is a saved digest."""
    name, opened = _open_files(settings, config.working_units)
    catalog = with_central_galaxies(opened, settings)
    if opened.is_digest:
        plan, tally = plan_from_digests(name, catalog, settings, config)
        return CatalogSource(plan, config, tally)
    plan = with_rounding_margins(make_plan(name, catalog, settings, config))
    # Laying out the pass raises any error in the files' columns now.
    pieces_of(plan)
    return CatalogSource(plan, config)


def _open_files(settings: CatalogSettings, units: Units) -> tuple[str, Catalog]:
    """Return a catalogue's name for messages, and its files.

    One file of a finder's set usually stands for the whole box. But a config with its own mass,
    unit and volume may mean just the files that it names. Some formats are then read as plain
    tables, as release 0.1.0 read them.
    """
    volume = settings.stated_volume
    if not (settings.mass and settings.mass_unit and volume):
        return open_source(settings.path, settings.data)

    try:
        name, whole_set = open_source(settings.path, settings.data)
    except InputError as error:
        name, part = open_source(settings.path, settings.data, plain=True)
        warning = Notice(Code.READ_AS_PLAIN_TABLE, f"{name} is read as a plain table: {error}")
        return name, replace(part, warnings=(warning,))
    if _means_whole_set(whole_set, settings.mass, volume, units):
        return name, whole_set

    name, part = open_source(settings.path, settings.data, plain=True)
    warning = Notice(
        Code.READ_AS_PLAIN_TABLE,
        f"{name} is read as a plain table, with any subhaloes, since its volume is less than the "
        f"box of its {whole_set.format} set",
    )
    return name, replace(part, warnings=(warning,))


def _means_whole_set(whole_set: Catalog, mass: str, volume: float, units: Units) -> bool:
    """Return whether a config with this `mass` and `volume` means all the files of a set.

    It does, unless all of these hold. The set has several files, a known box, and a format that
    release 0.1.0 read as plain tables (`ONCE_PLAIN`). The volume is at most 90% of that box. And
    `mass` names a column, and not a mass definition such as "m200c".

    `volume` is in the working `units`.
    """
    if whole_set.format not in ONCE_PLAIN or not whole_set.box_size or len(whole_set.tables) == 1:
        return True
    units_with_h = replace(units, h=whole_set.h or units.h or 1)
    side = whole_set.box_size * units_with_h.factor_from(per_h=whole_set.per_h, what="the box")
    return volume > _WHOLE_BOX_SHARE * side**3 or mass in whole_set.masses
