"""A fit config as a posterior over its data: the part that `fit` and `sample` share."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mrpfit.config.fit import FitConfig
from mrpfit.engine.arrays import Floats
from mrpfit.engine.debias import finished, fit_and_debias
from mrpfit.engine.guide import Guide
from mrpfit.engine.optimise import Peak, maximise
from mrpfit.engine.posterior import Posterior
from mrpfit.engine.samples import LogDensity
from mrpfit.errors import InputError
from mrpfit.jobs.catalog_data import CatalogData
from mrpfit.jobs.curve_data import CurveData
from mrpfit.jobs.priors import model_of
from mrpfit.jobs.readers import Readers, reduce_catalog
from mrpfit.jobs.sources import CatalogSource, mixture_warnings, open_catalogs
from mrpfit.jobs.systematics import assemble
from mrpfit.outputs.folder import check_folder

_MOST_RESCALINGS = 30


@dataclass(frozen=True)
class Problem:
    """`config` is resolved: it holds all that was taken from files or defaults."""

    config: FitConfig
    catalogs: tuple[CatalogData, ...]
    curves: tuple[CurveData, ...]
    halved_bins: bool = False

    @property
    def data(self) -> tuple[CatalogData | CurveData, ...]:
        return (*self.catalogs, *self.curves)

    @property
    def warnings(self) -> list[str]:
        own = [warning for data in self.data for warning in data.warnings]
        return own + mixture_warnings([data.plan for data in self.catalogs])

    @property
    def n_halos(self) -> int:
        return sum(data.tally.digest.n_halos for data in self.catalogs)

    @cached_property
    def posterior(self) -> Posterior:
        return assemble(
            model_of(self.config.model, self.config.working_units),
            [data.term for data in self.data],
            [data.offset for data in self.data],
            [data.fluctuation(halved=self.halved_bins) for data in self.catalogs],
        )

    @cached_property
    def guide(self) -> Guide:
        return Guide.joined([data.guide() for data in self.data])

    @cached_property
    def peak(self) -> Peak:
        posterior, guide = self.posterior, self.guide
        if self.config.method == "fit_and_debias":
            peak = fit_and_debias(posterior, guide)
        else:
            peak = finished(posterior, guide, maximise(posterior, guide))
        if not np.isfinite(peak.value):
            raise InputError(
                "no parameters within `model.fixed` and `model.priors` can produce these data; "
                "check those values and the units"
            )
        return peak

    def log_densities(self, theta: Floats) -> list[LogDensity]:
        """The model as each data set sees it."""
        return [self.posterior.seen_by(each, theta) for each in self.posterior.components]


def check_problem(config: FitConfig) -> tuple[list[CatalogSource], list[CurveData]]:
    """All the checks that need no pass over the haloes."""
    model_of(config.model, config.working_units)
    sources = open_catalogs(config)
    if config.debiased_masses:
        if any(source.tally for source in sources):
            raise InputError("`debiased_masses` needs the haloes themselves, which a digest lacks")
        if not any(source.plan.observation.scatter for source in sources):
            raise InputError("`debiased_masses` needs a catalogue with `mass_error`")
    jackknifed = [bool(settings.jackknife) for settings in config.catalogs]
    if (config.bootstrap or any(jackknifed)) and config.curves:
        raise InputError("`bootstrap` and `jackknife` resample haloes, and `curves` hold none")
    if any(jackknifed) and not all(jackknifed):
        raise InputError("give `jackknife` for every catalogue, or its errors would be too small")
    if config.sampler.hierarchical and not any(source.plan.variance for source in sources):
        raise InputError("sampler.hierarchical needs a catalogue with `cosmic_variance`")
    curves = [CurveData.read(settings, config.working_units) for settings in config.curves]
    check_folder(config.output)
    return sources, curves


def make_problem(config: FitConfig, readers: int | Readers | None = None) -> Problem:
    sources, curves = check_problem(config)
    catalogs = tuple(
        CatalogData.of(source.plan, source.tally or reduce_catalog(source.plan, readers))
        for source in sources
    )
    resolved = {
        "catalogs": [data.plan.settings for data in catalogs],
        "curves": [data.settings for data in curves],
    }
    # The files' h goes into the summary, where they agree on it.
    stated = {data.plan.facts["h"] for data in catalogs} - {None}
    h = config.h or (stated.pop() if len(stated) == 1 else None)
    return _with_scatter(
        Problem(config.model_copy(update=resolved | {"h": h}), catalogs, tuple(curves))
    )


def _with_scatter(problem: Problem) -> Problem:
    """Give each curve that lacks errors its own scatter about the best fit."""
    n_free = int(problem.posterior.free[: problem.posterior.n_named].sum())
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
