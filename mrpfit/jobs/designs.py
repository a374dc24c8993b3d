"""One design of a forecast: its expected haloes, errors and flags."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mrpfit.config.forecast import ForecastConfig
from mrpfit.config.observing import BoxSettings
from mrpfit.config.survey import DrawnSurveySettings
from mrpfit.engine.arrays import Floats
from mrpfit.engine.expected import Expectation, expect, fisher_matrix
from mrpfit.engine.forms import MRP_FORM
from mrpfit.engine.mrp import MRP
from mrpfit.engine.observation import Observation
from mrpfit.engine.posterior import Component, Posterior
from mrpfit.engine.samples import LogDensity
from mrpfit.engine.survey import WHOLE_SKY
from mrpfit.engine.uncertainty import Laplace, loose_parameters
from mrpfit.jobs.estimates import GaussianEstimate, correlation, describe_derived
from mrpfit.jobs.observing import box_observation, unused_volume
from mrpfit.jobs.population import Universe
from mrpfit.jobs.priors import model_of

FEWEST_HALOS = 100


@dataclass(frozen=True)
class Forecast:
    """`laplace` is in the reported parameters, of which those in `free` are independent."""

    entry: dict[str, Any]
    laplace: Laplace
    free: np.ndarray
    warnings: Sequence[str]

    @property
    def log_volume(self) -> float:
        """Of the error ellipsoid."""
        return np.linalg.slogdet(self.laplace.covariance[np.ix_(self.free, self.free)])[1] / 2


def forecast_boxes(
    config: ForecastConfig, universe: Universe, boxes: Sequence[BoxSettings]
) -> Forecast:
    observations = [box_observation(box, "box") for box in boxes]
    expectations = [expect(MRP_FORM.at(universe.function.theta), each) for each in observations]
    posterior, theta = _posterior(config, universe, expectations)
    described = [
        {"volume": observation.volume, "n_halos": expectation.n_halos}
        | box.model_dump(exclude_none=True, exclude={"volume"})
        | _closed_form(box, observation, universe.function.mrp)
        for box, observation, expectation in zip(boxes, observations, expectations, strict=True)
    ]
    facts = described[0] if len(boxes) == 1 else {"boxes": described}
    facts |= {"n_halos": sum(each.n_halos for each in expectations)}
    warnings = [warning for box in boxes for warning in unused_volume(box, "box")]
    return _forecast(posterior, Laplace.at(posterior, theta), facts, warnings)


def forecast_survey(
    config: ForecastConfig, universe: Universe, settings: DrawnSurveySettings
) -> Forecast:
    survey = universe.survey(settings)
    expectation = expect(MRP_FORM.at(universe.function.theta), survey.observation)
    posterior, theta = _posterior(config, universe, [expectation])
    hessian = None
    if config.smhm_follows:

        def model(at: Floats) -> tuple[LogDensity, Observation]:
            halos = MRP(*posterior.reported(at)[:4].tolist())
            return posterior.seen_by(posterior.components[0], at), universe.survey(
                settings, halos
            ).observation

        assert expectation.nodes
        hessian = -np.diag(posterior.prior_precision) - fisher_matrix(
            expectation.nodes, theta, model
        )
    facts = survey.facts | {"n_halos": expectation.n_halos}
    return _forecast(posterior, Laplace.at(posterior, theta, hessian), facts, survey.warnings)


def _posterior(
    config: ForecastConfig, universe: Universe, expectations: Sequence[Expectation]
) -> tuple[Posterior, Floats]:
    form, priors = model_of(config.model, universe.units)
    posterior = Posterior(form, priors, tuple(Component(each.term) for each in expectations))
    return posterior, posterior.stating(universe.function.theta)


def _forecast(
    posterior: Posterior, laplace: Laplace, facts: dict[str, Any], warnings: Sequence[str]
) -> Forecast:
    flags = {
        "exceeds_sky": facts.get("area", 0) > WHOLE_SKY,
        "too_few_halos": facts["n_halos"] < FEWEST_HALOS,
        "unconstrained": bool(loose_parameters(posterior, laplace)),
    }
    if posterior.form.restated:
        laplace = laplace.mapped(posterior.reported)
    covariance = laplace.covariance if laplace.peaked else laplace.covariance * np.nan
    entry = facts | {
        "errors": dict(zip(posterior.names, np.sqrt(np.diag(covariance)), strict=True)),
        "flags": [flag for flag, raised in flags.items() if raised],
        "covariance": covariance,
        "correlation": correlation(covariance),
        **describe_derived(MRP_FORM, GaussianEstimate(laplace)),
    }
    return Forecast(entry, laplace, posterior.free, warnings)


def _closed_form(box: BoxSettings, observation: Observation, truth: MRP) -> dict[str, Any]:
    if not box.selection or box.selection.kappa is None or observation.scatter:
        return {}
    # Imported here because nothing else needs mpmath.
    from mrpfit.engine.power_law import PowerLawSample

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
