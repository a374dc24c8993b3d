"""An evolving model at the redshifts of its data."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mrpfit.analysis.parameters.measurements import measure_epochs
from mrpfit.engine.inference.estimates import Estimate
from mrpfit.engine.inference.optimise import Peak, relabelled
from mrpfit.engine.likelihood.posterior import Posterior
from mrpfit.engine.models.evolution import coefficient_name
from mrpfit.engine.models.model import Model, distinct_redshifts
from mrpfit.engine.models.schechter import DOUBLE_SCHECHTER
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.errors import InputError, listing
from mrpfit.notices import Code, Notice


def check_redshifts(model: Model, redshifts: Sequence[float]) -> None:
    """Refuse more coefficients of one parameter than the distinct redshifts can fix."""
    assert model.evolution
    for name, order in model.evolution.orders.items():
        own = [model.priors[coefficient_name(name, power)] for power in range(order + 1)]
        free = sum(not each.fixed and math.isinf(each.sigma) for each in own)
        if free > len(redshifts) and not model.joint_priors:
            raise InputError(
                f"model.evolution gives {name} {free} coefficients, and the data have "
                f"{len(redshifts)} redshift{'s' * (len(redshifts) > 1)} "
                f"({listing(f'{z:g}' for z in redshifts)}); lower it, or add redshifts"
            )


def loose_at_every_epoch(
    model: Model, estimate: Estimate, redshifts: Sequence[float]
) -> dict[str, str]:
    """The evolving parameters that no redshift fixes, or that leave the form's bounds; and how."""
    assert model.evolution
    epochs = measure_epochs(model, estimate, redshifts)
    causes = {}
    for parameter in model.evolution.form.parameters:
        name = parameter.name
        if not model.evolution.orders[name]:
            continue
        by_redshift = {z: epoch.parameters[name] for z, epoch in epochs.items()}
        if not any(
            found.error <= parameter.loosest_error(found.value) for found in by_redshift.values()
        ):
            causes[name] = f"the data fix {name} at none of their redshifts"
        for z, found in by_redshift.items():
            if not parameter.prior.low <= found.value <= parameter.prior.high:
                causes[name] = f"{name} = {found.value:.4g} at z = {z:g} is outside its range"
    return causes


def fixed_at_z0_warnings(model: Model) -> list[Notice]:
    """Return a warning for each parameter that is fixed at z = 0, and free at other redshifts."""
    assert model.evolution
    is_fixed = {parameter.name: parameter.prior.fixed for parameter in model.parameters}
    orders, warnings = model.evolution.orders, []
    for name, order in orders.items():
        coefficients = [coefficient_name(name, power) for power in range(1, order + 1)]
        free = [coefficient for coefficient in coefficients if not is_fixed[coefficient]]
        if is_fixed[name] and free:
            held = ", ".join(
                f"{other}: {0 if other == name else orders[other]}" for other in orders
            )
            warnings.append(
                Notice(
                    Code.FIXED_AT_Z0,
                    f"{name} is fixed at z = 0 only, and evolves through {listing(free)}; to hold "
                    f"it at every redshift, set `model.evolution: {{{held}}}`",
                )
            )
    return warnings


def with_parts_in_order(posterior: Posterior, peak: Peak, redshifts: Sequence[float]) -> Peak:
    """Return the peak with a double Schechter's steeper part second, amid the data's redshifts.

    The parts stay as they are if their priors or their orders of evolution tell them apart.
    """
    model = posterior.model
    if not _has_two_parts(model) or _slope_gaps(model, peak.theta, redshifts).mean() >= 0:
        return peak
    partners = [_partner(name) for name in model.names]
    if set(partners) != set(model.names):
        return peak
    order = [model.names.index(name) for name in partners]
    swapping = replace(model, hints=replace(model.hints, relabel=lambda theta: theta[order]))
    return relabelled(replace(posterior, model=swapping), peak)


def crossing_warnings(model: Model, theta: Floats, redshifts: Sequence[float]) -> list[Notice]:
    """Return a warning if alpha_2 is above alpha_1 at z = 0, or at a redshift of the data."""
    if not _has_two_parts(model):
        return []
    shown = np.array(distinct_redshifts([0.0, *redshifts]))
    crossed = shown[_slope_gaps(model, theta, shown.tolist()) < 0]
    if len(crossed) in (0, len(shown)):
        return []
    return [
        Notice(
            Code.PARTS_CROSS,
            "the slopes of the two parts cross, so that alpha_2 is above alpha_1 at z = "
            f"{listing(f'{z:.3g}' for z in crossed)}; quote the values at the data's redshifts "
            "(`at_redshift`), or leave the slopes out of `model.evolution`",
        )
    ]


def _has_two_parts(model: Model) -> bool:
    return model.name == DOUBLE_SCHECHTER.name


def _partner(name: str) -> str:
    """Return the name of the same coefficient in a double Schechter's other part."""
    return name.replace("_1", "_2") if "_1" in name else name.replace("_2", "_1")


def _slope_gaps(model: Model, theta: Floats, redshifts: Sequence[float]) -> Floats:
    """Return alpha_1 − alpha_2 at each redshift."""
    assert model.evolution
    names = model.evolution.form.names
    at_redshifts = np.array([model.evolution.at(theta, z) for z in redshifts])
    return at_redshifts[:, names.index("alpha_1")] - at_redshifts[:, names.index("alpha_2")]
