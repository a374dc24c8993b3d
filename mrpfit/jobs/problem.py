"""A fit config as a posterior over its data: the part that `fit` and `sample` share."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mrpfit.config.fit import FitConfig
from mrpfit.engine.arrays import Floats
from mrpfit.engine.forms import MRP_FORM
from mrpfit.engine.guide import Guide
from mrpfit.engine.posterior import Component, Posterior
from mrpfit.errors import InputError
from mrpfit.jobs.catalog_data import CatalogData
from mrpfit.jobs.comparison import Comparison, goodness_of_fit
from mrpfit.jobs.plan import Plan, make_plan
from mrpfit.jobs.priors import describe_priors, priors_of
from mrpfit.jobs.reduce import pieces_of, reduce_catalog
from mrpfit.outputs.folder import check_folder


@dataclass(frozen=True)
class Problem:
    """`config` is resolved: it holds all that was taken from files or defaults."""

    config: FitConfig
    catalogs: tuple[CatalogData, ...]
    posterior: Posterior
    warnings: tuple[str, ...]

    @cached_property
    def guide(self) -> Guide:
        return Guide.joined([data.guide() for data in self.catalogs])

    def compare(self, theta: Floats) -> list[Comparison]:
        def seen_by(component: Component) -> Any:
            return lambda at: self.posterior.log_density(theta[None], component, at)[0]

        with np.errstate(over="ignore", invalid="ignore"):
            return [
                data.compare(seen_by(component))
                for data, component in zip(self.catalogs, self.posterior.components, strict=True)
            ]

    def describe(self, comparisons: Sequence[Comparison]) -> tuple[dict[str, Any], list[str]]:
        """The summary's entries on the model and data, and any warning on how well they agree."""
        quality, warnings = goodness_of_fit(comparisons, int(self.posterior.free.sum()))
        return {
            "goodness_of_fit": quality,
            "model": {"form": self.posterior.form.name, "priors": describe_priors(self.posterior)},
            "catalogs": [comparison.entry for comparison in comparisons],
        }, warnings

    @property
    def n_halos(self) -> int:
        return sum(data.tally.digest.n_halos for data in self.catalogs)


def check_problem(config: FitConfig) -> list[Plan]:
    """All the checks that need no pass over the haloes."""
    priors_of(config.model, MRP_FORM)
    plans = [make_plan(settings, config.working_units) for settings in config.catalogs]
    for plan in plans:
        pieces_of(plan)
    _refuse_repeats(plans)
    check_folder(config.output)
    return plans


def make_problem(config: FitConfig) -> Problem:
    catalogs = tuple(CatalogData.of(plan, reduce_catalog(plan)) for plan in check_problem(config))
    posterior = Posterior(
        MRP_FORM,
        priors_of(config.model, MRP_FORM),
        tuple(Component(data.term) for data in catalogs),
    )
    resolved = config.model_copy(update={"catalogs": [data.plan.settings for data in catalogs]})
    warnings = tuple(warning for data in catalogs for warning in data.warnings)
    return Problem(resolved, catalogs, posterior, warnings)


def _refuse_repeats(plans: Sequence[Plan]) -> None:
    """The same haloes twice would shrink the errors by √2 with nothing to show for it."""
    for index, plan in enumerate(plans):
        for earlier_index, earlier in enumerate(plans[:index]):
            if plan.settings.path is None or earlier.settings.path is None:
                continue
            files = [
                {table.path.resolve() for table in each.catalog.tables} for each in (plan, earlier)
            ]
            limits = plan.observation, earlier.observation
            overlap = max(each.log_mmin for each in limits) < min(each.log_mmax for each in limits)
            if files[0] & files[1] and plan.columns["mass"] == earlier.columns["mass"] and overlap:
                raise InputError(
                    f"catalogs.{earlier_index} and catalogs.{index} hold the same haloes of "
                    f"{plan.name}; remove one, or give them limits that do not overlap"
                )
