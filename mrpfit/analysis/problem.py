"""Data sets and a model as one posterior: the part that `fit` and `sample` share.

A model's *form* is its formula, such as the MRP. A *stepwise* model instead has a free density in
each bin between `model.edges`. Within a bin it is a power law, whose *slope* is set beforehand.

Each data set gives a *component*: its term of ln L, with its redshifts and nuisance parameters. A
(P,) parameter vector `theta` holds the model's parameters, then any mass offsets and other nuisance
parameters, and last the *modes*. Those are the unit normal amplitudes of the random factors on the
expected counts: cosmic variance, and the *deviation* from the form that `model.tolerance` allows
(docs/methods.md, "A form that is not exact").

A *rough curve* is a set of quick estimates of ln dn/dlog10 M. It starts the search for the peak,
and gives a stepwise model its slopes.

A data set's `redshifts.typical` are its one redshift, a light cone's mean, or each that a table
lists. Its `redshifts.span` is the same, except that a cone has several, from near to far.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mrpfit.analysis.parameters.earlier_fit import EarlierFit
from mrpfit.analysis.parameters.epochs import check_redshifts, with_parts_in_order
from mrpfit.analysis.parameters.prior_from import earlier_fit, read_earlier_function
from mrpfit.analysis.parameters.priors import describe_model, model_of
from mrpfit.analysis.parameters.step_slopes import fitted_steps
from mrpfit.analysis.parameters.zero_bins import holding_at_zero, zero_bins
from mrpfit.config.fit import FitConfig
from mrpfit.datasets.dataset import Dataset
from mrpfit.datasets.from_config.kinds import refuse_too_few_points
from mrpfit.datasets.from_config.unused_keys import unused_fit_keys
from mrpfit.engine.inference.debias import finish_stalled, fit_and_debias
from mrpfit.engine.inference.optimise import Peak, climb, maximise
from mrpfit.engine.inference.rough_curve import RoughCurve
from mrpfit.engine.likelihood.posterior import Component, Posterior, SeenModel
from mrpfit.engine.models.model import SAME_REDSHIFT, Model, distinct_redshifts
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.observation.fluctuation import Fluctuation, deviation_of
from mrpfit.errors import InputError
from mrpfit.notices import Notice

_MOST_REFINEMENTS = 30  # the most fits from which the data sets learn of their errors
_PILOT_PASSES = 2  # how often stepwise slopes are taken again from a fit, under mass errors
_FEWEST_PILOT_BINS = 3  # a parabola needs three points


@dataclass(frozen=True)
class Problem:
    """What is to be fitted or sampled. Its posterior and peak are worked out when first needed.

    Attributes
    ----------
    config : FitConfig
        It is resolved: it holds all that was taken from files or defaults.
    datasets : tuple of Dataset
        The catalogues and then the curves, which are published tables. They hold what any first
        fits showed of their errors.
    tolerance : float
        The rms fraction by which the truth may depart from the form; 0 if the form is exact.
    halved_bins : bool
        Whether the bins of any cosmic variance are halved, as a check on their width.
    start : (P,) array or None
        A point near the peak, if one is known. The search then only climbs from there.
    zero_bins : tuple of str
        The bins of a stepwise model that are held at zero density.
    pilot : RoughCurve or None
        A first fit of a stepwise model, which gives the slopes of its heaviest bins.
    unused_key_warnings : tuple of Notice
        For the keys of the user's config that cannot act.
    unrefined_datasets : tuple of Dataset
        The data sets as they were read, before any fit.
    earlier : EarlierFit or None
        The fit that `model.prior_from` names.
    """

    config: FitConfig
    datasets: tuple[Dataset, ...]
    tolerance: float = 0.0
    halved_bins: bool = False
    start: Floats | None = None
    zero_bins: tuple[str, ...] = ()
    pilot: RoughCurve | None = None
    unused_key_warnings: tuple[Notice, ...] = ()
    unrefined_datasets: tuple[Dataset, ...] = ()
    earlier: EarlierFit | None = None

    @classmethod
    def of(
        cls, config: FitConfig, datasets: Sequence[Dataset], earlier: EarlierFit | None = None
    ) -> "Problem":
        """Return the problem, after any first fits that its data sets or stepwise bins need.

        `earlier` stands in for `model.prior_from`, which is otherwise read. A tolerance of `auto`
        is left at 0.
        """
        settings = config.model
        unused_key_warnings = tuple(unused_fit_keys(config, datasets))
        resolved = _resolved_config(config, datasets)
        problem = cls(
            resolved,
            tuple(datasets),
            tolerance=settings.tolerance if isinstance(settings.tolerance, float) else 0.0,
            unused_key_warnings=unused_key_warnings,
            unrefined_datasets=tuple(datasets),
            earlier=earlier or _earlier_fit(resolved, datasets),
        )
        if settings.evolves:
            _check_evolution(problem)
        problem = _with_refined_datasets(problem)
        if settings.edges:
            problem = _with_pilot(problem)
            problem = _with_zero_bins_held(problem)
        return problem

    @cached_property
    def redshifts(self) -> list[float]:
        """The distinct redshifts of the data, in order, with several across each light cone."""
        return distinct_redshifts(z for dataset in self.datasets for z in dataset.redshifts.span)

    @property
    def is_blurred(self) -> bool:
        """Whether any data set has mass errors that are large enough to blur its slopes."""
        return any(dataset.has_blurring_errors for dataset in self.datasets)

    @cached_property
    def posterior(self) -> Posterior:
        """ln L + ln prior, as a function of whole parameter vectors."""
        components = self._components()
        return holding_at_zero(Posterior.of(self._model(), components), self.zero_bins)

    def _components(self) -> list[Component]:
        """Return each data set's part in the likelihood, with any deviation from the form."""
        components = [
            dataset.component(index, halved_bins=self.halved_bins)
            for index, dataset in enumerate(self.datasets)
        ]
        for index, deviations in self.deviations.items():
            fluctuations = (*components[index].fluctuations, *deviations)
            components[index] = replace(components[index], fluctuations=fluctuations)
        return components

    def _model(self) -> Model:
        """Return the model with all its priors, and if it is stepwise, its slopes."""
        pilots = []
        if self.config.model.edges:
            pilots = [self.rough, self.pilot] if self.pilot else [self.rough]
        model = model_of(self.config.model, self.config.working_units, pilots)
        return self.earlier.added_to(model) if self.earlier else model

    @cached_property
    def deviations(self) -> dict[int, tuple[Fluctuation, ...]]:
        """By each data set's position, the deviation from the form at each of its redshifts.

        All the data sets at one redshift share one. With no tolerance there are none.
        """
        if not self.tolerance:
            return {}
        deviations: dict[int, tuple[Fluctuation, ...]] = {}
        for number, (z, members) in enumerate(_datasets_by_redshift(self.datasets).items()):
            mass_ranges = [self.datasets[index].mass_range for index in members]
            shared = deviation_of(f"form{number}", self.tolerance, mass_ranges)
            for index in members:
                # In a table of several redshifts, it must act only on the rows at this one.
                has_several = len(self.datasets[index].redshifts.typical) > 1
                deviation = replace(shared, epoch=z) if has_several else shared
                deviations[index] = (*deviations.get(index, ()), deviation)
        return deviations

    @property
    def deviation_modes(self) -> list[int]:
        """The positions of the deviations' modes in a parameter vector."""
        names: list[str] = []
        for deviations in self.deviations.values():
            names += [mode.name for deviation in deviations for mode in deviation.modes]
        return self.posterior.space.positions(dict.fromkeys(names))

    @cached_property
    def rough_of_data(self) -> RoughCurve:
        """The rough curves of all the data sets, joined."""
        return RoughCurve.joined([dataset.rough_curve() for dataset in self.datasets])

    @cached_property
    def rough(self) -> RoughCurve:
        """The rough curve of the data, and of any earlier data that `prior_from` stands for."""
        if self.earlier is None:
            return self.rough_of_data
        earlier = self.earlier.rough_curves([dataset.mass_range for dataset in self.datasets])
        return RoughCurve.joined([self.rough_of_data, *earlier])

    @cached_property
    def peak(self) -> Peak:
        """The posterior's maximum, or the point at which the search for it gave up."""
        peak = self._search()
        if not np.isfinite(peak.value):
            raise InputError(
                "no parameters within `model.fixed` and `model.priors` can produce these data; "
                "check those values and the units"
            )
        if self.posterior.model.evolution:
            # The two parts of a double Schechter function can swap, so the steeper is put second.
            return with_parts_in_order(self.posterior, peak, self.redshifts)
        return peak

    def _search(self) -> Peak:
        """Return the end of a climb from `start`, or else of a search by the config's method."""
        posterior = self.posterior
        if self.start is not None:
            start = np.clip(self.start, posterior.space.low, posterior.space.high)
            return climb(posterior, self.rough, start)
        if self.config.method == "fit_and_debias":
            return fit_and_debias(posterior, self.rough)
        return finish_stalled(posterior, self.rough, maximise(posterior, self.rough))

    def views(self, theta: Floats) -> list[tuple[Dataset, SeenModel]]:
        """Return each data set, and the model at `theta` with its mass offset and fluctuations."""
        return [
            (dataset, self.posterior.seen_by(index, theta))
            for index, dataset in enumerate(self.datasets)
        ]

    def describe_model(self) -> dict[str, Any]:
        """Return the summary's `model`."""
        described = describe_model(self.config.model, self.posterior, self.tolerance)
        return described | {"prior_from": self.earlier.describe() if self.earlier else None}

    # A stored chain can go on only under the likelihood with which it was begun.

    def with_normal_prior(self) -> "Problem | None":
        """Return the problem as release 0.3.0 posed it, or None if it cannot differ.

        There, `prior_from` is a normal in the parameters. That needs a file with a covariance.
        """
        if self.earlier is None:
            return None
        earlier = self.earlier.as_plain_normal(self.posterior.model)
        if earlier is None:
            return None
        return self._posed_again(self.unrefined_datasets, earlier)

    def ignoring_flux_and_distance(self) -> "Problem | None":
        """Return the problem as release 0.2.0 posed it, or None if that is the same.

        There, the size of a mass error may depend on mass, but not on flux or distance.
        """
        unrefined = self.unrefined_datasets
        datasets = tuple(dataset.ignoring_flux_and_distance() for dataset in unrefined)
        if datasets == unrefined:
            return None
        return self._posed_again(datasets, self.earlier)

    def as_in_first_release(self) -> "Problem | None":
        """Return the problem as release 0.1.0 posed it, or None if that is the same.

        There, errors have no trend, masses are not rounded, and cosmic variance is a sphere's.
        """
        datasets = tuple(dataset.as_in_first_release() for dataset in self.datasets)
        if datasets == self.datasets:
            return None
        return replace(self, datasets=datasets, start=None)

    def _posed_again(self, datasets: Sequence[Dataset], earlier: EarlierFit | None) -> "Problem":
        """Return a new problem of the same config, which keeps the warnings of the user's keys."""
        problem = Problem.of(self.config, datasets, earlier)
        return replace(problem, unused_key_warnings=self.unused_key_warnings)


