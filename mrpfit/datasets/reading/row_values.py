"""Work out what a fit needs of a catalogue's kept rows besides mass: error, Vmax, place and so on.

A *covariate* is a value whose moments are summed along with those of the mass. One of them is the
*error proxy*, which sets an object's mass error σ in dex: it is ln(σ + 0.01), or ln of a group's
number of members. *Vmax* is the greatest volume in which a halo could be seen, and not a velocity.
The *working units* are Msun/h and comoving Mpc/h, or Msun and Mpc under `units: physical`.

These functions run for every block of rows, and return one value for each kept row unless they
say otherwise.
"""

import numpy as np

from mrpfit.config.mass_errors import LARGEST_ERROR
from mrpfit.datasets.observation.mass_errors import too_uncertain
from mrpfit.datasets.reading.columns import POSITION_ROLES
from mrpfit.datasets.reading.plan import ReadingPlan
from mrpfit.datasets.reading.row_filter import KeptRows
from mrpfit.engine.digest.margins import Margins, count_heights
from mrpfit.engine.numerics.arrays import LN10, Floats, Integers
from mrpfit.engine.observation.cone_selection import MassLimit
from mrpfit.engine.observation.scatter import error_proxy_of

# A group with this many members, or more, is refused.
_TOO_MANY_MEMBERS = 1e7
# A Vmax must lie between these, in the working unit.
_LEAST_VMAX = 1e-20
_GREATEST_VMAX = 1e20

# Masses and distances are written with few digits, so a mass may be this many dex below a limit.
_WRITTEN_PRECISION = 1e-3
# An object may be seen this many errors, or this many widths of a soft limit, below that limit.
_FURTHEST_SCATTER = 6
# A smaller chance of being seen counts as zero.
_LEAST_FRACTION = 1e-9

# The range of a position, in units of the box's side. The origin may be at the box's centre or at
# its corner, and a halo may lie a little outside.
_LEAST_POSITION = -0.55
_GREATEST_POSITION = 1.05


def covariates_of(plan: ReadingPlan, kept: KeptRows) -> dict[str, Floats]:
    """Return those covariates that the catalogue has, and refuse a row with an impossible one.

    Returns
    -------
    dict of (n_kept,) arrays
        "error_proxy"; "vmax", which is ln Vmax; and "distance", which is ln of the comoving
        distance. Vmax and distance are in the working units.
    """
    covariates = {}
    if plan.settings.errors_differ:
        covariates["error_proxy"] = error_proxy_of(_errors_in_dex(plan, kept))
    if "multiplicity" in kept.values:
        covariates["error_proxy"] = np.log(_checked_members(kept))
    if "vmax" in kept.values:
        covariates["vmax"] = np.log(_checked_vmax(kept))
    if plan.cone:
        distances = plan.cone.distance_of(kept.values["distance"].astype(float))
        covariates["distance"] = np.log(distances)
    return covariates


def _checked_members(kept: KeptRows) -> Floats:
    """Return each group's number of members, which must be whole."""
    members = kept.values["multiplicity"].astype(float)
    kept.refuse(
        ~((members < _TOO_MANY_MEMBERS) & (members == np.floor(members))),
        lambda row: f"`multiplicity` must be a whole number of galaxies, not {members[row]:g}",
    )
    return members


def _checked_vmax(kept: KeptRows) -> Floats:
    """Return each halo's Vmax, which must be positive and finite."""
    vmax = kept.values["vmax"].astype(float)
    kept.refuse(
        ~((vmax > _LEAST_VMAX) & (vmax < _GREATEST_VMAX)),
        lambda row: f"Vmax is {vmax[row]:g}, but a halo that was seen needs a positive volume",
    )
    return vmax


def _errors_in_dex(plan: ReadingPlan, kept: KeptRows) -> Floats:
    """Return each row's σ in dex, for a catalogue whose errors differ from row to row.

    A lower and an upper error are averaged. A linear error ΔM gives σ = ΔM / (M ln 10), which is
    first order. A linear pair gives σ = arcsinh(ΔM / M) / ln 10, since a log-normal's 68% range is
    2M sinh(σ ln 10) wide.
    """
    is_pair = "mass_error.lower" in kept.values
    if is_pair:
        lower = _checked_errors(kept, "mass_error.lower")
        upper = _checked_errors(kept, "mass_error.upper")
        listed = (lower + upper) / 2
    elif "mass_error" in kept.values:
        listed = _checked_errors(kept, "mass_error")
    else:
        # One linear error serves every row.
        listed = np.full(len(kept.values["mass"]), plan.settings.mass_error)

    is_linear = plan.settings.mass_error_kind == "linear"
    if is_linear:
        stored = kept.values["mass"].astype(float)
        fractional = listed / (10**stored if plan.scale.log else stored)
        sigmas = (np.arcsinh(fractional) if is_pair else fractional) / LN10
    else:
        sigmas = listed
    kept.refuse(sigmas > LARGEST_ERROR, lambda row: too_uncertain(sigmas[row], linear=is_linear))
    return sigmas


