"""Each kept row's values besides its mass: its error or richness, Vmax and sub-box."""

import numpy as np

from mrpfit.config.observing import LARGEST_ERROR
from mrpfit.datasets.observation.observation import too_uncertain
from mrpfit.datasets.reading.resolve import ReadingPlan
from mrpfit.datasets.reading.row_filter import KeptRows
from mrpfit.engine.digest.margins import Margins, count_heights
from mrpfit.engine.numerics.arrays import LN10, Floats, Integers
from mrpfit.engine.observation.cone import MassLimit
from mrpfit.engine.observation.scatter import error_proxy_of

_WRITTEN_PRECISION, _FURTHEST_SCATTER = 1e-3, 6


def covariates_of(plan: ReadingPlan, kept: KeptRows) -> dict[str, Floats]:
    """`error_proxy`, `vmax` and ln `distance` for each kept row, where the catalogue has them."""
    covariates = {}
    if (sigmas := _errors_in_dex(plan, kept)) is not None:
        covariates["error_proxy"] = error_proxy_of(sigmas)
    if "multiplicity" in kept.values:
        members = kept.values["multiplicity"].astype(float)
        kept.refuse(
            ~((members < 1e7) & (members == np.floor(members))),
            lambda row: f"`multiplicity` must be a whole number of galaxies, not {members[row]:g}",
        )
        covariates["error_proxy"] = np.log(members)
    if "vmax" in kept.values:
        vmax = kept.values["vmax"].astype(float)
        kept.refuse(
            ~((vmax > 1e-20) & (vmax < 1e20)),
            lambda row: f"Vmax is {vmax[row]:g}, but a halo that was seen needs a positive volume",
        )
        covariates["vmax"] = np.log(vmax)
    if plan.cone:
        covariates["distance"] = np.log(
            plan.cone.distance_of(kept.values["distance"].astype(float))
        )
    return covariates


def unselected(plan: ReadingPlan, kept: KeptRows) -> np.ndarray:
    """The rows of a light cone that lie where its selection is zero."""
    cone, error = plan.cone, plan.settings.mass_error
    assert cone
    # Masses and distances are written with few digits.
    masses = plan.scale.log_mass(kept.values["mass"]) + _WRITTEN_PRECISION + plan.rounding_margin
    if cone.on_true_mass and error:
        sigmas = _errors_in_dex(plan, kept)
        masses += _FURTHEST_SCATTER * (np.asarray(error, dtype=float) if sigmas is None else sigmas)
    coordinates = kept.values["distance"].astype(float)
    if plan.distance_margin:
        coordinates -= plan.distance_margin
    distances = cone.distance_of(coordinates)
    if isinstance(limit := cone.selection, MassLimit):
        return masses < limit.limit(distances) - _FURTHEST_SCATTER * limit.width
    return cone.fraction(masses, distances) < 1e-9


def cone_margins(plan: ReadingPlan, kept: KeptRows, ln_distances: Floats) -> Margins:
    """Return the ends of these rows' distances, and their counts against height above the limit."""
    assert plan.cone
    log_mmin = plan.observation.log_mmin
    limits = plan.cone.binding_limit(ln_distances, log_mmin)
    heights = None
    if limits is not None:
        log_masses = plan.scale.log_mass(kept.values["mass"])
        heights = count_heights(log_masses - limits, kept.values.get("counts"))
    return Margins(
        float(ln_distances.min(initial=np.inf)),
        float(ln_distances.max(initial=-np.inf)),
        heights,
        log_mmin,
        plan.distance_step,
    )


def sub_boxes(plan: ReadingPlan, kept: KeptRows) -> list[tuple[int, Integers]]:
    """For a jackknife, each occupied sub-box's number and the kept rows that lie in it."""
    settings, stated = plan.settings, plan.catalog.positions
    if not settings.jackknife:
        return []
    side = stated[1] if stated and not settings.positions else settings.box_size
    fractions = np.array([kept.values[axis] for axis in "xyz"], dtype=float) / side
    kept.refuse(
        np.logical_or.reduce(~((fractions > -0.55) & (fractions < 1.05))),
        lambda _: "the position is outside the box; `positions` must be in the unit of `box_size`",
    )
    steps = np.floor(fractions * settings.jackknife).astype(int) % settings.jackknife
    region = np.ravel_multi_index(tuple(steps), [settings.jackknife] * 3)
    order = np.argsort(region, kind="stable")
    found, starts = np.unique(region[order], return_index=True)
    return list(zip(found.tolist(), np.split(order, starts[1:]), strict=False))


def _errors_in_dex(plan: ReadingPlan, kept: KeptRows) -> Floats | None:
    if not plan.settings.errors_differ:
        return None
    linear = plan.settings.mass_error_kind == "linear"
    columns = [_checked(kept, role) for role in kept.values if role.startswith("mass_error")]
    columns = columns or [np.full(len(kept.values["mass"]), plan.settings.mass_error)]
    sigmas = columns[0] if len(columns) == 1 else (columns[0] + columns[1]) / 2
    if linear:
        masses = kept.values["mass"].astype(float)
        ratio = sigmas / (10**masses if plan.scale.log else masses)
        # A log-normal's 68% range is 2M sinh(σ ln 10) wide; a single error is first order.
        sigmas = (ratio if len(columns) == 1 else np.arcsinh(ratio)) / LN10
    kept.refuse(sigmas > LARGEST_ERROR, lambda row: too_uncertain(sigmas[row], linear=linear))
    return sigmas


def _checked(kept: KeptRows, role: str) -> Floats:
    errors = kept.values[role].astype(float)
    kept.refuse(
        ~(errors >= 0),
        lambda row: (
            f"`{role}` is negative ({errors[row]:g}); give errors as positive numbers"
            if errors[row] < 0
            else f"`{role}` is missing; every fitted halo needs one"
        ),
    )
    return errors
