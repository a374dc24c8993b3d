"""`model.prior_from`: read the earlier result, check it, and bring it to the new data."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mrpfit.analysis.parameters.earlier_fit import EarlierFit, with_only
from mrpfit.analysis.parameters.prior_doubts import (
    definition_warnings,
    prior_redshift_warnings,
    rough_centre_warning,
    unknown_data_warning,
)
from mrpfit.config.fit import ModelSettings
from mrpfit.engine.inference.estimates import ProfileEstimate, correlation
from mrpfit.engine.inference.uncertainty import Laplace
from mrpfit.engine.models.model import Model
from mrpfit.engine.models.shape_prior import Pivots
from mrpfit.errors import InputError
from mrpfit.functions.doubts import poor_fit_warnings
from mrpfit.functions.from_config import named_function
from mrpfit.functions.mass_function import MassFunction
from mrpfit.functions.pivots import pivots_of
from mrpfit.stored.summary_file import NormalPrior
from mrpfit.units import Units

# A smaller eigenvalue of the correlations shows parameters that are tied together.
_TIED = 1e-12
_SAME_EDGE = 1e-9
# In ln of a count.
_MOST_CHANGE = 20.0


def read_earlier_function(
    settings: ModelSettings, model: Model, units: Units
) -> MassFunction | None:
    """Return the function that `prior_from` names, in its own units, or refuse it."""
    if settings.prior_from is None:
        return None
    function = named_function(settings.prior_from, units)
    origin = function.origin
    subject = f"model.prior_from: {origin.name}"
    if function.model.name != model.name:
        raise InputError(f"{subject} is a fit of the form {function.model.name}, not {model.name}")
    if origin.status != "ok":
        raise InputError(f"{subject} has status {origin.status}, so it cannot serve as a prior")
    if function.estimate is None:
        raise InputError(
            f"{subject} has no covariance, so it cannot serve as a prior; hold its values with "
            "`model.fixed`, or give them widths with `model.priors`"
        )
    edges = function.in_units(units).model.breaks
    if len(edges) != len(model.breaks) or not np.allclose(edges, model.breaks, 0, _SAME_EDGE):
        raise InputError(f"{subject} has other `edges`")
    return function


def earlier_fit(
    stated: MassFunction,
    model: Model,
    units: Units,
    redshifts: Sequence[float],
    mass_definitions: Sequence[str] = (),
) -> EarlierFit:
    """Return the prior that a function, in its own units, puts on new data at these redshifts."""
    function = stated.in_units(units)
    warnings = prior_redshift_warnings(function, model, redshifts)
    pivots = None
    if stated.origin.had_prior and not stated.origin.earlier_data:
        warnings.append(unknown_data_warning(function))
    elif stated.origin.datasets:
        pivots = pivots_of(stated)
        pivots = replace(pivots, log_mass=pivots.log_mass + stated.dex_to(units))
    priors = _normal_priors(stated, function, model)
    if function.model.evolution and not model.evolution:
        # A cone's mean differs in its last digits between passes, and a chain must still resume.
        z = round(float(np.mean(redshifts)), 6) if redshifts else 0.0
        pivots = pivots and _carried_to(z, pivots, function)
        function = function.at(z)

    centre = function.best_fit
    if centre is None:
        centre = _normal_of_chain(function)
        warnings.append(rough_centre_warning(function))
    if pivots is None:
        function, centre = _shared_with(model, function, centre)
    warnings += [*function.warnings, *poor_fit_warnings(function.origin)]
    warnings += definition_warnings(function, mass_definitions)
    earlier = EarlierFit(function, centre, pivots, tuple(warnings), priors)
    if not earlier.measured or np.linalg.eigvalsh(correlation(earlier.covariance)).min() < _TIED:
        raise InputError(
            f"model.prior_from: {function.origin.name} has parameters that are tied together, so "
            "it cannot be a prior"
        )
    return earlier


def _normal_priors(
    stated: MassFunction, converted: MassFunction, model: Model
) -> tuple[NormalPrior, ...]:
    """Return the earlier normal priors that can act on the new model, in the working units."""
    origin = stated.origin
    inherited = origin.earlier_data.normal_priors if origin.earlier_data else []
    shared = set(stated.model.names) & set(model.names)
    if (evolution := stated.model.evolution) and not model.evolution:
        # A prior on a value at z = 0 is none on the value at another redshift.
        shared = {name for name in shared if not evolution.orders[name]}
    elif origin.evolves and not evolution:
        shared = set()
    changes = dict(zip(stated.model.names, (converted.theta - stated.theta).tolist(), strict=True))
    return tuple(
        prior._replace(mean=prior.mean + changes[prior.name])
        for prior in (*origin.normal_priors, *inherited)
        if prior.name in shared
    )


def _shared_with(
    model: Model, function: MassFunction, centre: Laplace
) -> tuple[MassFunction, Laplace]:
    """Return the function and its centre without the coefficients that the model lacks."""
    form = with_only(function.model, model.names)
    kept = [function.model.names.index(name) for name in form.names]
    marginal = Laplace(centre.theta[kept], centre.covariance[np.ix_(kept, kept)], peaked=True)
    return replace(function, model=form), marginal


def _carried_to(z: float, pivots: Pivots, function: MassFunction) -> Pivots:
    """Return the pivots of an evolving function, with the counts that they would have at `z`."""
    at_own_z = function.model.at(function.theta, pivots.z)(pivots.log_mass)
    at_new_z = function.model.at(function.theta, z)(pivots.log_mass)
    counts = pivots.counts * np.exp(np.clip(at_new_z - at_own_z, -_MOST_CHANGE, _MOST_CHANGE))
    return Pivots(pivots.log_mass, np.full(len(counts), z), counts)


def _normal_of_chain(function: MassFunction) -> Laplace:
    """Return the medians and covariance of a summary of `sample` that kept no curvature."""
    estimate = function.estimate
    assert estimate
    if isinstance(estimate, ProfileEstimate):
        return estimate.laplace
    return Laplace(function.theta, estimate.describe(lambda thetas: thetas)[1], peaked=True)
