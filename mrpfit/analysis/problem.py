"""Data sets and a model as one posterior: the part that `fit` and `sample` share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mrpfit.analysis.parameters.earlier_fit import EarlierFit
from mrpfit.analysis.parameters.epochs import check_redshifts, with_parts_in_order
from mrpfit.analysis.parameters.prior_from import earlier_fit, read_earlier_function
from mrpfit.analysis.parameters.priors import describe_model, model_of
from mrpfit.analysis.parameters.steps import empty_bins, fitted_steps
from mrpfit.config.fit import FitConfig
from mrpfit.datasets.dataset import Dataset
from mrpfit.datasets.from_config.kinds import refuse_too_few_points
from mrpfit.datasets.from_config.unused_keys import unused_fit_keys
from mrpfit.engine.inference.debias import finish_stalled, fit_and_debias
from mrpfit.engine.inference.optimise import Peak, climb, maximise
from mrpfit.engine.inference.rough_curve import RoughCurve
from mrpfit.engine.likelihood.posterior import Posterior, SeenModel
from mrpfit.engine.models.model import SAME_REDSHIFT, distinct_redshifts
from mrpfit.engine.models.stepwise import EMPTY
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.observation.fluctuation import Fluctuation, deviation_of
from mrpfit.errors import InputError
from mrpfit.notices import Notice

_MOST_RESCALINGS = 30


@dataclass(frozen=True)
class Problem:
    """`config` is resolved: it holds all that was taken from files or defaults.

    `tolerance` is the fraction to which the form is trusted. `start` is a point near the best fit,
    if one is known. `empty` names the bins of a stepwise model that are held at zero,
    and `pilot` is an earlier fit of it, which gives the slopes of its heaviest bins.
    `unused` warns of the keys of the user's config that cannot act. `opened` holds the data sets
    as they were before any fit refined them. `earlier` is the fit that `model.prior_from` names.
    """

    config: FitConfig
    datasets: tuple[Dataset, ...]
    tolerance: float = 0.0
    halved_bins: bool = False
    start: Floats | None = None
    empty: tuple[str, ...] = ()
    pilot: RoughCurve | None = None
    unused: tuple[Notice, ...] = ()
    opened: tuple[Dataset, ...] = ()
    earlier: EarlierFit | None = None

    @classmethod
    def of(
        cls, config: FitConfig, datasets: Sequence[Dataset], earlier: EarlierFit | None = None
    ) -> "Problem":
        """Return it with its data sets refined. `earlier` stands in for `model.prior_from`."""
        resolved = by_section(datasets, [each.settings for each in datasets])
        h = _h_in_use(config, {each.h for each in datasets})
        tolerance = config.model.tolerance if isinstance(config.model.tolerance, float) else 0.0
        unused = tuple(unused_fit_keys(config, datasets))
        config = config.model_copy(update=resolved | {"h": h})
        earlier = earlier or _earlier_fit(config, datasets)
        opened = tuple(datasets)
        problem = cls(config, opened, tolerance, unused=unused, opened=opened, earlier=earlier)
        if config.model.evolves:
            for each in datasets:
                if not each.redshifts.span:
                    raise InputError(
                        f"{each.name} has no redshift, which `model.evolution` needs; give `z`"
                    )
            check_redshifts(problem.posterior.model, problem.redshifts)
        problem = _refined(problem)
        for _ in range(2 if config.model.edges and any(each.blurred for each in datasets) else 0):
            if len((pilot := fitted_steps(problem.posterior, problem.peak.theta)).weights) > 2:
                problem = replace(problem, pilot=pilot)
        if config.model.edges and (empty := empty_bins(problem.posterior, problem.peak.theta)):
            return replace(problem, empty=empty, start=problem.peak.theta)
        return problem

    @cached_property
    def redshifts(self) -> list[float]:
        return distinct_redshifts(z for each in self.datasets for z in each.redshifts.span)

    def describe_model(self) -> dict[str, Any]:
        """Return the summary's `model`."""
        described = describe_model(self.config.model, self.posterior, self.tolerance)
        return described | {"prior_from": self.earlier and self.earlier.describe()}

    def with_normal_prior(self) -> "Problem | None":
        """Return it as release 0.3.0 posed it, if that differs, so that its chains can go on."""
        earlier = self.earlier and self.earlier.as_first_released(self.posterior.model)
        return None if earlier is None else self._posed_again(self.opened, earlier)

    def _posed_again(self, datasets: Sequence[Dataset], earlier: EarlierFit | None) -> "Problem":
        return replace(Problem.of(self.config, datasets, earlier), unused=self.unused)

    def ignoring_flux_and_distance(self) -> "Problem | None":
        """Return it as release 0.2.0 posed it, if that differs, so that its chains can go on."""
        datasets = tuple(dataset.ignoring_flux_and_distance() for dataset in self.opened)
        if datasets == self.opened:
            return None
        return self._posed_again(datasets, self.earlier)

    def uncorrected(self) -> "Problem | None":
        """As release 0.1.0 posed it, if that differs, so that its chains can go on."""
        datasets = tuple(each.uncorrected() for each in self.datasets)
        return None if datasets == self.datasets else replace(self, datasets=datasets, start=None)

    @cached_property
    def deviations(self) -> dict[int, tuple[Fluctuation, ...]]:
        """By each data set's position, the deviation from the form at each of its redshifts."""
        epochs: dict[float, list[int]] = {}
        means = [dataset.redshifts.mean for dataset in self.datasets]
        first_known = next((z for z in means if z is not None), 0.0)
        for index, each in enumerate(self.datasets if self.tolerance else ()):
            for z in each.redshifts.typical or [first_known]:
                same = next((other for other in epochs if abs(other - z) <= SAME_REDSHIFT), z)
                epochs.setdefault(same, []).append(index)
        found: dict[int, tuple[Fluctuation, ...]] = {}
        for number, (z, members) in enumerate(epochs.items()):
            ranges = [self.datasets[index].mass_range for index in members]
            shared = deviation_of(f"form{number}", self.tolerance, ranges)
            for index in members:
                own = (
                    replace(shared, epoch=z)
                    if len(self.datasets[index].redshifts.typical) > 1
                    else shared
                )
                found[index] = (*found.get(index, ()), own)
        return found

    @property
    def deviation_modes(self) -> list[int]:
        """Their positions among the parameters."""
        shared = [each for own in self.deviations.values() for each in own]
        return self.posterior.space.positions(
            dict.fromkeys(mode.name for each in shared for mode in each.modes)
        )

    @cached_property
    def posterior(self) -> Posterior:
        components = [
            dataset.component(index, halved_bins=self.halved_bins)
            for index, dataset in enumerate(self.datasets)
        ]
        for index, shared in self.deviations.items():
            own = components[index].fluctuations
            components[index] = replace(components[index], fluctuations=(*own, *shared))
        pilots = [self.rough, *filter(None, [self.pilot])] if self.config.model.edges else []
        model = model_of(self.config.model, self.config.working_units, pilots)
        posterior = Posterior.of(
            self.earlier.added_to(model) if self.earlier else model, components
        )
        return replace(posterior, space=posterior.space.holding(dict.fromkeys(self.empty, EMPTY)))

    @cached_property
    def rough_of_data(self) -> RoughCurve:
        return RoughCurve.joined([dataset.rough_curve() for dataset in self.datasets])

    @cached_property
    def rough(self) -> RoughCurve:
        """Roughly where the data lie, with any that `prior_from` stands for."""
        if self.earlier is None:
            return self.rough_of_data
        earlier = self.earlier.rough_curves([dataset.mass_range for dataset in self.datasets])
        return RoughCurve.joined([self.rough_of_data, *earlier])

    @cached_property
    def peak(self) -> Peak:
        posterior, rough = self.posterior, self.rough
        if self.start is not None:
            peak = climb(
                posterior, rough, np.clip(self.start, posterior.space.low, posterior.space.high)
            )
        elif self.config.method == "fit_and_debias":
            peak = fit_and_debias(posterior, rough)
        else:
            peak = finish_stalled(posterior, rough, maximise(posterior, rough))
        if not np.isfinite(peak.value):
            raise InputError(
                "no parameters within `model.fixed` and `model.priors` can produce these data; "
                "check those values and the units"
            )
        if posterior.model.evolution:
            return with_parts_in_order(posterior, peak, self.redshifts)
        return peak

    def views(self, theta: Floats) -> list[tuple[Dataset, SeenModel]]:
        """Each data set, and the model as it sees it."""
        return [(each, self.posterior.seen_by(n, theta)) for n, each in enumerate(self.datasets)]


