"""A config's catalogues, opened and checked before any pass."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from mrpfit.catalogs.find import ONCE_PLAIN, find_snapshots
from mrpfit.catalogs.finders.catalog import Catalog
from mrpfit.config.fit import CatalogSettings, FitConfig
from mrpfit.datasets.catalogs.catalog import CatalogData
from mrpfit.datasets.catalogs.repeats import refuse_same_files
from mrpfit.datasets.reading.hosts import with_central_galaxies
from mrpfit.datasets.reading.one_pass import pieces_of
from mrpfit.datasets.reading.resolve import ReadingPlan, make_plan
from mrpfit.datasets.reading.rounded_columns import with_rounding_margins
from mrpfit.datasets.reading.saved_digests import plan_from_digests
from mrpfit.datasets.reading.workers import Readers, tally_catalog
from mrpfit.datasets.tables.small_tables import open_source
from mrpfit.engine.digest.tally import Tally
from mrpfit.errors import InputError
from mrpfit.notices import Code, Notice
from mrpfit.units import Units


@dataclass(frozen=True)
class CatalogSource:
    """`tally` is there already if the catalogue is a saved digest."""

    plan: ReadingPlan
    config: FitConfig
    tally: Tally | None = None

    @property
    def files(self) -> Sequence[Path]:
        return self.plan.catalog.files

    @property
    def has_radial_density(self) -> bool:
        return bool(self.plan.cone and not self.plan.groups)

    @property
    def has_objects(self) -> bool:
        return True

    def read(self, readers: int | Readers | None) -> CatalogData:
        tally = self.tally or tally_catalog(self.plan, readers)
        # Imported here because a box needs none of their machinery.
        if self.plan.groups:
            from mrpfit.datasets.catalogs.group_catalog import GroupCatalog

            return GroupCatalog(self.plan, tally, self.config)
        if self.plan.cone:
            from mrpfit.datasets.catalogs.cone_errors import open_cone

            return open_cone(self.plan, tally, self.config)
        return CatalogData(self.plan, tally, self.config)


def open_catalogs(config: FitConfig) -> list[CatalogSource]:
    """The config's catalogues, with all the checks that need no pass over the haloes."""
    sources: list[CatalogSource] = []
    listed, skipped = [], []
    for given in config.catalogs:
        snapshots = find_snapshots(given.path) if given.path else {}
        if snapshots and given.z is not None:
            raise InputError(f"{given.path} matches snapshots at several redshifts; remove `z`")
        if any(snapshot.shell_of_box for snapshot in snapshots.values()):
            raise InputError(
                f"{given.path} matches several shells of a light cone; list them as separate "
                "`catalogs`, each with its own `volume`"
            )
        listed += [
            given.model_copy(update={"path": path, "label": _label(given, found)})
            for path, found in snapshots.items()
            if found.tables
        ] or [given]
        skipped += [
            Notice(Code.EMPTY_SNAPSHOT, f"{path} holds no haloes, and is left out")
            for path, found in snapshots.items()
            if not found.tables
        ]
    for settings in listed:
        name, catalog = _open(settings, config.working_units)
        arguments = name, with_central_galaxies(catalog, settings), settings, config
        if catalog.format == "digest":
            plan, tally = plan_from_digests(*arguments)
        else:
            plan, tally = with_rounding_margins(make_plan(*arguments)), None
            pieces_of(plan)
        if skipped and not sources:
            plan = replace(plan, warnings=(*plan.warnings, *skipped))
        sources.append(CatalogSource(plan, config, tally))
    refuse_same_files([source.plan for source in sources])
    return sources


def _open(settings: CatalogSettings, units: Units) -> tuple[str, Catalog]:
    """A config with its own unit and volume may mean a part of a set, and not the whole box."""
    if not (settings.mass and settings.mass_unit and (volume := settings.stated_volume)):
        return open_source(settings.path, settings.data)
    try:
        name, whole = open_source(settings.path, settings.data)
    except InputError as error:
        name, part = open_source(settings.path, settings.data, plain=True)
        return name, replace(
            part,
            warnings=(
                Notice(Code.READ_AS_PLAIN_TABLE, f"{name} is read as a plain table: {error}"),
            ),
        )
    if whole.format not in ONCE_PLAIN or not whole.box_size or len(whole.tables) == 1:
        return name, whole
    side = whole.box_size / (1 if units.per_h else whole.h or units.h or 1)
    if volume > 0.9 * side**3 or settings.mass in whole.masses:
        return name, whole
    name, part = open_source(settings.path, settings.data, plain=True)
    told = Notice(
        Code.READ_AS_PLAIN_TABLE,
        f"{name} is read as a plain table, with any subhaloes, since its volume is less than the "
        f"box of its {whole.format} set",
    )
    return name, replace(part, warnings=(told,))


def _label(given: CatalogSettings, snapshot: Catalog) -> str:
    return ", ".join(filter(None, [given.label, f"z = {snapshot.redshift:.3g}"]))
