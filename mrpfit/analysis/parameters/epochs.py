"""The checks on an evolving model at the redshifts of its data, which are its *epochs*.

The *form* is the mass function at one redshift, such as an MRP. Each of its parameters is
θ(z) = θ + θ₁ ln(1+z) + θ₂ ln²(1+z) + …, up to its *order*, and those coefficients are what is
fitted (docs/methods.md, "Evolution"). z = 0 may be far from the data, so the form's own bounds and
limits on errors are applied at the epochs.
"""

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
    """Refuse more coefficients of one parameter than these distinct redshifts can determine.

    A coefficient that is fixed, or has a normal prior, does not count. A model with a joint prior,
    such as an earlier fit, is never refused.
    """
    assert model.evolution
    if model.joint_priors:
        return
    for name, order in model.evolution.orders.items():
        priors = [model.priors[coefficient_name(name, power)] for power in range(order + 1)]
        n_free = sum(not prior.fixed and math.isinf(prior.sigma) for prior in priors)
        if n_free > len(redshifts):
            raise _too_few_redshifts(name, n_free, redshifts)


def _too_few_redshifts(name: str, n_free: int, redshifts: Sequence[float]) -> InputError:
    """Return the error for a parameter that has `n_free` coefficients, and fewer redshifts."""
    listed = listing(f"{z:g}" for z in redshifts)
    if len(redshifts) > 1:
        return InputError(
            f"model.evolution gives {name} {n_free} coefficients, and the data have "
            f"{len(redshifts)} redshifts ({listed}); lower it, or add redshifts"
        )
    return InputError(
        f"model.evolution gives {name} {n_free} coefficients, and the data have "
        f"{len(redshifts)} redshift ({listed}); lower it, or add redshifts"
    )


def unconstrained_at_epochs(
    model: Model, estimate: Estimate, redshifts: Sequence[float]
) -> dict[str, str]:
    """Return the evolving parameters that cannot be trusted, each with a clause that says why.

    Such a parameter has too large an error at every redshift, or leaves the form's bounds at one.
    """
    assert model.evolution
    epochs = measure_epochs(model, estimate, redshifts)
    causes = {}
    for parameter in model.evolution.form.parameters:
        name = parameter.name
        if model.evolution.orders[name] == 0:
            continue
        by_redshift = {z: epoch.parameters[name] for z, epoch in epochs.items()}
        is_constrained_somewhere = any(
            measured.error <= parameter.loosest_error(measured.value)
            for measured in by_redshift.values()
        )
        if not is_constrained_somewhere:
            causes[name] = f"the data fix {name} at none of their redshifts"
        for z, measured in by_redshift.items():
            if not parameter.prior.low <= measured.value <= parameter.prior.high:
                causes[name] = f"{name} = {measured.value:.4g} at z = {z:g} is outside its range"
    return causes


def fixed_at_z0_warnings(model: Model) -> list[Notice]:
    """Return a warning for each parameter that is fixed at z = 0, and free at other redshifts."""
    assert model.evolution
    orders = model.evolution.orders
    warnings = []
    for name, order in orders.items():
        coefficients = [coefficient_name(name, power) for power in range(1, order + 1)]
        free = [coefficient for coefficient in coefficients if not model.priors[coefficient].fixed]
        if not (model.priors[name].fixed and free):
            continue
        advised_orders = {**orders, name: 0}
        setting = ", ".join(f"{key}: {value}" for key, value in advised_orders.items())
        message = (
            f"{name} is fixed at z = 0 only, and evolves through {listing(free)}; to hold "
            f"it at every redshift, set `model.evolution: {{{setting}}}`"
        )
        warnings.append(Notice(Code.FIXED_AT_Z0, message))
    return warnings


def with_parts_in_order(posterior: Posterior, peak: Peak, redshifts: Sequence[float]) -> Peak:
    """Return the best fit, `peak`, with a double Schechter's steeper part second.

    The slopes are averaged over the epochs. The parts stay as they are if their priors or their
    orders of evolution tell them apart. The peak of any other form is returned as it is.
    """
    model = posterior.model
    if not _is_double_schechter(model):
        return peak
    if _slope_gaps(model, peak.theta, redshifts).mean() >= 0:
        return peak
    partners = [_name_in_other_part(name) for name in model.names]
    if set(partners) != set(model.names):
        return peak
    partner_positions = [model.names.index(name) for name in partners]

    def swap_parts(theta: Floats) -> Floats:
        return theta[partner_positions]

    # `relabelled` applies the model's hint, and keeps the result only if it fits as well.
    swapping_model = replace(model, hints=replace(model.hints, relabel=swap_parts))
    return relabelled(replace(posterior, model=swapping_model), peak)


def crossing_warnings(model: Model, theta: Floats, redshifts: Sequence[float]) -> list[Notice]:
    """Return a warning if a double Schechter's slopes change order among z = 0 and the epochs."""
    if not _is_double_schechter(model):
        return []
    checked = distinct_redshifts([0.0, *redshifts])
    gaps = _slope_gaps(model, theta, checked)
    crossed = [z for z, gap in zip(checked, gaps, strict=True) if gap < 0]
    if len(crossed) in (0, len(checked)):
        return []
    message = (
        "the slopes of the two parts cross, so that alpha_2 is above alpha_1 at z = "
        f"{listing(f'{z:.3g}' for z in crossed)}; quote the values at the data's redshifts "
        "(`at_redshift`), or leave the slopes out of `model.evolution`"
    )
    return [Notice(Code.PARTS_CROSS, message)]


def _is_double_schechter(model: Model) -> bool:
    return model.name == DOUBLE_SCHECHTER.name


def _name_in_other_part(name: str) -> str:
    """Return the name of the same coefficient in a double Schechter's other part."""
    return name.replace("_1", "_2") if "_1" in name else name.replace("_2", "_1")


def _slope_gaps(model: Model, theta: Floats, redshifts: Sequence[float]) -> Floats:
    """Return alpha_1 − alpha_2 at each redshift, for an evolving double Schechter."""
    assert model.evolution
    names = model.evolution.form.names
    at_redshifts = np.array([model.evolution.at(theta, z) for z in redshifts])
    return at_redshifts[:, names.index("alpha_1")] - at_redshifts[:, names.index("alpha_2")]
