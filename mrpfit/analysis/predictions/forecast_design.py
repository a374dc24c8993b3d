"""One design of a forecast: its expected haloes, errors and flags."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mrpfit.analysis.parameters.epochs import check_redshifts, fixed_at_z0_warnings
from mrpfit.analysis.parameters.measurements import (
    describe_reparameterisations,
    entries_of,
    measure_derived,
)
from mrpfit.analysis.parameters.prior_from import earlier_fit
from mrpfit.analysis.parameters.priors import model_of, with_joint_prior
from mrpfit.analysis.parameters.steps import empty_bins
from mrpfit.config.forecast import ForecastConfig
from mrpfit.config.observing import BoxSettings
from mrpfit.config.survey import DrawnSurveySettings
from mrpfit.datasets.observation.group_surveys import named_for
from mrpfit.datasets.observation.observation import unused_volume
from mrpfit.datasets.simulated.universe import MockSurvey, MockUniverse
from mrpfit.engine.cosmology.cone_variance import WHOLE_SKY
from mrpfit.engine.inference.estimates import GaussianEstimate, correlation
from mrpfit.engine.inference.optimise import maximise
from mrpfit.engine.inference.rough_curve import RoughCurve
from mrpfit.engine.inference.truncation import within_chosen_ranges
from mrpfit.engine.inference.uncertainty import Laplace, loose_parameters, weakly_fixed
from mrpfit.engine.likelihood.expected import expect, fisher_matrix
from mrpfit.engine.likelihood.posterior import Component, Posterior
from mrpfit.engine.models.model import LnDensity, distinct_redshifts
from mrpfit.engine.models.mrp import MRP
from mrpfit.engine.models.mrp_model import MRP_MODEL
from mrpfit.engine.models.stepwise import EMPTY
from mrpfit.engine.numerics.arrays import LN10, Floats
from mrpfit.engine.observation.fluctuation import Fluctuation, deviation_of
from mrpfit.engine.observation.observation import Observation
from mrpfit.errors import listing
from mrpfit.functions.mass_function import MassFunction
from mrpfit.notices import Code, Notice
from mrpfit.run_record import note_library

FEWEST_HALOS = 100
# In dex: the error of a stepwise bin that holds one object.
_ONE_OBJECT = 1 / LN10


@dataclass(frozen=True)
class Forecast:
    """One design's entry in the summary, and what is needed to compare it with others.

    `errors` are those of the form's own parameters that are free, and `log_volume` is ln of the
    volume of their error ellipsoid. `weak` names those that are fixed too weakly for a Gaussian.
    `misfit` is the χ² that the model's form would add by not being the truth's. `thickness` is
    a survey's true count of groups over that of the one thin slice which is assumed.
    """

    entry: dict[str, Any]
    errors: dict[str, float]
    log_volume: float
    weak: list[str]
    misfit: float
    warnings: Sequence[Notice]
    thickness: float = 1.0


@dataclass(frozen=True)
class _Expected:
    """The posterior of typical data, its peak, and each part's mean count.

    `empty` names the stepwise bins that expect no objects, and are held at zero.
    """

    posterior: Posterior
    theta: Floats
    counts: list[float]
    misfit: float
    warnings: Sequence[Notice]
    empty: tuple[str, ...]


def fits_own_form(config: ForecastConfig, truth: MassFunction) -> bool:
    """Return whether the truth's parameters are the model's. Stepwise slopes are found anew."""
    return config.model.form.lower() == truth.model.name and not config.model.edges


def forecast_boxes(
    config: ForecastConfig,
    universe: MockUniverse,
    earlier: MassFunction | None,
    boxes: Sequence[BoxSettings],
) -> Forecast:
    """Return the forecast of boxes that are fitted jointly. `earlier` is that of `prior_from`."""
    edges = config.model.edges or ()
    views = [universe.view(box, index, edges) for index, box in enumerate(boxes)]
    expected = _expected(config, universe, earlier, views)
    truth = universe.function
    is_plain_mrp = expected.posterior.model.names == truth.model.names == MRP_MODEL.names
    described: list[dict[str, Any]] = []
    for box, view, count in zip(boxes, views, expected.counts, strict=True):
        entry = {"volume": view.observation.volume, "n_halos": count}
        entry |= view.settings.model_dump(exclude_none=True, exclude={"volume"})
        if is_plain_mrp:
            entry |= _closed_form(box, view.observation, MRP(**truth.parameters))
        described.append(entry)
    design = described[0]
    if len(boxes) > 1:
        design = {"boxes": described, "n_halos": sum(expected.counts)}
    warnings = [warning for box in boxes for warning in unused_volume(box, "box")]
    warnings += [warning for view in views for warning in view.warnings]
    return _forecast(expected, None, design, warnings)


def forecast_survey(
    config: ForecastConfig,
    universe: MockUniverse,
    earlier: MassFunction | None,
    settings: DrawnSurveySettings,
) -> Forecast:
    """Return the forecast of a survey of groups."""
    view = universe.view(settings, 0, config.model.edges or ())
    expected = _expected(config, universe, earlier, [view])
    assert view.survey
    hessian = None
    if config.smhm_follows:
        hessian = _hessian_with_relation(expected, universe, settings, view)
    design = vars(view.survey.info) | {"n_halos": expected.counts[0]}
    forecast = _forecast(expected, hessian, design, view.survey.warnings)
    return replace(forecast, thickness=view.survey.thickness())


def _hessian_with_relation(
    expected: _Expected, universe: MockUniverse, settings: DrawnSurveySettings, view: MockSurvey
) -> Floats:
    """Return the posterior's Hessian if the SMHM relation is matched anew to each trial model."""
    posterior = expected.posterior
    nodes = expect(view.model(), view.observation).nodes
    assert nodes

    def model(at: Floats) -> tuple[LnDensity, Observation]:
        halos = replace(
            universe.function, theta=universe.function.model.parameters_in(posterior.reported(at))
        )
        return posterior.seen_by(0, at), universe.survey(settings, halos).observation

    of_priors = replace(posterior, components=()).derivatives(expected.theta)[1]
    return of_priors - fisher_matrix(nodes, expected.theta, model)


