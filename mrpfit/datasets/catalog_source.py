"""A config's catalogues, opened and checked before any pass."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from mrpfit.catalogs.find import find_snapshots
from mrpfit.catalogs.finders.catalog import Catalog
from mrpfit.config.fit import CatalogSettings, FitConfig
from mrpfit.datasets.catalog import CatalogData
from mrpfit.datasets.observing.small_tables import open_source
from mrpfit.datasets.reading.one_pass import pieces_of
from mrpfit.datasets.reading.resolve import ReadingPlan, make_plan
from mrpfit.datasets.reading.saved_digests import plan_from_digests
from mrpfit.datasets.reading.workers import Readers, tally_catalog
from mrpfit.datasets.repeats import refuse_same_files
from mrpfit.engine.digest.tally import Tally
from mrpfit.errors import InputError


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

    def read(self, readers: int | Readers | None) -> CatalogData:
        tally = self.tally or tally_catalog(self.plan, readers)
        # Imported here because a box needs none of their machinery.
        if self.plan.groups:
            from mrpfit.datasets.group_catalog import GroupCatalog

            return GroupCatalog(self.plan, tally, self.config)
        if self.plan.cone:
            from mrpfit.datasets.cone_catalog import ConeCatalog

            return ConeCatalog(self.plan, tally, self.config)
        return CatalogData(self.plan, tally, self.config)


def open_catalogs(config: FitConfig) -> list[CatalogSource]:
    """The config's catalogues, with all the checks that need no pass over the haloes."""
    sources: list[CatalogSource] = []
    listed, skipped = [], []
    for given in config.catalogs:
        snapshots = find_snapshots(given.path) if given.path else {}
        if snapshots and given.z is not None:
            raise InputError(f"{given.path} matches snapshots at several redshifts; remove `z`")
        listed += [
            given.model_copy(update={"path": path, "label": _label(given, found)})
            for path, found in snapshots.items()
            if found.tables
        ] or [given]
        skipped += [
            f"{path} holds no haloes, and is left out"
            for path, found in snapshots.items()
            if not found.tables
        ]
    for settings in listed:
        name, catalog = open_source(settings.path, settings.data)
        arguments = name, catalog, settings, config
        if catalog.format == "digest":
            plan, tally = plan_from_digests(*arguments)
        else:
            plan, tally = make_plan(*arguments), None
            pieces_of(plan)
        if skipped and not sources:
            plan = replace(plan, warnings=(*plan.warnings, *skipped))
        sources.append(CatalogSource(plan, config, tally))
    refuse_same_files([source.plan for source in sources])
    return sources


def _label(given: CatalogSettings, snapshot: Catalog) -> str:
    return ", ".join(filter(None, [given.label, f"z = {snapshot.redshift:.3g}"]))
