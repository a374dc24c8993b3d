"""The value, error and covariance of each parameter and derived quantity, for the summary.

They come from an `Estimate`: the Gaussian at a best fit, that with profile intervals, or a chain.
All are in Msun/h and Mpc/h, or in Msun and Mpc under `units: physical`. A model's *form* is its
formula, such as the MRP, without any evolution.

An estimate is of whole vectors of P parameters, in which the model's come first, then any mass
offsets, and then the nuisance parameters that are not reported.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from mrpfit.engine.inference.estimates import (
    ChainEstimate,
    Estimate,
    Measurement,
    ProfileEstimate,
    Quantities,
    correlation,
)
from mrpfit.engine.inference.laplace import Laplace
from mrpfit.engine.likelihood.posterior import Posterior
from mrpfit.engine.models import reparameterise
from mrpfit.engine.models.model import Model
from mrpfit.engine.models.mrp_model import MRP_MODEL
from mrpfit.engine.numerics.arrays import Floats


@dataclass(frozen=True)
class ParameterSet:
    """Q quantities by name, and their (Q, Q) covariance in the same order."""

    parameters: dict[str, Measurement]
    covariance: Floats

    @classmethod
    def of(cls, names: Sequence[str], estimate: Estimate, function: Quantities) -> "ParameterSet":
        """Return what is known of the (..., Q) values that `function` gives of (..., P) vectors."""
        measurements, covariance = estimate.describe(function)
        return cls(dict(zip(names, measurements, strict=True)), covariance)

    def entries(self) -> dict[str, Any]:
        """Return the summary's `parameters` and `covariance`."""
        return {"parameters": entries_of(self.parameters), "covariance": self.covariance}


@dataclass(frozen=True)
class Measurements:
    """What a fit found of its parameters.

    Attributes
    ----------
    reported : ParameterSet
        The model's parameters, and any mass offsets.
    derived : dict of Measurement
        The form's derived quantities, such as `log_ht`, by name.
    at_redshift : dict of ParameterSet
        Under evolution, the form's own parameters at each redshift of the data.
    boundary : (n_models, n_model_parameters) array or None
        If the likelihood is skewed, models at which ln L + ln prior is ½ below its peak. Their
        envelope is nearly the 68% range of any one quantity.
    """

    reported: ParameterSet
    derived: dict[str, Measurement]
    at_redshift: dict[float, ParameterSet]
    boundary: Floats | None


def as_reported(posterior: Posterior, laplace: Laplace) -> Laplace:
    """Return a Gaussian in the posterior's parameters as one in those that results report.

    They differ only under `model.mean_density`, which fits ln(ρ_haloes/ρ_matter) in place of ln A.
    """
    return laplace.mapped(posterior.reported) if posterior.model.to_reported else laplace


def measure(posterior: Posterior, estimate: Estimate, redshifts: Sequence[float]) -> Measurements:
    """Return all that is reported of the parameters. `redshifts` are those of the data."""
    model = posterior.model
    reported = _measure_reported(posterior, estimate)
    derived = measure_derived(model, estimate)
    boundary = None
    if isinstance(estimate, ProfileEstimate):
        derived = {
            name: _with_derived_intervals(name, measurement, estimate)
            for name, measurement in derived.items()
        }
        if estimate.boundary is not None:
            boundary = model.parameters_in(estimate.boundary)
    at_redshift = measure_epochs(model, estimate, redshifts) if model.evolution else {}
    return Measurements(reported, derived, at_redshift, boundary)


def _measure_reported(posterior: Posterior, estimate: Estimate) -> ParameterSet:
    """Return the model's parameters and the mass offsets, each marked as fixed or not."""
    n_reported = posterior.space.n_reported
    measurements, covariance = estimate.describe(lambda thetas: thetas[..., :n_reported])
    parameters = {}
    for index, measurement in enumerate(measurements):
        name = posterior.space.names[index]
        intervals = measurement.intervals
        if isinstance(estimate, ProfileEstimate):
            intervals = estimate.intervals.get(name)
        is_fixed = not posterior.varying[index]
        parameters[name] = replace(measurement, intervals=intervals, fixed=is_fixed)
    return ParameterSet(parameters, covariance)


def _with_derived_intervals(
    name: str, derived: Measurement, estimate: ProfileEstimate
) -> Measurement:
    """Return a derived quantity with its profile intervals.

    One that has a value but no profile cannot vary, so its 68% and 95% intervals hold that value
    alone. One that is NaN and has no profile has no intervals.
    """
    if name in estimate.intervals or not np.isfinite(derived.value):
        return replace(derived, intervals=estimate.intervals.get(name))
    one_point = [derived.value, derived.value]
    return replace(derived, intervals=[one_point, one_point])


def measure_derived(model: Model, estimate: Estimate) -> dict[str, Measurement]:
    """Return the model's derived quantities, by name."""

    def derived(thetas: Floats) -> Floats:
        return model.derive(model.parameters_in(thetas))

    return ParameterSet.of(list(model.derived), estimate, derived).parameters


def measure_epochs(
    model: Model, estimate: Estimate, redshifts: Sequence[float]
) -> dict[float, ParameterSet]:
    """Return the parameters of an evolving model's form at each redshift."""
    evolution = model.evolution
    assert evolution
    names = evolution.form.names
    return {z: ParameterSet.of(names, estimate, partial(evolution.at, z=z)) for z in redshifts}


def entries_of(measurements: dict[str, Measurement]) -> dict[str, dict[str, Any]]:
    """Return each measurement as the summary holds it, by name."""
    return {name: measurement.entry() for name, measurement in measurements.items()}


def describe_reparameterisations(model: Model, estimate: Estimate) -> dict[str, Any]:
    """Return the summary's `reparameterisations`, under that key (Murray et al. 2018, App. B).

    The result is empty unless the model is an MRP that does not evolve.
    """
    if model.names != MRP_MODEL.names:
        return {}
    entries = {
        name: _describe_reparameterisation(estimate, transform)
        for name, transform in reparameterise.TRANSFORMS.items()
    }
    return {"reparameterisations": entries}


def _describe_reparameterisation(estimate: Estimate, transform: Quantities) -> dict[str, Any]:
    """Return the entry for one `transform` of the MRP's parameters to (log μ, ν, δ, ln A)."""

    def transformed(thetas: Floats) -> Floats:
        return transform(MRP_MODEL.parameters_in(thetas))

    measured = ParameterSet.of(reparameterise.NAMES, estimate, transformed)
    if np.isfinite(measured.parameters["log_mu"].value):
        return {
            "exists": True,
            **measured.entries(),
            "correlation": correlation(measured.covariance),
        }
    # Only the HT form, whose μ is H_T, can fail to exist.
    if isinstance(estimate, ChainEstimate):
        message = (
            "no HT form: H_T exists only for alpha > -2, and part of the posterior has alpha <= -2"
        )
    else:
        message = "no HT form: H_T exists only for alpha > -2, and this model has alpha <= -2"
    return {"exists": False, "message": message}