def by_section(datasets: Sequence[Dataset], items: Sequence[Any]) -> dict[str, Any]:
    """Return one item for each data set, listed under its section: `catalogs` or `curves`.

    Both keys are always there, as in a config or a summary.
    """
    sections: dict[str, Any] = {"catalogs": [], "curves": []}
    for dataset, item in zip(datasets, items, strict=True):
        sections.setdefault(dataset.section, []).append(item)
    return sections


def check_model(config: FitConfig) -> None:
    """Refuse a bad `model` section, or a bad `prior_from`, before any catalogue is read."""
    units = config.working_units
    read_earlier_function(config.model, model_of(config.model, units), units)


def _resolved_config(config: FitConfig, datasets: Sequence[Dataset]) -> FitConfig:
    """Return the config with the data sets' completed settings, and the h that was used."""
    sections = by_section(datasets, [dataset.settings for dataset in datasets])
    return config.model_copy(update=sections | {"h": _h_in_use(config, datasets)})


def _h_in_use(config: FitConfig, datasets: Sequence[Dataset]) -> float | None:
    """Return the h to record: the one with which the data were converted.

    A file's own h overrides the config's. If the files have several, and none is the config's, the
    result is None, unless `model.mean_density` needs the config's h.
    """
    used = {dataset.h for dataset in datasets} - {None}
    if not used or config.h in used:
        return config.h
    if len(used) == 1:
        return used.pop()
    return config.h if config.model.mean_density else None