def _expected(
    config: ForecastConfig,
    universe: MockUniverse,
    earlier: MassFunction | None,
    views: Sequence[MockSurvey],
) -> _Expected:
    """Return the posterior of the data that these views expect, at the truth or its best fit."""
    truth, settings = universe.function, config.model
    components, counts = _components(config, views)
    rough = None
    if not fits_own_form(config, truth):
        rough = RoughCurve.joined([view.rough_curve() for view in views])
    model = model_of(settings, universe.units, [rough] if rough and settings.edges else [])
    posterior = Posterior.of(model, components)
    if rough is None:
        theta = _at_truth(posterior, truth)
        misfit = 0.0
    else:
        theta = maximise(posterior, rough).theta
        true = Posterior.of(truth.model, components)
        best = true.log_likelihood(_at_truth(true, truth)[None])
        misfit = 2 * float((best - posterior.log_likelihood(theta[None]))[0])

    warnings: list[Notice] = []
    if earlier:
        redshifts = [z for view in views for z in view.typical_redshifts]
        fit = earlier_fit(earlier, model, universe.units, redshifts)
        warnings += fit.warnings
        # Only the earlier fit's precision counts, as if it too had found the truth.
        prior = fit.prior_on(model)
        prior = replace(prior, mean=prior.function(model.parameters_in(theta)[None])[0])
        posterior = replace(posterior, model=with_joint_prior(model, prior))
    empty = empty_bins(posterior, theta) if settings.edges else ()
    if empty:
        posterior = replace(posterior, space=posterior.space.holding(dict.fromkeys(empty, EMPTY)))
        message = f"no objects are expected in {listing(empty)}; move `model.edges`, or the limits"
        warnings.append(Notice(Code.UNCONSTRAINED, message))
    if settings.evolves:
        spans = distinct_redshifts(z for view in views for z in view.redshifts)
        check_redshifts(posterior.model, spans)
    return _Expected(posterior, theta, counts, misfit, warnings, empty)