def by_section(datasets: Sequence[Dataset], items: Sequence[Any]) -> dict[str, Any]:
    """One item for each data set, under `catalogs`, `curves` and any other list of data sets."""
    lists: dict[str, Any] = {"catalogs": [], "curves": []}
    for dataset, item in zip(datasets, items, strict=True):
        lists.setdefault(dataset.section, []).append(item)
    return lists


def check_model(config: FitConfig) -> None:
    """Refuse a bad `model` section, or a bad `prior_from`, before any catalogue is read."""
    units = config.working_units
    read_earlier_function(config.model, model_of(config.model, units), units)


def _earlier_fit(config: FitConfig, datasets: Sequence[Dataset]) -> EarlierFit | None:
    units = config.working_units
    model = model_of(config.model, units)
    function = read_earlier_function(config.model, model, units)
    if function is None:
        return None
    redshifts = [z for dataset in datasets for z in dataset.redshifts.typical]
    definitions = [dataset.mass_definition for dataset in datasets if dataset.mass_definition]
    return earlier_fit(function, model, units, redshifts, definitions)


def _h_in_use(config: FitConfig, of_data: set[float | None]) -> float | None:
    """The h to record: the one that the data were converted with, which a file's own overrides."""
    used = of_data - {None}
    if not used or config.h in used:
        return config.h
    if len(used) == 1:
        return used.pop()
    return config.h if config.model.mean_density else None


def _refined(problem: Problem) -> Problem:
    """Let the data sets learn from a first fit: a curve its scatter, a catalogue its trend."""
    space = problem.posterior.space
    n_free = int(space.free[: space.first_mode].sum())
    refuse_too_few_points(problem.datasets, n_free)
    for _ in range(_MOST_RESCALINGS if any(each.provisional for each in problem.datasets) else 0):
        views = problem.views(problem.peak.theta)
        datasets = tuple(dataset.refined(model, n_free) for dataset, model in views)
        if datasets == problem.datasets:
            break
        problem = replace(problem, datasets=datasets)
    return problem
