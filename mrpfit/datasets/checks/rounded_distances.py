"""Whether the rounding of a cone's distances or redshifts can bias its fit."""

import numpy as np

from mrpfit.datasets.checks.distances import Distances, selection_varies
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.notices import Code, Notice

# Under a flux limit, rounding r to a step s changes the counts there by about this times (s/r)².
_COUNTS_PER_SQUARED_STEP = 0.75
# In σ: the least bias that is worth a warning.
_NOTABLE = 1.0
# In σ: the least √Σ(Δn/n)², over the objects, of that change. A fit takes up only a little of it.
_NOTABLE_CHANGE = 3.0
# An end of the range is compared with the objects within this factor of its distance.
_NEIGHBOURHOOD = 2.0


def coarse_step_warnings(distances: Distances, bias: float = 0.0) -> tuple[Notice, ...]:
    """Return a warning if rounding moves objects so far along the limit as to matter.

    `bias` is the most, in σ, that it can move a fit at free density.
    """
    step, cone, cells = distances.margins.distance_step, distances.cone, distances.cells
    if not (step and (selection_varies(cone) or distances.plan.settings.survey)):
        return ()
    listed = cone.coordinate_at(np.exp(cells.points[1]))
    changes = _COUNTS_PER_SQUARED_STEP * (step / listed) ** 2
    if bias > _NOTABLE:
        message = (
            f"{distances.plan.name}: its {distances.noun}s are rounded to {step:g}, which can "
            f"bias a fit at free density by up to {bias:.0f} sigma; give `{distances.noun}` with "
            "more decimals, or set `radial_density: uniform`"
        )
        return (Notice(Code.ROUNDED_DISTANCES, message),)
    if cells.weights @ changes**2 < _NOTABLE_CHANGE**2:
        return ()
    message = (
        f"{distances.plan.name}: its {distances.noun}s are rounded to {step:g}, which moves the "
        "nearest objects far. That weakens the checks of the fit, and can bias a free density or "
        f"any masses that were computed from them; give `{distances.noun}` with more decimals, or "
        f"start `{distances.range_key}` further away, midway between two values"
    )
    return (Notice(Code.ROUNDED_DISTANCES, message),)


def end_warnings(distances: Distances) -> tuple[Notice, ...]:
    """Return a warning if an end of the range parts a rounded value that holds many objects.

    A catalogue with no rows beyond does not show whether it was cut before it was rounded.
    """
    step, cone, cells = distances.margins.distance_step, distances.cone, distances.cells
    if not step:
        return ()
    stated = cone.coordinate_at(np.array([cone.shape.near, cone.shape.far]))
    inner_values = np.array([np.ceil(stated[0] / step - 1e-6), np.floor(stated[1] / step + 1e-6)])
    midway = step * np.maximum(inner_values + np.array([-0.5, 0.5]), 0)
    listed = cone.coordinate_at(np.exp(cells.points[1]))
    sigmas = [
        _bias_at_end(listed, cells.weights, end, abs(moved - end), step)
        for end, moved in zip(stated, midway, strict=True)
    ]
    if max(sigmas) < _NOTABLE:
        return ()
    low, high = distances.as_stated(cone.distance_of(midway))
    message = (
        f"{distances.plan.name}: its {distances.noun}s are rounded to {step:g}, and "
        f"`{distances.range_key}` does not end midway between two values. "
    )
    if distances.range_cuts_rows:
        message += f"That biases the fit; use [{low:.6g}, {high:.6g}]"
    else:
        message += (
            f"If the rows were chosen by those values, that biases the fit; use [{low:.6g}, "
            f"{high:.6g}] then, or give more decimals"
        )
    return (Notice(Code.ROUNDED_DISTANCES, message),)


def _bias_at_end(listed: Floats, counts: Floats, end: float, doubt: float, step: float) -> float:
    """Return the objects within `doubt` of an end, over the noise of their neighbours."""
    if not end:
        return 0.0
    neighbours = np.abs(np.log(listed / end)) < np.log(_NEIGHBOURHOOD)
    # The density at the end is that of the objects within one cell or step of it.
    width = max(1.5 * step, end / 8)
    doubtful = counts[np.abs(listed - end) < width].sum() * doubt / width
    return float(doubtful / np.sqrt(max(counts[neighbours].sum(), 1)))
