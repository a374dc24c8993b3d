"""The config's `model` section as a form with its priors, and back again for `summary.json`.

A *form* is a family of mass functions, such as the MRP. Each of its parameters has a default prior,
which is uniform over a wide range. `model.fixed` and `model.priors` replace those. A *joint prior*
is one on a function of the parameters. It comes from a prior on a derived quantity such as
`log_ht`, which is log10 of the paper's mass mode H_T. Or it comes from the earlier fit that
`model.prior_from` names, which is not added here. The *evidence* is the integral of the likelihood
times the prior, so it needs normalised priors.

The *stepwise* form has a free density in each bin between `model.edges`. Within a bin it is a power
law, whose *slope* d ln φ / d log10 M is taken from the data beforehand. Here φ is dn/dlog10 M.
"""

import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mrpfit.analysis.parameters.step_slopes import stepwise_for
from mrpfit.config.model import ModelSettings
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
from mrpfit.engine.numerics.arrays import CRITICAL_DENSITY, LN10, Floats
from mrpfit.errors import InputError, listing, nearest
from mrpfit.units import Units

_MOST_CHARACTERS_QUOTED = 40  # of an unknown form's name
# The range over which a prior on a derived quantity is normalised, if it has no bounds.
_DERIVED_RANGE = (-1e3, 1e3)
# A prior is refused if its lower bound is more than this many default ranges above the default,
_MOST_RANGES_ABOVE = 5
# or if its normal is centred more than this many σ outside the default bounds.
_MOST_SIGMAS_OUTSIDE = 2


def model_of(settings: ModelSettings, units: Units, pilots: Sequence[RoughCurve] = ()) -> Model:
    """Return the model that the settings describe, with every prior but `prior_from`.

    Parameters
    ----------
    settings : ModelSettings
    units : Units
        Those of the fit, in which `model.mean_density` is imposed: Msun/h and Mpc/h, or Msun
        and Mpc.
    pilots : sequence of RoughCurve
        The estimates of ln φ that give a stepwise model its slopes. Without any, those are zero.
    """
    form = _named_form(settings, pilots)
    model = _with_evolution(form, settings)
    if settings.mean_density is None:
        return _with_priors(model, settings)
    if model is not MRP_MODEL:
        raise InputError("model.mean_density is for the MRP alone")
    return _mrp_of_mean_density(settings, units)


def _named_form(settings: ModelSettings, pilots: Sequence[RoughCurve]) -> Model:
    """Return the form that `model.form` names, with its default priors."""
    if settings.edges:
        return stepwise_for(np.array(settings.edges), pilots)
    form = MODELS.get(settings.form.lower())
    if form is None:
        raise InputError(
            f"model.form: must be one of {listing([*MODELS, 'stepwise'])}, not "
            f"{settings.form[:_MOST_CHARACTERS_QUOTED]!r}"
        )
    return form


def _with_evolution(form: Model, settings: ModelSettings) -> Model:
    """Return the form with its parameters as polynomials in ln(1+z), if any has an order above 0.

    `model.evolution` is one order for all the parameters, or a mapping of names to orders.
    """
    if not settings.evolution:
        return form
    if isinstance(settings.evolution, dict):
        orders = settings.evolution
    else:
        orders = dict.fromkeys(form.names, settings.evolution)
    if unknown := orders.keys() - set(form.names):
        raise InputError(
            f"model.evolution.{unknown.pop()}: unknown parameter; use {listing(form.names)}"
        )
    return evolving(form, orders) if settings.evolves else form


