"""The `model` section as a form and a prior for each parameter, and back again for the summary."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mrpfit.analysis.parameters.steps import stepwise_for
from mrpfit.config.fit import ModelSettings
from mrpfit.config.systematics import PriorSettings
from mrpfit.engine.inference.rough_curve import RoughCurve
from mrpfit.engine.likelihood.posterior import Posterior
from mrpfit.engine.models.evolution import evolving
from mrpfit.engine.models.forms import MODELS
from mrpfit.engine.models.joint_prior import JointPrior
from mrpfit.engine.models.mean_density import STEEPEST_ALPHA, normalised_model
from mrpfit.engine.models.model import Model
from mrpfit.engine.models.mrp_model import MRP_MODEL
from mrpfit.engine.models.parameters import LEAST_POSITIVE, Parameter, Prior
from mrpfit.engine.models.stepwise import StepwiseModel
from mrpfit.engine.numerics.arrays import CRITICAL_DENSITY, LN10
from mrpfit.errors import InputError, listing, nearest
from mrpfit.units import Units


def model_of(settings: ModelSettings, units: Units, pilots: Sequence[RoughCurve] = ()) -> Model:
    """Return the form, with every prior but `prior_from`. `pilots` give stepwise slopes."""
    model, density = MODELS.get(settings.form.lower()), settings.mean_density
    if settings.edges:
        model = stepwise_for(np.array(settings.edges), pilots)
    if model is None:
        raise InputError(
            f"model.form: must be one of {listing([*MODELS, 'stepwise'])}, not "
            f"{settings.form[:40]!r}"
        )
    if settings.evolution:
        given = settings.evolution
        orders = given if isinstance(given, dict) else dict.fromkeys(model.names, given)
        for name in orders.keys() - set(model.names):
            raise InputError(
                f"model.evolution.{name}: unknown parameter; use {listing(model.names)}"
            )
        model = evolving(model, orders) if settings.evolves else model
    if density and model is not MRP_MODEL:
        raise InputError("model.mean_density is for the MRP alone")
    if density is None:
        return _with_priors(model, settings)
    if settings.fixed.get("ln_a") is not None or settings.priors.get("ln_a"):
        raise InputError("model.mean_density sets ln_a, which therefore takes no prior or value")
    # A mass over a volume holds h twice.
    to_working = units.factor_from(per_h=True, what="the critical density") ** -2
    model = _with_priors(
        normalised_model(density.omega_m * CRITICAL_DENSITY * to_working), settings
    )
    log_hs, alpha, beta, ln_a = model.parameters
    if alpha.prior.low < STEEPEST_ALPHA:
        raise InputError("model.mean_density needs alpha > -2, or the mass in haloes diverges")
    excess = replace(ln_a.prior, sigma=density.sigma) if density.sigma else Prior(0, 0)
    return replace(model, parameters=(log_hs, alpha, beta, replace(ln_a, prior=excess)))


def _with_priors(model: Model, settings: ModelSettings) -> Model:
    for section, given in (("fixed", settings.fixed), ("priors", settings.priors)):
        known = [*model.names, *model.derived] if section == "priors" else model.names
        for name in given:
            if name not in known:
                close = nearest(name, known)
                hint = f"did you mean {close!r}?" if close else f"use {listing(known)}"
                raise InputError(f"model.{section}.{name}: unknown parameter; {hint}")
    parameters = (replace(each, prior=_prior(settings, each)) for each in model.parameters)
    model = replace(model, parameters=tuple(parameters))
    for name in model.derived:
        if prior := settings.priors.get(name):
            model = with_joint_prior(model, _derived_prior(model, name, prior))
    return model


def with_joint_prior(model: Model, prior: JointPrior) -> Model:
    """Return the model with one more prior, which replaces only default priors that still hold."""
    given_up = {name for earlier in model.joint_priors for name in earlier.replaces}
    replaces = tuple(
        name for name in _left_at_default(model, prior.replaces) if name not in given_up
    )
    return replace(model, joint_priors=(*model.joint_priors, replace(prior, replaces=replaces)))


def _left_at_default(model: Model, names: Iterable[str]) -> tuple[str, ...]:
    return tuple(
        name
        for name, prior in model.priors.items()
        if name in names and prior.default_bounds and math.isinf(prior.sigma)
    )


def _derived_prior(model: Model, name: str, given: PriorSettings) -> JointPrior:
    quantity = model.derived[name]
    stated = model.restated or (lambda thetas: thetas)
    mean, sigma = given.normal or (0.0, math.inf)
    log_norm = Prior(*(given.uniform or (-1e3, 1e3)), mean, sigma).log_norm
    replaces = _left_at_default(model, [quantity.stands_for])
    return JointPrior(
        lambda thetas: quantity.function(stated(thetas))[:, None],
        np.array([mean]),
        np.array([[sigma**-2]]),
        given.uniform,
        replaces,
        log_norm + (math.log(quantity.per_unit) if replaces else 0),
    )


def _prior(model: ModelSettings, parameter: Parameter) -> Prior:
    name, usual = parameter.name, [parameter.prior.low, parameter.prior.high]
    value, given = model.fixed.get(name), model.priors.get(name)
    if value is not None and given is not None:
        raise InputError(f"model: {name} is both fixed and given a prior; remove one")
    low, high = (given and given.uniform) or usual
    if value is not None:
        low = high = value
    if parameter.positive:
        if low < 0 or high <= LEAST_POSITIVE:
            raise InputError(f"model: {name} must be above {LEAST_POSITIVE}")
        low = max(low, LEAST_POSITIVE)
    mean, sigma = (given and given.normal) or (0.0, math.inf)
    centre = mean if math.isfinite(sigma) and not (given and given.uniform) else None
    span = usual[1] - usual[0]
    if low > usual[1] + 5 * span or (
        centre is not None and not low - 2 * sigma <= centre <= high + 2 * sigma
    ):
        raise InputError(f"model: the value for {name} is far outside its usual range, {usual}")
    return Prior(low, high, mean, sigma, default_bounds=not (given and given.uniform))


def describe_model(
    settings: ModelSettings, posterior: Posterior, tolerance: float
) -> dict[str, Any]:
    model, space, density = posterior.model, posterior.space, settings.mean_density
    priors = {each.name: _describe(each.prior) for each in space.parameters[: space.n_reported]}
    if density:
        del priors["ln_a"]
    for name in posterior.model.derived:
        if given := settings.priors.get(name):
            priors[name] = given.model_dump(exclude_none=True)
    return {
        "form": posterior.model.name,
        "priors": priors,
        "mean_density": density and density.model_dump(),
        "tolerance": None if settings.tolerance is None else tolerance,
        "evolution": posterior.model.evolution and posterior.model.evolution.orders,
        "edges": settings.edges,
        "slopes": np.array(model.slopes) / LN10 if isinstance(model, StepwiseModel) else None,
    }


def _describe(prior: Prior) -> dict[str, Any]:
    if prior.fixed:
        return {"fixed": prior.low}
    normal = {"normal": [prior.mean, prior.sigma]} if math.isfinite(prior.sigma) else {}
    return {"uniform": [prior.low, prior.high]} | normal
