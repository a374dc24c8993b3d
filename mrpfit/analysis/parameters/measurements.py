"""The value, error and covariance of each parameter and derived quantity."""

from typing import Any

import numpy as np

from mrpfit.engine.inference.estimates import (
    ChainEstimate,
    Estimate,
    ProfileEstimate,
    Quantities,
    correlation,
)
from mrpfit.engine.likelihood.posterior import Posterior
from mrpfit.engine.models import reparameterise
from mrpfit.engine.models.model import Model
from mrpfit.engine.models.mrp_model import MRP_MODEL


def describe_parameters(posterior: Posterior, estimate: Estimate) -> dict[str, Any]:
    entries, covariance = estimate.describe(lambda theta: theta[..., : posterior.space.n_reported])
    parameters = {
        name: entry | {"fixed": not varying}
        for name, entry, varying in zip(
            posterior.space.names, entries, posterior.varying, strict=False
        )
    }
    described = {"parameters": parameters, "covariance": covariance}
    derived = describe_derived(posterior.model, estimate)
    if isinstance(estimate, ProfileEstimate):
        named = parameters | derived["derived"]
        for name, (narrow, wide) in estimate.intervals.items():
            named[name] |= {"interval_68": narrow, "interval_95": wide}
        for entry in derived["derived"].values():
            # One that does not exist has no interval, and one that is fixed is its own.
            if np.isfinite(entry["value"]) and "interval_68" not in entry:
                entry |= {key: [entry["value"]] * 2 for key in ("interval_68", "interval_95")}
        if estimate.boundary is not None:
            derived["likelihood_boundary"] = posterior.model.own(estimate.boundary)
    return described | derived


def describe_derived(model: Model, estimate: Estimate) -> dict[str, Any]:
    entries, _ = estimate.describe(lambda theta: model.derive(model.own(theta)))
    described: dict[str, Any] = {"derived": dict(zip(model.derived, entries, strict=True))}
    if model.names == MRP_MODEL.names:
        described["reparameterisations"] = {
            name: _reparameterised(estimate, transform)
            for name, transform in reparameterise.TRANSFORMS.items()
        }
    return described


def _reparameterised(estimate: Estimate, transform: Quantities) -> dict[str, Any]:
    entries, covariance = estimate.describe(lambda theta: transform(MRP_MODEL.own(theta)))
    if not np.isfinite(entries[0]["value"]):
        whose = "part of the posterior" if isinstance(estimate, ChainEstimate) else "this model"
        message = f"no HT form: H_T exists only for alpha > -2, and {whose} has alpha <= -2"
        return {"exists": False, "message": message}
    return {
        "exists": True,
        "parameters": dict(zip(reparameterise.NAMES, entries, strict=True)),
        "covariance": covariance,
        "correlation": correlation(covariance),
    }
