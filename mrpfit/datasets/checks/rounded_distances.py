"""Whether the rounding of a cone's distances or redshifts can bias its fit.

Below, r is a distance or a redshift, whichever the catalogue lists, and s is the step to which it
is rounded. A bias is in units of the fit's error σ. A fit *at free density* lets the density of
objects take any value at each distance. The objects are counted in the *cells* of the catalogue's
digest, which is a histogram in mass and distance. See docs/checks.md, "Rounded redshifts".
"""

import numpy as np

from mrpfit.datasets.checks.cone_distances import ConeDistances, selection_varies
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.notices import Code, Notice

# Under a flux limit, rounding changes the counts at r by the fraction Δn/n ≈ this × (s/r)².
_COUNTS_PER_SQUARED_STEP = 0.75
# In σ: the least bias that is worth a warning.
_NOTABLE_BIAS = 1.0
# In σ: the least change in the counts that is worth a warning, as √Σ(Δn/n)² over the objects. It
# exceeds the least bias, since only a little of such a change goes into the fitted parameters.
_NOTABLE_CHANGE = 3.0
# In steps: an end of the range that is this close to a rounded value includes that value.
_STEP_TOLERANCE = 1e-6
# An end of the range is compared with the objects within this factor of its r.
_NEIGHBOURHOOD = 2.0
# The density at an end is measured over this many steps, or over one of the digest's cells if that
# is wider. A cell spans about this share of r.
_DENSITY_WIDTH_IN_STEPS = 1.5
_CELL_SHARE = 1 / 8


def coarse_step_warnings(distances: ConeDistances, bias: float = 0.0) -> tuple[Notice, ...]:
    """Return a warning if rounding moves objects to distances where the selection is much changed.

    `bias` is the most, in σ, that the rounding can move a fit at free density.
    """
    step = distances.step
    limit_varies = selection_varies(distances.cone) or distances.plan.settings.survey
    if not (step and limit_varies):
        return ()
    if bias > _NOTABLE_BIAS:
        message = (
            f"{distances.plan.name}: its {distances.noun}s are rounded to {step:g}, which can "
            f"bias a fit at free density by up to {bias:.0f} sigma; give `{distances.noun}` with "
            "more decimals, or set `radial_density: uniform`"
        )
        return (Notice(Code.ROUNDED_DISTANCES, message),)

    fractional_changes = _COUNTS_PER_SQUARED_STEP * (step / _listed_in_cells(distances)) ** 2
    if distances.cells.weights @ fractional_changes**2 < _NOTABLE_CHANGE**2:
        return ()
    message = (
        f"{distances.plan.name}: its {distances.noun}s are rounded to {step:g}, which moves the "
        "nearest objects far. That weakens the checks of the fit, and can bias a free density or "
        f"any masses that were computed from them; give `{distances.noun}` with more decimals, or "
        f"start `{distances.range_key}` further away, midway between two values"
    )
    return (Notice(Code.ROUNDED_DISTANCES, message),)


def range_end_warnings(distances: ConeDistances) -> tuple[Notice, ...]:
    """Return a warning if an end of the range parts a rounded value that holds many objects."""
    step = distances.step
    if not step:
        return ()
    cone = distances.cone
    stated_ends = cone.coordinate_at(np.array([cone.shape.near, cone.shape.far]))
    midway_ends = _midway_ends(stated_ends, step)
    biases = [
        _bias_at_end(distances, stated, misplacement=abs(midway - stated))
        for stated, midway in zip(stated_ends, midway_ends, strict=True)
    ]
    if max(biases) < _NOTABLE_BIAS:
        return ()

    low, high = distances.as_stated(cone.distance_of(midway_ends))
    if distances.range_cuts_rows:
        message = (
            f"{distances.plan.name}: its {distances.noun}s are rounded to {step:g}, and "
            f"`{distances.range_key}` does not end midway between two values. That biases the "
            f"fit; use [{low:.6g}, {high:.6g}]"
        )
    else:
        # A catalogue with no rows beyond does not show whether it was cut before it was rounded.
        message = (
            f"{distances.plan.name}: its {distances.noun}s are rounded to {step:g}, and "
            f"`{distances.range_key}` does not end midway between two values. If the rows were "
            f"chosen by those values, that biases the fit; use [{low:.6g}, {high:.6g}] then, or "
            "give more decimals"
        )
    return (Notice(Code.ROUNDED_DISTANCES, message),)


def _listed_in_cells(distances: ConeDistances) -> Floats:
    """Return r for each of the digest's cells."""
    return distances.cone.coordinate_at(np.exp(distances.cell_ln_distances))


def _midway_ends(stated_ends: Floats, step: float) -> Floats:
    """Return the near and far r that keep the same rounded values, and lie midway between two."""
    near, far = stated_ends
    first_kept = np.ceil(near / step - _STEP_TOLERANCE)
    last_kept = np.floor(far / step + _STEP_TOLERANCE)
    return step * np.maximum(np.array([first_kept - 0.5, last_kept + 0.5]), 0)


def _bias_at_end(distances: ConeDistances, end: float, misplacement: float) -> float:
    """Return, in σ, the bias from an end of the range that is misplaced by so much in r.

    It is the number of objects within that much of the end, over the Poisson noise of the objects
    in its neighbourhood.
    """
    if not end:
        return 0.0
    listed = _listed_in_cells(distances)
    counts = distances.cells.weights
    width = max(_DENSITY_WIDTH_IN_STEPS * distances.step, _CELL_SHARE * end)
    # The objects lie on only one side of the end, so these span one width and not two.
    n_near_end = counts[np.abs(listed - end) < width].sum()
    n_misplaced = n_near_end * misplacement / width
    is_neighbour = np.abs(np.log(listed / end)) < np.log(_NEIGHBOURHOOD)
    return float(n_misplaced / np.sqrt(max(counts[is_neighbour].sum(), 1)))
