"""A config's catalogues, opened and checked against each other, before any pass."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from mrpfit.config.fit import CatalogSettings, FitConfig
from mrpfit.datasets.observing.small_tables import open_source
from mrpfit.datasets.reading.from_digests import plan_from_digests
from mrpfit.datasets.reading.one_pass import Tally, pieces_of
from mrpfit.datasets.reading.resolve import Plan, make_plan
from mrpfit.datasets.repeats import refuse_same_files

_SAME_REDSHIFT = 0.01


@dataclass(frozen=True)
class CatalogSource:
    """`tally` is there already if the catalogue is a saved digest."""

    plan: Plan
    tally: Tally | None = None


def open_catalogs(config: FitConfig) -> list[CatalogSource]:
    sources = [_open(settings, config) for settings in config.catalogs]
    refuse_same_files([source.plan for source in sources])
    return sources


def _open(settings: CatalogSettings, config: FitConfig) -> CatalogSource:
    name, catalog = open_source(settings.path, settings.data)
    arguments = name, catalog, settings, config.working_units, config.omega_m
    if catalog.format == "digest":
        return CatalogSource(*plan_from_digests(*arguments))
    plan = make_plan(*arguments)
    pieces_of(plan)
    return CatalogSource(plan)


def mixture_warnings(plans: Sequence[Plan]) -> list[str]:
    """One mass function cannot describe two definitions of mass, or two epochs."""
    warnings = []
    definitions = sorted({plan.facts["mass_definition"] for plan in plans} - {None})
    if len(definitions) > 1:
        warnings.append(f"the catalogues mix mass definitions ({', '.join(definitions)})")
    redshifts = sorted({plan.facts["redshift"] for plan in plans} - {None})
    if redshifts and not math.isclose(redshifts[0], redshifts[-1], abs_tol=_SAME_REDSHIFT):
        warnings.append(
            f"the catalogues mix redshifts ({', '.join(f'{z:.3g}' for z in redshifts)})"
        )
    return [f"{warning}, which no one mass function describes" for warning in warnings]