def _earlier_fit(config: FitConfig, datasets: Sequence[Dataset]) -> EarlierFit | None:
    """Return the result that `model.prior_from` names, as a prior for these data sets."""
    units = config.working_units
    model = model_of(config.model, units)
    function = read_earlier_function(config.model, model, units)
    if function is None:
        return None
    redshifts = [z for dataset in datasets for z in dataset.redshifts.typical]
    definitions = [dataset.mass_definition for dataset in datasets if dataset.mass_definition]
    return earlier_fit(function, model, units, redshifts, definitions)


def _datasets_by_redshift(datasets: Sequence[Dataset]) -> dict[float, list[int]]:
    """Return the positions of the data sets at each distinct redshift.

    Each counts at its typical redshifts. A data set that states none takes that of the first data
    set with just one typical redshift, or else z = 0.
    """
    sole_redshifts = [dataset.redshifts.mean for dataset in datasets]
    default_z = next((z for z in sole_redshifts if z is not None), 0.0)
    members: dict[float, list[int]] = {}
    for index, dataset in enumerate(datasets):
        for z in dataset.redshifts.typical or [default_z]:
            epoch = next((known for known in members if abs(known - z) <= SAME_REDSHIFT), z)
            members.setdefault(epoch, []).append(index)
    return members


def _check_evolution(problem: Problem) -> None:
    """Refuse an evolving model unless every data set has a redshift, and there are enough."""
    for dataset in problem.datasets:
        if not dataset.redshifts.span:
            raise InputError(
                f"{dataset.name} has no redshift, which `model.evolution` needs; give `z`"
            )
    check_redshifts(problem.posterior.model, problem.redshifts)