def _checked_errors(kept: KeptRows, role: str) -> Floats:
    """Return one column of errors as it is listed. None may be negative or missing."""
    errors = kept.values[role].astype(float)

    def why(row: int) -> str:
        if errors[row] < 0:
            return f"`{role}` is negative ({errors[row]:g}); give errors as positive numbers"
        return f"`{role}` is missing; every fitted halo needs one"

    kept.refuse(~(errors >= 0), why)
    return errors


def unselected(plan: ReadingPlan, kept: KeptRows) -> np.ndarray:
    """Return the mask of the rows that lie where a light cone's selection is zero.

    Each object is given the benefit of the doubt: it is taken to be as heavy and as near as its
    rounding allows, and under a selection on true mass, as its error allows too.
    """
    cone = plan.cone
    assert cone
    log_masses = (
        plan.scale.log_mass(kept.values["mass"]) + _WRITTEN_PRECISION + plan.rounding_margin
    )
    if cone.on_true_mass and plan.settings.errors_differ:
        log_masses += _FURTHEST_SCATTER * _errors_in_dex(plan, kept)
    elif cone.on_true_mass and isinstance(plan.settings.mass_error, float):
        log_masses += _FURTHEST_SCATTER * plan.settings.mass_error

    # The column holds distances or redshifts, and its margin for rounding is in the same terms.
    coordinates = kept.values["distance"].astype(float)
    if plan.distance_margin:
        coordinates -= plan.distance_margin
    distances = cone.distance_of(coordinates)

    selection = cone.selection
    if isinstance(selection, MassLimit):
        return log_masses < selection.limit(distances) - _FURTHEST_SCATTER * selection.width
    return cone.fraction(log_masses, distances) < _LEAST_FRACTION


def cone_margins(plan: ReadingPlan, kept: KeptRows, ln_distances: Floats) -> Margins:
    """Return the least and greatest of these rows' ln distances, and their counts by *height*.

    An object's height is its log10 mass less the limit at its distance, which is the higher of
    `log_mmin` and the cone's own `MassLimit`. If there is neither, no heights are counted. A row
    is one object, or as many as any column of "counts" says. The result also records `log_mmin`,
    and the step to which the column of distance or redshift is rounded.
    """
    assert plan.cone
    log_mmin = plan.observation.log_mmin
    limits = plan.cone.binding_limit(ln_distances, log_mmin)
    height_counts = None
    if limits is not None:
        log_masses = plan.scale.log_mass(kept.values["mass"])
        height_counts = count_heights(log_masses - limits, kept.values.get("counts"))
    ln_nearest = float(ln_distances.min(initial=np.inf))
    ln_furthest = float(ln_distances.max(initial=-np.inf))
    return Margins(ln_nearest, ln_furthest, height_counts, log_mmin, plan.distance_step)


def sub_boxes(plan: ReadingPlan, kept: KeptRows) -> dict[int, Integers]:
    """Return the indices of the kept rows in each occupied sub-box of a jackknife, by its number.

    With N sub-boxes to a side, the one at (i, j, k) has the number (i N + j) N + k. Positions wrap
    round the box. Without a jackknife there are no sub-boxes.
    """
    n_per_side = plan.settings.jackknife
    if not n_per_side:
        return {}
    positions = _positions_in_box(plan, kept)
    grid_indices = np.floor(positions * n_per_side).astype(int) % n_per_side
    sub_box_of_row = np.ravel_multi_index(tuple(grid_indices), [n_per_side] * 3)
    order = np.argsort(sub_box_of_row, kind="stable")
    occupied, starts = np.unique(sub_box_of_row[order], return_index=True)
    return dict(zip(occupied.tolist(), np.split(order, starts[1:]), strict=False))


def _positions_in_box(plan: ReadingPlan, kept: KeptRows) -> Floats:
    """Return the (3, n_kept) positions in units of the box's side. Refuse any that is outside."""
    side = plan.settings.box_size
    if plan.catalog.positions and not plan.settings.positions:
        # A finder's positions have a unit of their own, in which it gives the side too.
        _, side = plan.catalog.positions
    positions = np.array([kept.values[role] for role in POSITION_ROLES], dtype=float) / side
    is_inside = (positions > _LEAST_POSITION) & (positions < _GREATEST_POSITION)
    kept.refuse(
        np.logical_or.reduce(~is_inside),
        lambda _: "the position is outside the box; `positions` must be in the unit of `box_size`",
    )
    return positions
