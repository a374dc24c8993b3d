"""The `model` section as a form and a prior for each parameter, and back again for the summary."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mrpfit.analysis.parameters.steps import stepwise_for
from mrpfit.config.fit import ModelSettings
from mrpfit.config.systematics import PriorSettings
from mrpfit.engine.inference.estimates import correlation
from mrpfit.engine.inference.rough_curve import RoughCurve
from mrpfit.engine.likelihood.posterior import Posterior
from mrpfit.engine.models.evolution import evolving
from mrpfit.engine.models.forms import MODELS
from mrpfit.engine.models.joint_prior import JointPrior
from mrpfit.engine.models.mean_density import STEEPEST_ALPHA, normalised_model
from mrpfit.engine.models.model import Model
from mrpfit.engine.models.mrp_model import MRP_MODEL
from mrpfit.engine.models.parameters import Parameter, Prior
from mrpfit.engine.models.stepwise import StepwiseModel
from mrpfit.engine.numerics.arrays import CRITICAL_DENSITY, LN10, Floats
from mrpfit.errors import InputError, listing, nearest
from mrpfit.notices import Code, Notice
from mrpfit.stored.summary_file import StoredFit, read_fit
from mrpfit.units import Units

_LEAST_POSITIVE = 0.01


def model_of(settings: ModelSettings, units: Units, pilots: Sequence[RoughCurve] = ()) -> Model:
    """The form that the config names, with its priors. `pilots` give stepwise slopes."""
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
        return _with_priors(model, settings, units)
    if settings.fixed.get("ln_a") is not None or settings.priors.get("ln_a"):
        raise InputError("model.mean_density sets ln_a, which therefore takes no prior or value")
    # A mass over a volume holds h twice.
    to_working = units.factor_from(per_h=True, what="the critical density") ** -2
    model = _with_priors(
        normalised_model(density.omega_m * CRITICAL_DENSITY * to_working), settings, units
    )
    log_hs, alpha, beta, ln_a = model.parameters
    if alpha.prior.low < STEEPEST_ALPHA:
        raise InputError("model.mean_density needs alpha > -2, or the mass in haloes diverges")
    excess = replace(ln_a.prior, sigma=density.sigma) if density.sigma else Prior(0, 0)
    return replace(model, parameters=(log_hs, alpha, beta, replace(ln_a, prior=excess)))


def _with_priors(model: Model, settings: ModelSettings, units: Units) -> Model:
    for section, given in (("fixed", settings.fixed), ("priors", settings.priors)):
        known = [*model.names, *model.derived] if section == "priors" else model.names
        for name in given:
            if name not in known:
                close = nearest(name, known)
                hint = f"did you mean {close!r}?" if close else f"use {listing(known)}"
                raise InputError(f"model.{section}.{name}: unknown parameter; {hint}")
    parameters = (replace(each, prior=_prior(settings, each)) for each in model.parameters)
    model = replace(model, parameters=tuple(parameters))
    joint = [
        _derived_prior(model, name, prior)
        for name in model.derived
        if (prior := settings.priors.get(name))
    ]
    if settings.prior_from:
        joint.append(_earlier_prior(model, read_fit(settings.prior_from), units))
    # A default prior is given up only once.
    seen: set[str] = set()
    for index, each in enumerate(joint):
        joint[index] = replace(each, replaces=tuple(set(each.replaces) - seen))
        seen |= set(each.replaces)
    return replace(model, joint_priors=tuple(joint))


def _stated(model: Model) -> Callable[[Floats], Floats]:
    return model.restated or (lambda thetas: thetas)


def _left_at_default(model: Model, names: Iterable[str]) -> tuple[str, ...]:
    return tuple(
        each.name
        for each in model.parameters
        if each.name in names and each.prior.default_bounds and math.isinf(each.prior.sigma)
    )


def _derived_prior(model: Model, name: str, given: PriorSettings) -> JointPrior:
    quantity = model.derived[name]
    mean, sigma = given.normal or (0.0, math.inf)
    log_norm = Prior(*(given.uniform or (-1e3, 1e3)), mean, sigma).log_norm
    replaces = _left_at_default(model, [quantity.stands_for])
    return JointPrior(
        lambda thetas: quantity.function(_stated(model)(thetas))[:, None],
        np.array([mean]),
        np.array([[sigma**-2]]),
        given.uniform,
        replaces,
        log_norm + (math.log(quantity.per_unit) if replaces else 0),
    )


def _earlier_prior(model: Model, earlier: StoredFit, units: Units) -> JointPrior:
    """The Gaussian of an earlier result, over the parameters that were free in it."""
    key = f"model.prior_from: {earlier.path}"
    if earlier.form != model.name:
        raise InputError(f"{key} is a fit of the form {earlier.form}, not {model.name}")
    if earlier.covariance is None or earlier.status != "ok":
        lacks = "no covariance" if earlier.status == "ok" else f"status {earlier.status}"
        raise InputError(f"{key} has {lacks}, so it cannot serve as a prior")
    if earlier.units.system != units.system:
        raise InputError(f"{key} is in {earlier.units.mass}; set `units: {earlier.units.system}`")
    if earlier.steps and not np.array_equal(earlier.steps[0], model.breaks):
        raise InputError(f"{key} has other `edges`")
    order = list(earlier.values)
    names = [
        n
        for n in model.names
        if n in order and earlier.covariance[order.index(n), order.index(n)] > 0
    ]
    theirs, ours = (
        [order.index(name) for name in names],
        [model.names.index(name) for name in names],
    )
    covariance = earlier.covariance[np.ix_(theirs, theirs)]
    if not names or np.linalg.eigvalsh(correlation(covariance)).min() < 1e-12:
        raise InputError(f"{key} has parameters that are tied together, so it cannot be a prior")
    # The fixed ones are given, so the prior is normalised over the others.
    precision = np.linalg.inv(covariance).astype(float)
    free = np.array([not model.parameters[index].prior.fixed for index in ours])
    mean = np.array([earlier.values[name] for name in names])
    held = np.array([model.parameters[index].prior.low for index in ours])[~free] - mean[~free]
    log_norm = -np.linalg.slogdet(precision[np.ix_(free, free)] / (2 * math.pi))[1] / 2
    log_norm -= held @ np.linalg.solve(covariance[np.ix_(~free, ~free)], held) / 2
    return JointPrior(
        lambda thetas: _stated(model)(thetas)[:, ours],
        mean,
        precision,
        replaces=_left_at_default(model, names),
        log_norm=log_norm,
    )


def reused_data_warnings(
    settings: ModelSettings, entries: Sequence[Mapping[str, Any]]
) -> list[Notice]:
    """Data that made the prior would be counted twice."""
    if settings.prior_from is None:
        return []

    def mark(entry: Mapping[str, Any]) -> tuple[object, ...]:
        return (
            Path(entry["path"]).name,
            entry.get("n_halos"),
            entry.get("n_points"),
            entry.get("volume"),
        )

    earlier = {mark(entry) for entry in read_fit(settings.prior_from).datasets}
    return [
        Notice(
            Code.REPEATED_DATA,
            f"{entry['path']} seems to be in the fit that `model.prior_from` names, so it is "
            "counted twice and the errors are too small; remove one",
        )
        for entry in entries
        if mark(entry) in earlier
    ]


def _prior(model: ModelSettings, parameter: Parameter) -> Prior:
    name, usual = parameter.name, [parameter.prior.low, parameter.prior.high]
    value, given = model.fixed.get(name), model.priors.get(name)
    if value is not None and given is not None:
        raise InputError(f"model: {name} is both fixed and given a prior; remove one")
    low, high = (given and given.uniform) or usual
    if value is not None:
        low = high = value
    if parameter.positive:
        if low < 0 or high <= _LEAST_POSITIVE:
            raise InputError(f"model: {name} must be above {_LEAST_POSITIVE}")
        low = max(low, _LEAST_POSITIVE)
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
    earlier = None
    if settings.prior_from:
        joint = posterior.model.joint_priors[-1]
        earlier = {"mean": joint.mean, "covariance": np.linalg.inv(joint.precision)}
    return {
        "form": posterior.model.name,
        "priors": priors,
        "mean_density": density and density.model_dump(),
        "prior_from": earlier,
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