def _mrp_of_mean_density(settings: ModelSettings, units: Units) -> Model:
    """Return the MRP whose haloes hold the mean density of matter, ρ₀ = Ωm ρ_crit.

    Its fourth parameter keeps the name `ln_a`, but is Δ = ln(density in haloes / ρ₀). That has a
    normal prior about 0 whose width is `mean_density.sigma`, and is fixed at 0 if the width is 0.
    """
    constraint = settings.mean_density
    assert constraint
    if settings.fixed.get("ln_a") is not None or settings.priors.get("ln_a"):
        raise InputError("model.mean_density sets ln_a, which therefore takes no prior or value")
    # ρ_crit is in (Msun/h)/(Mpc/h)³. Mass and length convert by one factor f, so it takes f/f³.
    to_working_units = units.factor_from(per_h=True, what="the critical density") ** -2
    mean_density = constraint.omega_m * CRITICAL_DENSITY * to_working_units
    model = _with_priors(normalised_model(mean_density), settings)

    log_hs, alpha, beta, delta = model.parameters
    if alpha.prior.low < STEEPEST_ALPHA:
        raise InputError("model.mean_density needs alpha > -2, or the mass in haloes diverges")
    delta_prior = replace(delta.prior, sigma=constraint.sigma) if constraint.sigma else Prior(0, 0)
    return replace(model, parameters=(log_hs, alpha, beta, replace(delta, prior=delta_prior)))


def _with_priors(model: Model, settings: ModelSettings) -> Model:
    """Return the model under `model.fixed` and `model.priors`."""
    _refuse_unknown_names("fixed", settings.fixed, known=model.names)
    _refuse_unknown_names("priors", settings.priors, known=[*model.names, *model.derived])
    parameters = tuple(
        replace(parameter, prior=_parameter_prior(parameter, settings))
        for parameter in model.parameters
    )
    model = replace(model, parameters=parameters)
    for name in model.derived:
        if given := settings.priors.get(name):
            model = with_joint_prior(model, _derived_prior(model, name, given))
    return model


def _refuse_unknown_names(section: str, names: Iterable[str], known: Sequence[str]) -> None:
    """Refuse the first of the names under `model.<section>` that the model does not have."""
    for name in names:
        if name in known:
            continue
        if close := nearest(name, known):
            raise InputError(f"model.{section}.{name}: unknown parameter; did you mean {close!r}?")
        raise InputError(f"model.{section}.{name}: unknown parameter; use {listing(known)}")


def _parameter_prior(parameter: Parameter, settings: ModelSettings) -> Prior:
    """Return the prior that the settings give to one parameter, or else its default."""
    name = parameter.name
    fixed_value = settings.fixed.get(name)
    given = settings.priors.get(name)
    if fixed_value is not None and given is not None:
        raise InputError(f"model: {name} is both fixed and given a prior; remove one")
    uniform = given.uniform if given else None
    normal = given.normal if given else None

    if fixed_value is not None:
        low = high = fixed_value
    else:
        low, high = uniform or (parameter.prior.low, parameter.prior.high)
    if parameter.positive:
        if low < 0 or high <= LEAST_POSITIVE:
            raise InputError(f"model: {name} must be above {LEAST_POSITIVE}")
        low = max(low, LEAST_POSITIVE)
    mean, sigma = normal or (0.0, math.inf)

    prior = Prior(low, high, mean, sigma, default_bounds=not uniform)
    _refuse_far_prior(parameter, prior)
    return prior


def _refuse_far_prior(parameter: Parameter, prior: Prior) -> None:
    """Refuse a prior that starts far above the default range, or is centred far outside it.

    A fixed value starts at itself. A normal's centre is tested only if no bounds were given.
    """
    default = parameter.prior
    starts_far_above = prior.low > default.high + _MOST_RANGES_ABOVE * (default.high - default.low)
    margin = _MOST_SIGMAS_OUTSIDE * prior.sigma
    centred_far_outside = (
        prior.default_bounds
        and math.isfinite(prior.sigma)
        and not prior.low - margin <= prior.mean <= prior.high + margin
    )
    if starts_far_above or centred_far_outside:
        raise InputError(
            f"model: the value for {parameter.name} is far outside its usual range, "
            f"{[default.low, default.high]}"
        )