def _with_refined_datasets(problem: Problem) -> Problem:
    """Return the problem once its data sets have learnt all that fits can show of their errors.

    A curve learns its scatter, and a catalogue the trend in its errors. Data that have too few
    points for the free parameters are refused first.
    """
    space = problem.posterior.space
    n_free = int(space.free[: space.first_mode].sum())
    refuse_too_few_points(problem.datasets, n_free)
    if not any(dataset.needs_first_fit for dataset in problem.datasets):
        return problem
    for _ in range(_MOST_REFINEMENTS):
        views = problem.views(problem.peak.theta)
        datasets = tuple(dataset.refined(model, n_free) for dataset, model in views)
        if datasets == problem.datasets:
            break
        problem = replace(problem, datasets=datasets)
    return problem


def _with_pilot(problem: Problem) -> Problem:
    """Return a stepwise problem with a first fit as its pilot, if mass errors blur its data."""
    if not problem.is_blurred:
        return problem
    for _ in range(_PILOT_PASSES):
        pilot = fitted_steps(problem.posterior, problem.peak.theta)
        if len(pilot.log_mass) >= _FEWEST_PILOT_BINS:
            problem = replace(problem, pilot=pilot)
    return problem


def _with_zero_bins_held(problem: Problem) -> Problem:
    """Return a stepwise problem in which any bin whose best density is zero is fixed there."""
    names = zero_bins(problem.posterior, problem.peak.theta)
    if not names:
        return problem
    return replace(problem, zero_bins=names, start=problem.peak.theta)
