"""A fit config as a posterior over its data: the part that `fit` and `sample` share."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mrpfit.analysis.priors import model_of
from mrpfit.config.fit import FitConfig
from mrpfit.datasets.catalog import CatalogData
from mrpfit.datasets.curve import CurveData
from mrpfit.datasets.kinds import CatalogSource, mixture_warnings, open_catalogs
from mrpfit.datasets.mass_budget import mass_budget_warnings
from mrpfit.datasets.observing.systematics import assemble
from mrpfit.datasets.reading.workers import Readers, reduce_catalog
from mrpfit.datasets.repeats import refuse_repeated_curves, refuse_same_masses
from mrpfit.engine.inference.debias import finished, fit_and_debias
from mrpfit.engine.inference.optimise import Peak, maximise
from mrpfit.engine.inference.rough_curve import Guide
from mrpfit.engine.likelihood.catalog_terms import LogDensity
from mrpfit.engine.likelihood.posterior import Posterior
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.errors import InputError
from mrpfit.outputs.destination import claim_folder
from mrpfit.outputs.folder import ResultsFolder

_MOST_RESCALINGS = 30
PLOT_STEMS = {"fit": ["fit"], "sample": ["posterior", "corner", "traces"]}
CHAIN_FILES = ("chain.h5", "chain.txt", "chain.paramnames", "chain.ranges")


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
        units, omega_m = self.config.working_units, self.config.omega_m
        for data in self.catalogs:
            own += mass_budget_warnings(
                data.plan, data.tally.digest, units, omega_m, data.mean_error()
            )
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


@dataclass(frozen=True)
class Prepared:
    """A config's data, opened and checked, and the folder for its results."""

    config: FitConfig
    sources: list[CatalogSource]
    curves: list[CurveData]
    folder: ResultsFolder | None


def debiased_names(config: FitConfig) -> list[str]:
    if not config.debiased_masses:
        return []
    if len(config.catalogs) == 1:
        return ["debiased_masses.h5"]
    return [f"debiased_masses_{index}.h5" for index in range(len(config.catalogs))]


def check_problem(
    config: FitConfig, command: str = "fit", *, plots: bool = True, overwrite: bool = False
) -> Prepared:
    """All the checks that need no pass over the haloes."""
    model_of(config.model, config.working_units)
    sources = open_catalogs(config)
    if config.debiased_masses:
        if any(source.tally for source in sources):
            raise InputError("`debiased_masses` needs the haloes themselves, which a digest lacks")
        if any(source.plan.piped for source in sources):
            raise InputError(
                "`debiased_masses` needs a second pass over the haloes, which a pipe does not "
                "allow; save the table to a file"
            )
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
    refuse_repeated_curves(curves)
    folder = claim_folder(
        config,
        command,
        files=[*(CHAIN_FILES if command == "sample" else ()), *debiased_names(config)],
        plot_stems=PLOT_STEMS[command],
        plots=plots,
        overwrite=overwrite,
        also_read=[file for source in sources for file in source.plan.catalog.files],
    )
    return Prepared(config, sources, curves, folder)


def make_problem(prepared: Prepared, readers: int | Readers | None = None) -> Problem:
    config, sources, curves = prepared.config, prepared.sources, prepared.curves
    catalogs = tuple(
        CatalogData.of(source.plan, source.tally or reduce_catalog(source.plan, readers))
        for source in sources
    )
    refuse_same_masses([(data.plan, data.tally.digest) for data in catalogs])
    resolved = {
        "catalogs": [data.plan.settings for data in catalogs],
        "curves": [data.settings for data in curves],
    }
    h = _h_in_use(config, {*(data.plan.h for data in catalogs), *(data.h for data in curves)})
    return _with_scatter(
        Problem(config.model_copy(update=resolved | {"h": h}), catalogs, tuple(curves))
    )


def _h_in_use(config: FitConfig, of_data: set[float | None]) -> float | None:
    """The h to record: the one that the data were converted with, which a file's own overrides."""
    used = of_data - {None}
    if not used or config.h in used:
        return config.h
    if len(used) == 1:
        return used.pop()
    return config.h if config.model.mean_density else None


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
