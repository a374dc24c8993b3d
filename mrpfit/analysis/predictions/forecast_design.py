"""One design of a forecast: its expected haloes, errors and flags.

A *design* is one survey of groups, or some boxes that are fitted jointly. Its covariance is the
inverse of the posterior's curvature for the data that it expects (Murray et al. 2018, §3.2 and
§7), or that of the same Gaussian cut to the ranges of any uniform priors that the user gave. Its
*flags* are the reasons why such a Gaussian forecast does not hold, or cannot be carried out. All
values are in Msun/h and Mpc/h, or in Msun and Mpc under `units: physical`.

The *reported* parameters are the model's and any mass offsets. Their values are the fitted ones,
except under `model.mean_density`. That fits ln of the share of all matter that is in haloes, which
is converted to ln A.

In each function, `universe` holds the true mass function, and `earlier` is the function that
`model.prior_from` names. A *view* is what one box or survey sees of that universe. A model's *form*
is its formula, such as the MRP, without any evolution. A *stepwise* model has a free density in
each bin of mass, and is the only kind with `breaks`, which are the edges of its bins.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mrpfit.analysis.parameters.epochs import fixed_at_z0_warnings
from mrpfit.analysis.parameters.measurements import (
    as_reported,
    describe_reparameterisations,
    entries_of,
    measure_derived,
)
from mrpfit.analysis.predictions.expected_posterior import ExpectedPosterior, expected_posterior
from mrpfit.config.forecast import ForecastConfig
from mrpfit.config.observing import BoxSettings
from mrpfit.config.survey import DrawnSurveySettings
from mrpfit.datasets.observation.observation import unused_volume
from mrpfit.datasets.simulated.mock_view import MockView
from mrpfit.datasets.simulated.universe import MockUniverse
from mrpfit.engine.cosmology.cone_variance import WHOLE_SKY
from mrpfit.engine.inference.estimates import GaussianEstimate, correlation
from mrpfit.engine.inference.laplace import Laplace
from mrpfit.engine.inference.truncation import within_chosen_ranges
from mrpfit.engine.inference.uncertainty import loose_parameters, weakly_fixed
from mrpfit.engine.likelihood.expected import expected_data, fisher_matrix
from mrpfit.engine.likelihood.posterior import Posterior
from mrpfit.engine.models.model import LnDensity
from mrpfit.engine.models.mrp import MRP
from mrpfit.engine.models.mrp_model import MRP_MODEL
from mrpfit.engine.numerics.arrays import LN10, Floats
from mrpfit.engine.observation.observation import Observation
from mrpfit.functions.mass_function import MassFunction
from mrpfit.notices import Code, Notice
from mrpfit.run_record import note_library

FEWEST_HALOS = 100  # fewer are too few for a Gaussian forecast
_ERROR_OF_ONE_OBJECT = 1 / LN10  # in dex: that of a stepwise bin that holds one object


@dataclass(frozen=True)
class Forecast:
    """One design's entry in the summary, and what is needed to compare it with others.

    Attributes
    ----------
    entry : dict
        One of the summary's `forecasts`, without its `design`.
    flags : list of Code
        Each is the code of the warning that counts the designs which have it.
    errors : dict of float
        The 1σ errors of the form's parameters, by name, less any that are zero. Under evolution
        they are at z = 0.
    ln_error_volume : float
        ½ ln det of the covariance of the form's free parameters: ln of the volume of their error
        ellipsoid, up to a constant.
    weak : list of str
        The parameters that are fixed too weakly for a Gaussian.
    misfit : float
        The χ² that the model's form would add by not being the truth's.
    warnings : sequence of Notice
    thickness : float
        A survey's count of groups when integrated over redshift, divided by the count in one thin
        slice at its mean redshift. It is 1 unless the survey is taken as that slice, and has its
        numbers of members from the stellar mass–halo mass relation.
    """

    entry: dict[str, Any]
    flags: list[Code]
    errors: dict[str, float]
    ln_error_volume: float
    weak: list[str]
    misfit: float
    warnings: Sequence[Notice]
    thickness: float = 1.0


def forecast_boxes(
    config: ForecastConfig,
    universe: MockUniverse,
    earlier: MassFunction | None,
    boxes: Sequence[BoxSettings],
) -> Forecast:
    """Return the forecast of boxes that are fitted jointly."""
    edges = config.model.edges or ()
    views = [universe.view(box, index, edges) for index, box in enumerate(boxes)]
    expected = expected_posterior(config, universe, earlier, views)

    truth = universe.function
    is_plain_mrp = expected.posterior.model.names == truth.model.names == MRP_MODEL.names
    entries: list[dict[str, Any]] = []
    for box, view, count in zip(boxes, views, expected.counts, strict=True):
        entry = {"volume": view.observation.volume, "n_halos": count}
        entry |= view.settings.model_dump(exclude_none=True, exclude={"volume"})
        if is_plain_mrp:
            entry |= _closed_form(box, view.observation, MRP(**truth.parameters))
        entries.append(entry)
    description = entries[0]
    if len(boxes) > 1:
        description = {"boxes": entries, "n_halos": sum(expected.counts)}

    warnings = [warning for box in boxes for warning in unused_volume(box, "box")]
    warnings += [warning for view in views for warning in view.warnings]
    return _forecast(expected, description, warnings)


def forecast_survey(
    config: ForecastConfig,
    universe: MockUniverse,
    earlier: MassFunction | None,
    settings: DrawnSurveySettings,
) -> Forecast:
    """Return the forecast of a survey of groups."""
    view = universe.view(settings, index=0, fitted_edges=config.model.edges or ())
    expected = expected_posterior(config, universe, earlier, [view])
    assert view.survey
    hessian = None
    if config.smhm_follows:
        hessian = _hessian_with_relation(expected, universe, settings, view)
    description = vars(view.survey.info) | {"n_halos": expected.counts[0]}
    forecast = _forecast(expected, description, view.survey.warnings, hessian)
    return replace(forecast, thickness=view.survey.thickness())


def _hessian_with_relation(
    expected: ExpectedPosterior,
    universe: MockUniverse,
    settings: DrawnSurveySettings,
    view: MockView,
) -> Floats:
    """Return the (P, P) Hessian of ln posterior in its P parameters, under `smhm_follows`.

    The stellar mass–halo mass relation is then matched anew to each model, so the groups' numbers
    of members depend on the parameters too. The Hessian is that of the priors, less the Fisher
    matrix Σ n ∂ln n ∂ln n, where n is the expected count at each observed mass and number of
    members.
    """
    posterior = expected.posterior
    truth = universe.function
    expected_groups = expected_data(view.true_ln_density(), view.observation).nodes
    assert expected_groups

    def observed_at(theta: Floats) -> tuple[LnDensity, Observation]:
        halos = replace(truth, theta=truth.model.parameters_in(posterior.reported(theta)))
        return posterior.seen_by(0, theta), universe.survey(settings, halos).observation

    priors_alone = replace(posterior, components=())
    _, prior_hessian = priors_alone.derivatives(expected.theta)
    return prior_hessian - fisher_matrix(expected_groups, expected.theta, observed_at)


def _forecast(
    expected: ExpectedPosterior,
    description: dict[str, Any],
    design_warnings: Sequence[Notice],
    hessian: Floats | None = None,
) -> Forecast:
    """Return the forecast from the curvature of the expected posterior.

    `description` opens the summary's entry, and holds `n_halos` and any `area` in square degrees.
    `hessian` stands in for the posterior's own.
    """
    posterior = expected.posterior
    laplace = within_chosen_ranges(posterior, Laplace.at(posterior, expected.theta, hessian))
    flags = _flags(expected, laplace, description)
    reported = _reported_part(posterior, laplace)

    # The form's own parameters lead a vector, before any coefficients of evolution.
    form = posterior.model.form
    form_errors = zip(form.names, reported.errors, strict=False)
    free = np.flatnonzero(form.parameters_in(posterior.space.free))
    _, ln_determinant = np.linalg.slogdet(reported.covariance[np.ix_(free, free)])

    warnings = [*design_warnings, *expected.warnings]
    if posterior.model.evolution:
        warnings += fixed_at_z0_warnings(posterior.model)
    return Forecast(
        entry=description | _describe_errors(expected, reported, flags),
        flags=flags,
        errors={name: error for name, error in form_errors if error != 0},
        ln_error_volume=ln_determinant / 2,
        weak=_weakly_fixed_names(posterior, laplace),
        misfit=expected.misfit,
        warnings=warnings,
    )


def _flags(
    expected: ExpectedPosterior, laplace: Laplace, description: dict[str, Any]
) -> list[Code]:
    """Return the flags of a design whose posterior has the Gaussian `laplace`."""
    flags = []
    if description.get("area", 0) > WHOLE_SKY:
        flags.append(Code.EXCEEDS_SKY)
    if description["n_halos"] < FEWEST_HALOS:
        flags.append(Code.TOO_FEW_HALOS)
    if loose_parameters(expected.posterior, laplace) or _has_unmeasured_bin(expected, laplace):
        flags.append(Code.UNCONSTRAINED)
    return flags


def _has_unmeasured_bin(expected: ExpectedPosterior, laplace: Laplace) -> bool:
    """Return whether any stepwise bin expects no object, or has a larger error than one gives."""
    model = expected.posterior.model
    if not model.breaks:
        return False
    largest_error = model.parameters_in(laplace.errors).max()
    return bool(expected.zero_bins or largest_error > _ERROR_OF_ONE_OBJECT)


def _reported_part(posterior: Posterior, laplace: Laplace) -> Laplace:
    """Return the Gaussian of the reported parameters alone.

    Dropping the rows of cosmic variance and the other nuisance parameters integrates over them.
    """
    whole = as_reported(posterior, laplace)
    kept = slice(posterior.space.n_reported)
    return Laplace(whole.theta[kept], whole.covariance[kept, kept], whole.peaked)


def _describe_errors(
    expected: ExpectedPosterior, reported: Laplace, flags: Sequence[Code]
) -> dict[str, Any]:
    """Return the rest of a design's entry. Its errors are NaN if the posterior has no peak.

    Both the value and the error are NaN for the `zero_bins`: stepwise bins that expect no objects.
    """
    space = expected.posterior.space
    form = expected.posterior.model.form
    covariance = reported.covariance
    if not reported.peaked:
        covariance = np.full_like(covariance, np.nan)
    estimate = GaussianEstimate(reported)
    unknown = dict.fromkeys(expected.zero_bins, np.nan)
    return {
        "values": space.named(reported.theta) | unknown,
        "errors": space.named(np.sqrt(np.diag(covariance))) | unknown,
        "flags": [flag.value for flag in flags],
        "covariance": covariance,
        "correlation": correlation(covariance),
        "derived": entries_of(measure_derived(form, estimate)),
        **describe_reparameterisations(form, estimate),
    }


def _weakly_fixed_names(posterior: Posterior, laplace: Laplace) -> list[str]:
    """Return the model's parameters whose likelihood is skewed.

    If its cut-off has a sharpness, such as β, only that is judged. An evolving model is not judged.
    """
    model = posterior.model
    if model.evolution:
        return []
    judged = model.names
    if model.hints.cut_off:
        judged = [model.hints.cut_off.sharpness]
    names = [posterior.space.names[index] for index in weakly_fixed(posterior, laplace)]
    return [name for name in names if name in judged]


def _closed_form(box: BoxSettings, observation: Observation, truth: MRP) -> dict[str, Any]:
    """Return the summary's `closed_form`, under that key, if the box has one.

    It has one for exact masses with no offset, if its `selection` makes the volume V₀ (M/pivot)^κ
    (App. D.3.3), where V₀ is `observation.volume`. It gives the expected count, the mean ln L at
    the truth, and the (4, 4) Hessian of that in `log_hs`, `alpha`, `beta` and `ln_a`.
    """
    selection = box.selection
    if not selection or selection.kappa is None or observation.scatter or box.mass_offset:
        return {}
    # Imported here because nothing else needs mpmath.
    from mrpfit.engine.likelihood.power_law import PowerLawSample

    note_library("mpmath")
    sample = PowerLawSample(
        observation.volume,
        selection.kappa,
        selection.log_pivot or 0,
        observation.log_mmin,
        observation.log_mmax,
    )
    entry = {
        "n_halos": sample.count(truth),
        "log_likelihood": sample.mean_ln_likelihood(truth, truth),
        "hessian": sample.hessian(truth),
    }
    return {"closed_form": entry}