def _derived_prior(model: Model, name: str, given: PriorSettings) -> JointPrior:
    """Return the joint prior on the derived quantity of this name.

    A quantity *stands for* the parameter whose place it could take, as log H_T could log H★'s. In
    the evidence, this prior is divided by its integral, and replaces that parameter's prior if that
    is still the default.
    """
    quantity = model.derived[name]
    # Under `mean_density`, the fitted Δ must first be turned into the ln A that is reported.
    to_reported = model.to_reported

    def values(thetas: Floats) -> Floats:
        """Return the (B, 1) values of the quantity, for a (B, P) batch of fitted parameters."""
        reported = to_reported(thetas) if to_reported else thetas
        return quantity.function(reported)[:, None]

    mean, sigma = given.normal or (0.0, math.inf)
    low, high = given.uniform or _DERIVED_RANGE
    replaces = _names_with_default_priors(model, [quantity.stands_for])
    ln_integral = Prior(low, high, mean, sigma).ln_normalisation
    if replaces:
        # The integral is over that parameter, which changes by `per_unit` per unit of the quantity.
        ln_integral += math.log(quantity.per_unit)
    precision = np.array([[sigma**-2]])
    return JointPrior(values, np.array([mean]), precision, given.uniform, replaces, ln_integral)


def with_joint_prior(model: Model, prior: JointPrior) -> Model:
    """Return the model with one more joint prior.

    In the evidence, it replaces only the default priors that no other has replaced.
    """
    already_replaced = {name for other in model.joint_priors for name in other.replaces}
    replaceable = _names_with_default_priors(model, prior.replaces)
    replaces = tuple(name for name in replaceable if name not in already_replaced)
    return replace(model, joint_priors=(*model.joint_priors, replace(prior, replaces=replaces)))


def _names_with_default_priors(model: Model, names: Collection[str]) -> tuple[str, ...]:
    """Return those of these parameters that are free, and were given no bounds and no normal."""
    return tuple(
        name
        for name, prior in model.priors.items()
        if name in names and prior.default_bounds and math.isinf(prior.sigma) and not prior.fixed
    )


def describe_model(
    settings: ModelSettings, posterior: Posterior, tolerance: float
) -> dict[str, Any]:
    """Return the summary's `model`, without its `prior_from`.

    `tolerance` is the rms fraction by which the true mass function was allowed to depart from the
    form, with `auto` worked out. Stepwise `slopes` are converted to d log10 φ / d log10 M.
    """
    model = posterior.model
    return {
        "form": model.name,
        "priors": _describe_priors(settings, posterior),
        "mean_density": settings.mean_density.model_dump() if settings.mean_density else None,
        "tolerance": None if settings.tolerance is None else tolerance,
        "evolution": model.evolution.orders if model.evolution else None,
        "edges": settings.edges,
        "slopes": np.array(model.slopes) / LN10 if isinstance(model, StepwiseModel) else None,
    }


def _describe_priors(settings: ModelSettings, posterior: Posterior) -> dict[str, Any]:
    """Return the priors of the model's parameters, any mass offsets, and any derived quantities.

    A *mass offset* is a fitted bias of one data set's log masses, in dex.
    """
    space = posterior.space
    model_and_offsets = space.parameters[: space.n_reported]
    priors = {parameter.name: _describe_prior(parameter.prior) for parameter in model_and_offsets}
    if settings.mean_density:
        # The prior under this name is on Δ, and `mean_density` describes it.
        del priors["ln_a"]
    for name in posterior.model.derived:
        if given := settings.priors.get(name):
            priors[name] = given.model_dump(exclude_none=True)
    return priors


def _describe_prior(prior: Prior) -> dict[str, Any]:
    """Return a prior as its `fixed` value, or as its `uniform` bounds and any `normal`."""
    if prior.fixed:
        return {"fixed": prior.low}
    entry = {"uniform": [prior.low, prior.high]}
    if math.isfinite(prior.sigma):
        entry["normal"] = [prior.mean, prior.sigma]
    return entry
