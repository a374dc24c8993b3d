"""The value, error and covariance of each parameter and derived quantity."""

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
from mrpfit.engine.likelihood.posterior import Posterior
from mrpfit.engine.models import reparameterise
from mrpfit.engine.models.model import Model
from mrpfit.engine.models.mrp_model import MRP_MODEL
from mrpfit.engine.numerics.arrays import Floats


@dataclass(frozen=True)
class ParameterSet:
    """Some quantities by name, and their covariance."""

    parameters: dict[str, Measurement]
    covariance: Floats

    @classmethod
    def of(cls, names: Sequence[str], estimate: Estimate, function: Quantities) -> "ParameterSet":
        measurements, covariance = estimate.describe(function)
        return cls(dict(zip(names, measurements, strict=True)), covariance)

    def entries(self) -> dict[str, Any]:
        return {"parameters": entries_of(self.parameters), "covariance": self.covariance}


@dataclass(frozen=True)
class Measurements:
    """What a fit found of its parameters.

    Attributes
    ----------
    reported : ParameterSet
        The model's parameters, and any mass offsets.
    derived : dict of Measurement
    at_redshift : dict of ParameterSet
        Under evolution, the form's own parameters at each redshift of the data.
    boundary : (n, P) ndarray or None
        Models at the edge of the 68% region, if the likelihood is skewed.
    """

    reported: ParameterSet
    derived: dict[str, Measurement]
    at_redshift: dict[float, ParameterSet]
    boundary: Floats | None


def measure(posterior: Posterior, estimate: Estimate, redshifts: Sequence[float]) -> Measurements:
    """Return all that is reported of the parameters. `redshifts` are those of the data."""
    model, size = posterior.model, posterior.space.n_reported
    reported = ParameterSet.of(
        posterior.space.names[:size], estimate, lambda theta: theta[..., :size]
    )
    parameters = {
        name: replace(measurement, fixed=not varies)
        for (name, measurement), varies in zip(
            reported.parameters.items(), posterior.varying, strict=False
        )
    }
    derived = measure_derived(model, estimate)
    boundary = None
    if isinstance(estimate, ProfileEstimate):
        parameters = {
            name: replace(measurement, intervals=estimate.intervals.get(name))
            for name, measurement in parameters.items()
        }
        derived = {name: _profiled(name, found, estimate) for name, found in derived.items()}
        if estimate.boundary is not None:
            boundary = model.parameters_in(estimate.boundary)
    at_redshift = measure_epochs(model, estimate, redshifts) if model.evolution else {}
    return Measurements(replace(reported, parameters=parameters), derived, at_redshift, boundary)


def _profiled(name: str, derived: Measurement, estimate: ProfileEstimate) -> Measurement:
    """Return it with its intervals. One that is fixed is its own, and one that is NaN has none."""
    if name in estimate.intervals or not np.isfinite(derived.value):
        return replace(derived, intervals=estimate.intervals.get(name))
    return replace(derived, intervals=[[derived.value] * 2] * 2)


def measure_derived(model: Model, estimate: Estimate) -> dict[str, Measurement]:
    names = list(model.derived)
    return ParameterSet.of(
        names, estimate, lambda theta: model.derive(model.parameters_in(theta))
    ).parameters


def measure_epochs(
    model: Model, estimate: Estimate, redshifts: Sequence[float]
) -> dict[float, ParameterSet]:
    """Return the parameters of an evolving model's form at each redshift."""
    evolution = model.evolution
    assert evolution
    names = evolution.form.names
    return {z: ParameterSet.of(names, estimate, partial(evolution.at, z=z)) for z in redshifts}


def entries_of(measurements: dict[str, Measurement]) -> dict[str, dict[str, Any]]:
    return {name: measurement.entry() for name, measurement in measurements.items()}


def describe_reparameterisations(model: Model, estimate: Estimate) -> dict[str, Any]:
    """Return the summary's entry for the MRP's other parameters (App. B); none for other forms."""
    if model.names != MRP_MODEL.names:
        return {}
    transforms = reparameterise.TRANSFORMS.items()
    return {"reparameterisations": {name: _transformed(estimate, to) for name, to in transforms}}


def _transformed(estimate: Estimate, transform: Quantities) -> dict[str, Any]:
    found = ParameterSet.of(
        reparameterise.NAMES, estimate, lambda theta: transform(MRP_MODEL.parameters_in(theta))
    )
    if not np.isfinite(found.parameters["log_mu"].value):
        whose = "part of the posterior" if isinstance(estimate, ChainEstimate) else "this model"
        message = f"no HT form: H_T exists only for alpha > -2, and {whose} has alpha <= -2"
        return {"exists": False, "message": message}
    return {"exists": True, **found.entries(), "correlation": correlation(found.covariance)}