def _components(
    config: ForecastConfig, views: Sequence[MockSurvey]
) -> tuple[list[Component], list[float]]:
    """Return the likelihood of each part's typical data, and its mean count."""
    counts, components = [], []
    shared: tuple[Fluctuation, ...] = ()
    if isinstance(tolerance := config.model.tolerance, float) and tolerance:
        shared = (deviation_of("form", tolerance, [view.mass_range for view in views]),)
    for index, view in enumerate(views):
        own = (view.fluctuation,) if view.fluctuation else ()
        # With no fluctuation drawn, the counts are the median ones, a little below the mean.
        count, component = view.expected(
            np.zeros(len(own[0].modes)) if own else None, evolving=config.model.evolves
        )
        counts.append(view.mean_count() if own else count)
        nuisance = named_for(view.groups, index) if view.groups else ()
        components.append(
            replace(component, offset=view.offset, fluctuations=own + shared, nuisance=nuisance)
        )
    return components, counts


def _at_truth(posterior: Posterior, truth: MassFunction) -> Floats:
    """Return the truth's parameters, with every other at the centre of its prior."""
    space, known = posterior.space, truth.parameters
    pairs = zip(space.names, space.prior_mean, strict=True)
    return posterior.from_reported(np.array([known.get(name, mean) for name, mean in pairs]))


def _forecast(
    expected: _Expected, hessian: Floats | None, design: dict[str, Any], warnings: Sequence[Notice]
) -> Forecast:
    posterior = expected.posterior
    model, space = posterior.model, posterior.space
    laplace = within_chosen_ranges(posterior, Laplace.at(posterior, expected.theta, hessian))
    warnings = [*warnings, *expected.warnings]
    if model.evolution:
        warnings = [*warnings, *fixed_at_z0_warnings(model)]
    has_empty_bin = expected.empty or (
        model.breaks and model.parameters_in(laplace.errors).max() > _ONE_OBJECT
    )
    flags = {
        "exceeds_sky": design.get("area", 0) > WHOLE_SKY,
        "too_few_halos": design["n_halos"] < FEWEST_HALOS,
        "unconstrained": bool(loose_parameters(posterior, laplace) or has_empty_bin),
    }
    weak = _weakly_fixed_names(posterior, laplace)
    if model.restated:
        laplace = laplace.mapped(posterior.reported)
    # Dropping the rows of the fluctuations and other nuisance parameters integrates over them.
    named = space.n_reported
    laplace = Laplace(laplace.theta[:named], laplace.covariance[:named, :named], laplace.peaked)
    covariance = laplace.covariance if laplace.peaked else laplace.covariance * np.nan
    form = model.evolution.form if model.evolution else model
    estimate = GaussianEstimate(laplace)
    unknown = dict.fromkeys(expected.empty, np.nan)
    entry = design | {
        "values": space.named(laplace.theta) | unknown,
        "errors": space.named(np.sqrt(np.diag(covariance))) | unknown,
        "flags": [flag for flag, raised in flags.items() if raised],
        "covariance": covariance,
        "correlation": correlation(covariance),
        "derived": entries_of(measure_derived(form, estimate)),
        **describe_reparameterisations(form, estimate),
    }
    errors = {name: error for name, error in zip(form.names, laplace.errors, strict=False) if error}
    free = np.flatnonzero(form.parameters_in(space.free))
    log_volume = np.linalg.slogdet(laplace.covariance[np.ix_(free, free)])[1] / 2
    return Forecast(entry, errors, log_volume, weak, expected.misfit, warnings)


def _weakly_fixed_names(posterior: Posterior, laplace: Laplace) -> list[str]:
    """Return the parameters whose likelihood is skewed; of a cut-off, only its sharpness."""
    model = posterior.model
    judged = model.hints.cut_off[1:] if model.hints.cut_off else model.names
    names = [posterior.space.names[index] for index in weakly_fixed(posterior, laplace)]
    return [] if model.evolution else [name for name in names if name in judged]


def _closed_form(box: BoxSettings, observation: Observation, truth: MRP) -> dict[str, Any]:
    if not box.selection or box.selection.kappa is None or observation.scatter or box.mass_offset:
        return {}
    # Imported here because nothing else needs mpmath.
    from mrpfit.engine.likelihood.power_law import PowerLawSample

    note_library("mpmath")
    limits = observation.log_mmin, observation.log_mmax
    sample = PowerLawSample(
        observation.volume, box.selection.kappa, box.selection.log_pivot or 0, *limits
    )
    return {
        "closed_form": {
            "n_halos": sample.count(truth),
            "log_likelihood": sample.log_likelihood(truth, truth),
            "hessian": sample.hessian(truth),
        }
    }
