"""`model.prior_from`: reading the earlier result, checking it, and bringing it to the new data.

The result is put into the working units, and taken at the new data's redshift if it evolves and the
new model does not (docs/methods.md, "An earlier fit as a prior"). Its *pivots* are true log masses
and redshifts across its data, each with the number of objects that it stands for. `earlier_fit.py`
makes the prior itself.

The *working units* are the new fit's: Msun/h and Mpc/h, or Msun and Mpc under `units: physical`.
"""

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
from mrpfit.config.model import ModelSettings
from mrpfit.engine.inference.estimates import ProfileEstimate, correlation
from mrpfit.engine.inference.laplace import Laplace
from mrpfit.engine.models.model import Model
from mrpfit.engine.models.shape_prior import Pivots
from mrpfit.errors import InputError
from mrpfit.functions.doubts import poor_fit_warnings
from mrpfit.functions.from_config import named_function
from mrpfit.functions.mass_function import MassFunction
from mrpfit.functions.pivots import pivots_of
from mrpfit.stored.origin import NormalPrior
from mrpfit.units import Units

# A smaller eigenvalue of the correlation matrix shows parameters that are tied together.
_LEAST_EIGENVALUE = 1e-12
_SAME_EDGE = 1e-9  # in dex: stepwise edges that are closer than this are the same
_MOST_LN_CHANGE = 20.0  # of a pivot's count, when it is carried to another redshift
# A cone's mean redshift can differ in its last digits each time that the catalogue is read. It is
# rounded, so that the prior stays the same and a chain can resume.
_REDSHIFT_DECIMALS = 6


def read_earlier_function(
    settings: ModelSettings, model: Model, units: Units
) -> MassFunction | None:
    """Return the function that `prior_from` names, in its own units; None if that key is unset.

    It is refused if it cannot be a prior for this `model`, which is in the working `units`.
    """
    if settings.prior_from is None:
        return None
    function = named_function(settings.prior_from, units)
    origin = function.origin
    if function.model.name != model.name:
        raise InputError(
            f"model.prior_from: {origin.name} is a fit of the form {function.model.name}, not "
            f"{model.name}"
        )
    if origin.status != "ok":
        raise InputError(
            f"model.prior_from: {origin.name} has status {origin.status}, so it cannot serve as a "
            "prior"
        )
    if function.estimate is None:
        raise InputError(
            f"model.prior_from: {origin.name} has no covariance, so it cannot serve as a prior; "
            "hold its values with `model.fixed`, or give them widths with `model.priors`"
        )
    if not _same_edges(function.in_units(units).model.breaks, model.breaks):
        raise InputError(f"model.prior_from: {origin.name} has other `edges`")
    return function


def _same_edges(first: Sequence[float], second: Sequence[float]) -> bool:
    return len(first) == len(second) and np.allclose(first, second, rtol=0, atol=_SAME_EDGE)


def earlier_fit(
    stated: MassFunction,
    model: Model,
    units: Units,
    redshifts: Sequence[float],
    mass_definitions: Sequence[str] = (),
) -> EarlierFit:
    """Return an earlier result as a prior for new data.

    Parameters
    ----------
    stated : MassFunction
        The earlier result, in its own units.
    model : Model
        That of the new fit.
    units : Units
        The working units of the new fit.
    redshifts, mass_definitions : sequence
        Any that the new data sets state.
    """
    function = stated.in_units(units)
    warnings = prior_redshift_warnings(function, model, redshifts)
    pivots = None
    if stated.origin.had_prior and not stated.origin.earlier_data:
        # It had a `prior_from` of its own, and did not record which data that stood for.
        warnings.append(unknown_data_warning(function))
    elif stated.origin.datasets:
        pivots = _pivots_in(units, stated)
    normal_priors = _normal_priors(stated, function, model)

    if function.model.evolution and not model.evolution:
        z = round(float(np.mean(redshifts)), _REDSHIFT_DECIMALS) if redshifts else 0.0
        if pivots is not None:
            pivots = _carried_to(z, pivots, function)
        function = function.at(z)

    # The centre is the best fit, with the covariance that the curvature of ln L gives there.
    centre = function.best_fit
    if centre is None:
        centre = _normal_of_chain(function)
        warnings.append(rough_centre_warning(function))
    if pivots is None:
        # The prior is then a normal in the parameters, so it can cover only those of the new model.
        function, centre = _shared_with(model, function, centre)

    warnings += function.warnings
    warnings += poor_fit_warnings(function.origin)
    warnings += definition_warnings(function, mass_definitions)
    earlier = EarlierFit(function, centre, pivots, tuple(warnings), normal_priors)
    _refuse_tied_parameters(earlier)
    return earlier


