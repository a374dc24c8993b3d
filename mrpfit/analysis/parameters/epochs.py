"""An evolving model at the redshifts of its data."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

from mrpfit.engine.inference.estimates import Estimate
from mrpfit.engine.models.evolution import coefficient_name
from mrpfit.engine.models.model import Model
from mrpfit.errors import InputError, listing


def check_redshifts(model: Model, redshifts: Sequence[float]) -> None:
    """Refuse more coefficients of one parameter than the distinct redshifts can fix."""
    assert model.evolution
    priors = {each.name: each.prior for each in model.parameters}
    for name, order in model.evolution.orders.items():
        own = [priors[coefficient_name(name, power)] for power in range(order + 1)]
        free = sum(not each.fixed and math.isinf(each.sigma) for each in own)
        if free > len(redshifts) and not model.joint_priors:
            raise InputError(
                f"model.evolution gives {name} {free} coefficients, and the data have "
                f"{len(redshifts)} redshift{'s' * (len(redshifts) > 1)} "
                f"({listing(f'{z:g}' for z in redshifts)}); lower it, or add redshifts"
            )


def describe_epochs(
    model: Model, estimate: Estimate, redshifts: Sequence[float]
) -> list[dict[str, Any]]:
    """The form's own parameters at each redshift, with their errors and covariance."""
    assert model.evolution
    described = []
    for z in redshifts:
        entries, covariance = estimate.describe(partial(model.evolution.at, z=z))
        described.append(
            {
                "z": z,
                "parameters": dict(zip(model.evolution.form.names, entries, strict=True)),
                "covariance": covariance,
            }
        )
    return described


def loose_at_every_epoch(
    model: Model, estimate: Estimate, redshifts: Sequence[float]
) -> dict[str, str]:
    """The evolving parameters that no redshift fixes, or that leave the form's bounds; and how."""
    assert model.evolution
    epochs, causes = describe_epochs(model, estimate, redshifts), {}
    for each in model.evolution.form.parameters:
        found = [(epoch["z"], epoch["parameters"][each.name]) for epoch in epochs]
        if not model.evolution.orders[each.name]:
            continue
        if not any(entry["error"] <= each.loosest_error(entry["value"]) for _, entry in found):
            causes[each.name] = f"the data fix {each.name} at none of their redshifts"
        for z, entry in found:
            if not each.prior.low <= entry["value"] <= each.prior.high:
                causes[each.name] = (
                    f"{each.name} = {entry['value']:.4g} at z = {z:g} is outside its range"
                )
    return causes
