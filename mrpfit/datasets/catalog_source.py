"""A config's catalogues, opened and checked before any pass."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from mrpfit.config.fit import FitConfig
from mrpfit.datasets.catalog import CatalogData
from mrpfit.datasets.observing.small_tables import open_source
from mrpfit.datasets.reading.one_pass import pieces_of
from mrpfit.datasets.reading.resolve import ReadingPlan, make_plan
from mrpfit.datasets.reading.saved_digests import plan_from_digests
from mrpfit.datasets.reading.workers import Readers, tally_catalog
from mrpfit.datasets.repeats import refuse_same_files
from mrpfit.engine.digest.tally import Tally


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
    sources = []
    for settings in config.catalogs:
        name, catalog = open_source(settings.path, settings.data)
        arguments = name, catalog, settings, config.working_units, config.omega_m
        if catalog.format == "digest":
            plan, tally = plan_from_digests(*arguments)
        else:
            plan, tally = make_plan(*arguments), None
            pieces_of(plan)
        sources.append(CatalogSource(plan, config, tally))
    refuse_same_files([source.plan for source in sources])
    return sources
