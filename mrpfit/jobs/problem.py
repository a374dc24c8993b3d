"""A fit config as a posterior over its data: the part that `fit` and `sample` share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mrpfit.config.fit import FitConfig
from mrpfit.engine.arrays import Floats
from mrpfit.engine.debias import fit_and_debias
from mrpfit.engine.guide import Guide
from mrpfit.engine.optimise import Peak, maximise
from mrpfit.engine.posterior import Component, Posterior
from mrpfit.engine.samples import LogDensity
from mrpfit.errors import InputError
from mrpfit.jobs.catalog_data import CatalogData
from mrpfit.jobs.comparison import Comparison, goodness_of_fit
from mrpfit.jobs.curve_data import CurveData
from mrpfit.jobs.plan import Plan, make_plan
from mrpfit.jobs.priors import describe_model, model_of
from mrpfit.jobs.reduce import pieces_of, reduce_catalog
from mrpfit.outputs.folder import check_folder

_MOST_RESCALINGS = 30


@dataclass(frozen=True)
class Problem:
    """`config` is resolved: it holds all that was taken from files or defaults."""

    config: FitConfig
    catalogs: tuple[CatalogData, ...]
    curves: tuple[CurveData, ...]

    @property
    def data(self) -> tuple[CatalogData | CurveData, ...]:
        return (*self.catalogs, *self.curves)

    @property
    def warnings(self) -> list[str]:
        return [warning for data in self.data for warning in data.warnings]

    @property
    def n_halos(self) -> int:
        return sum(data.tally.digest.n_halos for data in self.catalogs)

    @cached_property
    def posterior(self) -> Posterior:
        form, priors = model_of(self.config.model, self.config.working_units)
        return Posterior(form, priors, tuple(Component(data.term) for data in self.data))

    @cached_property
    def guide(self) -> Guide:
        return Guide.joined([data.guide() for data in self.data])

    @cached_property
    def peak(self) -> Peak:
        search = fit_and_debias if self.config.method == "fit_and_debias" else maximise
        peak = search(self.posterior, self.guide)
        if not np.isfinite(peak.value):
            raise InputError(
                "no parameters within `model.fixed` and `model.priors` can produce these data; "
                "check those values and the units"
            )
        return peak

    def log_densities(self, theta: Floats) -> list[LogDensity]:
        """The model as each data set sees it."""
        return [self.posterior.seen_by(each, theta) for each in self.posterior.components]

    def compare(self, theta: Floats) -> list[Comparison]:
        pairs = zip(self.data, self.log_densities(theta), strict=True)
        with np.errstate(over="ignore", invalid="ignore"):
            return [data.compare(log_density) for data, log_density in pairs]

    def describe(self, comparisons: Sequence[Comparison]) -> tuple[dict[str, Any], list[str]]:
        """The summary's entries on the model and data, and any warning on how well they agree."""
        quality, warnings = goodness_of_fit(comparisons, int(self.posterior.free.sum()))
        entries = [comparison.entry for comparison in comparisons]
        return {
            "goodness_of_fit": quality,
            "method": self.config.method,
            "model": describe_model(self.config.model, self.posterior),
            "catalogs": entries[: len(self.catalogs)],
            "curves": entries[len(self.catalogs) :],
        }, warnings


def check_problem(config: FitConfig) -> tuple[list[Plan], list[CurveData]]:
    """All the checks that need no pass over the haloes."""
    model_of(config.model, config.working_units)
    plans = [
        make_plan(settings, config.working_units, config.omega_m) for settings in config.catalogs
    ]
    for plan in plans:
        pieces_of(plan)
    _refuse_repeats(plans)
    if config.debiased_masses and not any(plan.observation.scatter for plan in plans):
        raise InputError("`debiased_masses` needs a catalogue with `mass_error`")
    curves = [CurveData.read(settings, config.working_units) for settings in config.curves]
    check_folder(config.output)
    return plans, curves


def make_problem(config: FitConfig) -> Problem:
    plans, curves = check_problem(config)
    catalogs = tuple(CatalogData.of(plan, reduce_catalog(plan)) for plan in plans)
    resolved = {
        "catalogs": [data.plan.settings for data in catalogs],
        "curves": [data.settings for data in curves],
    }
    return _with_scatter(Problem(config.model_copy(update=resolved), catalogs, tuple(curves)))


def _with_scatter(problem: Problem) -> Problem:
    """Give each curve that lacks errors its own scatter about the best fit."""
    n_free = int(problem.posterior.free.sum())
    bare = [curve for curve in problem.curves if curve.settings.error is None]
    if len(bare) == len(problem.data) and sum(len(each.term.points) for each in bare) <= n_free:
        raise InputError(
            f"with no `error`, {n_free} free parameters need at least {n_free + 1} points"
        )
    for _ in range(_MOST_RESCALINGS if bare else 0):
        models = problem.log_densities(problem.peak.theta)[len(problem.catalogs) :]
        pairs = list(zip(problem.curves, models, strict=True))
        curves = tuple(curve.with_scatter(model, n_free) for curve, model in pairs)
        if all(
            np.allclose(new.term.precision, old.term.precision, rtol=1e-5)
            for new, old in zip(curves, problem.curves, strict=True)
        ):
            break
        problem = replace(problem, curves=curves)
    return problem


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
