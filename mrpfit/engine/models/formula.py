"""The way to make a form, or family of mass functions, from its formula for ℓ = ln dn/dlog10 M.

See docs/architecture.md, "A new form", for an example. P counts the parameters, B the vectors of
them in a batch, and K the masses.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from mrpfit.engine.models.model import Derived, Model, Redshifts
from mrpfit.engine.models.mrp import MRP
from mrpfit.engine.models.parameters import Parameter
from mrpfit.engine.models.search_hints import SearchHints
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.numerics.differences import derivatives_from, trial_moves

# A function from log10 masses and then each parameter, as arrays that broadcast, to ℓ.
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
    """Return the form that a formula defines. It is the same at every redshift.

    Parameters
    ----------
    name, title : str
        What configs call it, and what plots call it.
    parameters : sequence of Parameter
        A log mass or a log density must state how it changes with the units. Those that
        `log_mass_parameter` and `log_density_parameter` make do so.
    formula : callable
        `formula(log_mass, *parameters)` is ℓ. It must be smooth in mass, since integrals take it
        at points about 0.05 dex apart, and finite from log M = −10 to 30.
    derivatives : callable, optional
        With the same arguments, it gives the (K, P) gradient and the (K, P, P) Hessian of ℓ in the
        parameters. Without it they are found by differences.
    hints : SearchHints, optional
        Help for the search for the best fit. Without them, it guesses from the parameters' ranges
        and units.
    derived : mapping of str to Derived, optional
        The further quantities that results report, by name.
    as_mrps : callable, optional
        It takes (P,) parameters to the MRPs whose sum is this function, which gives its integrals
        in closed form.
    """

    def ln_density(thetas: Floats, log_mass: Floats, z: Redshifts) -> Floats:
        return _evaluate(formula, thetas, log_mass)

    def gradient_and_hessian(
        theta: Floats, log_mass: Floats, z: Redshifts
    ) -> tuple[Floats, Floats]:
        if derivatives:
            return derivatives(log_mass, *theta)
        return _derivatives_by_differences(formula, theta, log_mass)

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


def _evaluate(formula: Formula, thetas: Floats, log_mass: Floats) -> Floats:
    """Return the (B, K) values of ℓ at (K,) log masses.

    `thetas` is (B, P), or (B, P, K) under evolution, where the parameters differ from mass to mass.
    """
    # The formula takes each parameter on its own, as a (B, 1) or a (B, K) array.
    by_parameter = thetas.T[:, :, None] if thetas.ndim == 2 else thetas.swapaxes(0, 1)
    return formula(log_mass, *by_parameter)


def _derivatives_by_differences(
    formula: Formula, theta: Floats, log_mass: Floats
) -> tuple[Floats, Floats]:
    """Return the (K, P) gradient and (K, P, P) Hessian of ℓ, for (P,) or (P, K) parameters."""
    n_parameters = len(theta)
    moves = trial_moves(n_parameters)
    trials = theta + (moves if theta.ndim == 1 else moves[..., None])
    gradient, hessian = derivatives_from(_evaluate(formula, trials, log_mass), n_parameters)
    return gradient.T, np.moveaxis(hessian, -1, 0)
