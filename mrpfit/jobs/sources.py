"""A config's catalogues, opened and checked against each other, before any pass."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

from mrpfit.config.fit import CatalogSettings, FitConfig
from mrpfit.errors import InputError
from mrpfit.jobs.from_digests import plan_from_digests
from mrpfit.jobs.plan import Plan, make_plan
from mrpfit.jobs.reduce import Tally, pieces_of
from mrpfit.jobs.tables import open_source

_SAME_REDSHIFT = 0.01


@dataclass(frozen=True)
class CatalogSource:
    """`tally` is there already if the catalogue is a saved digest."""

    plan: Plan
    tally: Tally | None = None


def open_catalogs(config: FitConfig) -> list[CatalogSource]:
    sources = [_open(settings, config) for settings in config.catalogs]
    _refuse_repeats([source.plan for source in sources])
    return sources


def _open(settings: CatalogSettings, config: FitConfig) -> CatalogSource:
    name, catalog = open_source(settings.path, settings.data)
    arguments = name, catalog, settings, config.working_units, config.omega_m
    if catalog.format == "digest":
        return CatalogSource(*plan_from_digests(*arguments))
    plan = make_plan(*arguments)
    pieces_of(plan)
    return CatalogSource(plan)


def _refuse_repeats(plans: Sequence[Plan]) -> None:
    """The same haloes twice would shrink the errors by √2 with nothing to show for it."""
    for (first, one), (second, other) in combinations(enumerate(plans), 2):
        limits = one.observation, other.observation
        overlap = max(each.log_mmin for each in limits) < min(each.log_mmax for each in limits)
        if overlap and _identities(one) & _identities(other):
            raise InputError(
                f"catalogs.{first} and catalogs.{second} hold the same haloes of "
                f"{other.name}; remove one, or give them limits that do not overlap"
            )


def _identities(plan: Plan) -> set[object]:
    if plan.settings.path is None:
        return set()
    if "source" in plan.facts:
        return {plan.facts["source"]}
    # A finder's rows are the same haloes by any mass; a plain file may hold several boxes.
    column = None if plan.catalog.from_finder else plan.columns["mass"]
    return {(table.path.resolve(), column) for table in plan.catalog.tables}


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