def _pivots_in(units: Units, stated: MassFunction) -> Pivots:
    """Return the pivots of a function that is in its own units, with their masses in `units`."""
    pivots = pivots_of(stated)
    return replace(pivots, log_mass=pivots.log_mass + stated.dex_to(units))


def _carried_to(z: float, pivots: Pivots, function: MassFunction) -> Pivots:
    """Return the pivots of an evolving function, with the counts that they would have at `z`.

    Each count is multiplied by φ(m, z) / φ(m, z of the pivot), where φ is dn/dlog10 M.
    """
    ln_phi_at_pivots = function.model.at(function.theta, pivots.z)(pivots.log_mass)
    ln_phi_at_z = function.model.at(function.theta, z)(pivots.log_mass)
    ln_change = np.clip(ln_phi_at_z - ln_phi_at_pivots, -_MOST_LN_CHANGE, _MOST_LN_CHANGE)
    counts = pivots.counts * np.exp(ln_change)
    return Pivots(pivots.log_mass, np.full(len(counts), z), counts)


def _normal_priors(
    stated: MassFunction, converted: MassFunction, model: Model
) -> tuple[NormalPrior, ...]:
    """Return the earlier normal priors that can act on the new model, in the working units.

    They include those that the earlier fit was itself handed. `stated` is that fit in its own
    units, and `converted` is the same in the working units.
    """
    origin = stated.origin
    inherited = origin.earlier_data.normal_priors if origin.earlier_data else []
    shared = _names_of_same_meaning(stated, model)
    # A change of units adds a constant to each parameter, and so to the mean of its prior.
    changes = (converted.theta - stated.theta).tolist()
    change_of = dict(zip(stated.model.names, changes, strict=True))
    return tuple(
        NormalPrior(prior.name, prior.mean + change_of[prior.name], prior.sigma)
        for prior in (*origin.normal_priors, *inherited)
        if prior.name in shared
    )


def _names_of_same_meaning(earlier: MassFunction, model: Model) -> set[str]:
    """Return the parameters whose earlier priors still hold for those so named in the new model.

    A prior on a value at z = 0 is none on the value at another redshift. So if only the earlier
    model evolves, they are its parameters of order 0 in ln(1+z), which are constant.
    """
    shared = set(earlier.model.names) & set(model.names)
    evolution = earlier.model.evolution
    if evolution and not model.evolution:
        return {name for name in shared if evolution.orders[name] == 0}
    if earlier.origin.evolves and not evolution:
        # It was fitted as evolving, and has since been taken at one redshift.
        return set()
    return shared


def _normal_of_chain(function: MassFunction) -> Laplace:
    """Return a chain's medians and covariance, for a summary of `sample` that has no best fit."""
    estimate = function.estimate
    assert estimate
    if isinstance(estimate, ProfileEstimate):
        # The chain was not found, so this holds the summary's own values and covariance.
        return estimate.laplace
    _, covariance = estimate.describe(lambda thetas: thetas)
    return Laplace(function.theta, covariance, peaked=True)


def _shared_with(
    model: Model, function: MassFunction, centre: Laplace
) -> tuple[MassFunction, Laplace]:
    """Return the function and its Gaussian, marginalised over coefficients that the model lacks."""
    reduced = with_only(function.model, model.names)
    kept = [function.model.names.index(name) for name in reduced.names]
    marginal = Laplace(centre.theta[kept], centre.covariance[np.ix_(kept, kept)], peaked=True)
    return replace(function, model=reduced), marginal


def _refuse_tied_parameters(earlier: EarlierFit) -> None:
    """Refuse a result that measured nothing, or whose covariance cannot be inverted."""
    if (
        not earlier.measured
        or np.linalg.eigvalsh(correlation(earlier.covariance)).min() < _LEAST_EIGENVALUE
    ):
        raise InputError(
            f"model.prior_from: {earlier.function.origin.name} has parameters that are tied "
            "together, so it cannot be a prior"
        )
