"""What a cone's opening rows show of how its masses and distances were rounded."""

from dataclasses import replace

from mrpfit.catalogs.tables.table import Block, first_rows
from mrpfit.datasets.reading.resolve import ReadingPlan
from mrpfit.datasets.reading.row_filter import KeptRows, filter_rows
from mrpfit.datasets.reading.row_values import unselected
from mrpfit.engine.digest.mass_digest import MassDigest
from mrpfit.engine.observation.rounding import find_distance_step, find_rounding
from mrpfit.errors import InputError

# The rows, or bytes of text, that are looked at before the pass.
_OPENING = 1 << 16


def with_rounding_margins(plan: ReadingPlan) -> ReadingPlan:
    """Return the plan, made to keep the objects that rounding has taken below a cone's limit.

    The opening rows decide. If some lie further below the limit than rounding can take them, the
    catalogue was never cut there, and the limit applies to the columns as they are written.
    """
    if not plan.cone:
        return plan
    try:
        opening = _opening_rows(plan)
        furthest = float(plan.cone.coordinate_at(plan.cone.edges[-1]))
        step = find_distance_step(opening.values["distance"].astype(float), furthest)
        plan = replace(plan, distance_step=step)
        return _widened(plan, opening)
    except InputError:
        # The pass meets the same faulty row, and can name its line.
        return plan


def _opening_rows(plan: ReadingPlan) -> KeptRows:
    columns = first_rows(plan.catalog.tables[0], plan.read_columns, _OPENING)
    block = Block(dict(zip(plan.read_columns, columns, strict=True)), str)
    return filter_rows(plan, block)[0]


def _widened(plan: ReadingPlan, opening: KeptRows) -> ReadingPlan:
    """Return the plan with margins of half a step, if those keep all the opening rows."""
    if not (plan.cone and plan.cone.selection):
        return plan
    rounding = find_rounding(MassDigest.of(opening.values["mass"], plan.scale))
    mass_step = rounding.step if rounding else 0.0
    if not (mass_step or plan.distance_step):
        return plan
    widened = replace(plan, rounding_margin=mass_step / 2, distance_margin=plan.distance_step / 2)
    return plan if unselected(widened, opening).any() else widened
