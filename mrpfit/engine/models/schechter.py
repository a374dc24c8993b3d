"""Schechter functions of one or two components, as models to fit."""

import math

import numpy as np

from mrpfit.engine.models.model import LN_X_CAP, Model, Redshifts, parameter_rows
from mrpfit.engine.models.parameters import Parameter, Prior
from mrpfit.engine.numerics.arrays import LN10, Floats


def _schechter_parts(thetas: Floats, log_mass: Floats) -> tuple[Floats, Floats]:
    """For (log M★, α₁, log φ₁, α₂, ...): ln M/M★, and each component's ln of φ (M/M★)^(α+1)."""
    rows = parameter_rows(thetas)
    ln_y = LN10 * (log_mass - rows[0])
    return ln_y, LN10 * rows[2::2] + (rows[1::2] + 1) * ln_y


def _schechter_log_density(thetas: Floats, log_mass: Floats, z: Redshifts) -> Floats:
    ln_y, parts = _schechter_parts(thetas, log_mass)
    return math.log(LN10) + np.logaddexp.reduce(parts) - np.exp(np.minimum(ln_y, LN_X_CAP))


def _schechter_derivatives(theta: Floats, log_mass: Floats, z: Redshifts) -> tuple[Floats, Floats]:
    ln_y, parts = (each[..., 0, :] for each in _schechter_parts(theta[None], log_mass))
    shares = np.exp(parts - np.logaddexp.reduce(parts))
    gradient = np.zeros((len(ln_y), len(theta)))
    hessian = np.zeros((len(ln_y), len(theta), len(theta)))
    for slope, share in zip(range(1, len(theta), 2), shares, strict=True):
        own = np.zeros_like(gradient)
        own[:, 0], own[:, slope], own[:, slope + 1] = -LN10 * (theta[slope] + 1), ln_y, LN10
        gradient += share[:, None] * own
        hessian += share[:, None, None] * own[:, None] * own[..., None]
        hessian[:, [0, slope], [slope, 0]] -= LN10 * share[:, None]
    hessian -= gradient[:, None] * gradient[..., None]
    y = np.exp(np.minimum(ln_y, LN_X_CAP))
    gradient[:, 0] += LN10 * y
    hessian[:, 0, 0] -= LN10**2 * y
    return gradient, hessian


def _schechter_model(
    name: str, suffixes: tuple[str, ...], shapes: list[tuple[float, ...]]
) -> Model:
    """`shapes` are the slopes and amplitudes from which searches start."""
    parameters = [Parameter("log_mstar", r"\log_{10}M_\star", Prior(2, 20), loose=1)]
    for suffix in suffixes:
        # A second component that the data do not need shows as large errors on these.
        loose = 1 if suffix else math.inf
        parameters += [
            Parameter(f"alpha{suffix}", rf"\alpha{suffix}", Prior(-6, 4), loose=loose),
            Parameter(
                f"log_phi{suffix or '_star'}",
                rf"\log_{{10}}\phi{suffix or '_*'}",
                Prior(-40, 20),
                step=3,
                loose=loose,
            ),
        ]

    def starts(low: float, high: float) -> Floats:
        return np.array([[(high - x, *shape) for x in np.linspace(-2, 2, 21)] for shape in shapes])

    def steepest_last(theta: Floats) -> Floats:
        pairs = theta[1:].reshape(-1, 2)
        return np.r_[theta[0], pairs[np.argsort(-pairs[:, 0])].ravel()]

    return Model(
        name=name,
        title=name.replace("_", " ").replace("sch", "Sch"),
        parameters=tuple(parameters),
        log_density=_schechter_log_density,
        derivatives=_schechter_derivatives,
        starts=starts,
        amplitudes=tuple(each.name for each in parameters[2::2]),
        slopes=tuple(each.name for each in parameters[1::2]),
        shift=(1,) + (0,) * (len(parameters) - 1),
        per_amplitude=LN10,
        relabel=steepest_last,
    )


SCHECHTER = _schechter_model("schechter", ("",), [(-1.5, -3)])
DOUBLE_SCHECHTER = _schechter_model(
    "double_schechter",
    ("_1", "_2"),
    [(-1.5 + gap, -3 + rise, -1.5, -3) for gap in (0.5, 1.2) for rise in (-0.5, 0.7, 2)],
)
