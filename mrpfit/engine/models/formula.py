"""A form from its formula for ℓ = ln dn/dlog10 M."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from mrpfit.engine.models.model import Derived, Model, Redshifts
from mrpfit.engine.models.mrp import MRP
from mrpfit.engine.models.parameters import Parameter
from mrpfit.engine.models.search_hints import SearchHints
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.numerics.differences import derivatives_from, trial_moves

# Log masses and then each parameter, as arrays that broadcast, to ℓ.
Formula = Callable[..., Floats]


def smooth_form(
    name: str,
    title: str,
    parameters: Sequence[Parameter],
    formula: Formula,
    *,
    derivatives: Callable[..., tuple[Floats, Floats]] | None = None,
    hints: SearchHints | None = None,
    derived: Mapping[str, Derived] | None = None,
    as_mrps: Callable[[Floats], tuple[MRP, ...]] | None = None,
) -> Model:
    """Return the form that a formula defines.

    Parameters
    ----------
    name, title : str
        For configs, and for plots.
    parameters : sequence of Parameter
        Masses and densities must say so, as `log_mass_parameter` and `log_density_parameter` do.
    formula : callable
        `formula(log_mass, *parameters)` is ℓ. It must be smooth in mass, since integrals take it
        at points about 0.05 dex apart, and finite from log M = −10 to 30.
    derivatives : callable, optional
        With the same arguments, the (K, P) gradient and (K, P, P) Hessian of ℓ in the parameters.
        Without it they are found by differences.
    hints, derived, as_mrps : optional
        As in `Model`.
    """

    def ln_density(thetas: Floats, log_mass: Floats, z: Redshifts) -> Floats:
        rows = thetas.T[:, :, None] if thetas.ndim == 2 else thetas.swapaxes(0, 1)
        return formula(log_mass, *rows)

    def gradient_and_hessian(
        theta: Floats, log_mass: Floats, z: Redshifts
    ) -> tuple[Floats, Floats]:
        if derivatives:
            return derivatives(log_mass, *theta)
        moves = trial_moves(len(theta))
        # Under evolution, the parameters differ from mass to mass.
        trials = theta + (moves if theta.ndim == 1 else moves[..., None])
        first, second = derivatives_from(ln_density(trials, log_mass, z), len(theta))
        return first.T, np.moveaxis(second, -1, 0)

    return Model(
        name=name,
        title=title,
        parameters=tuple(parameters),
        ln_density=ln_density,
        derivatives=gradient_and_hessian,
        hints=hints or SearchHints.guessed(parameters),
        derived=derived or {},
        as_mrps=as_mrps,
    )
