"""Find from a light cone's opening rows how its masses and distances were rounded.

Rounding can take an object that passed a flux limit to just below it. Such objects are kept, by
widening the limit by half a step in log mass and in distance (docs/methods.md, "Rounded masses").

A *plan* says how a catalogue is to be read, and the *pass* is the one reading of all its rows.
"""

from contextlib import suppress
from dataclasses import replace

from mrpfit.catalogs.tables.table import Block, first_rows
from mrpfit.datasets.reading.plan import ReadingPlan
from mrpfit.datasets.reading.row_filter import KeptRows, filter_rows
from mrpfit.datasets.reading.row_values import unselected
from mrpfit.engine.digest.mass_digest import MassDigest
from mrpfit.engine.observation.cone import Cone
from mrpfit.engine.observation.rounding import find_distance_step, find_rounding
from mrpfit.errors import InputError

# Before the pass, this many rows of a binary file are looked at, or this many bytes of a text file.
_OPENING_ROWS = 1 << 16


def with_rounding_margins(plan: ReadingPlan) -> ReadingPlan:
    """Return the plan, made to keep the objects that rounding has taken below a cone's limit.

    The opening rows decide. If some lie further below the limit than rounding can take them, the
    catalogue was never cut there, and the limit applies to the columns as they are written.
    Either way, the plan gains the `distance_step` to which its distances are rounded.
    """
    cone = plan.cone
    if not cone:
        return plan
    # A faulty row is left for the pass, which meets it too and can name its line.
    with suppress(InputError):
        opening = _opening_rows(plan)
        plan = replace(plan, distance_step=_distance_step(cone, opening))
        if cone.selection:
            return _with_margins(plan, opening)
    return plan


def _opening_rows(plan: ReadingPlan) -> KeptRows:
    """Return the first file's opening rows that pass the cuts on mass, distance and the like.

    The cone's selection is not applied, so some may lie below its limit.
    """
    values = first_rows(plan.catalog.tables[0], plan.read_columns, _OPENING_ROWS)
    columns = dict(zip(plan.read_columns, values, strict=True))
    # No message about these rows is shown, so `str` may name each by its index.
    kept, _ = filter_rows(plan, Block(columns, where=str))
    return kept


def _distance_step(cone: Cone, opening: KeptRows) -> float:
    """Return the step to which the column of distances or redshifts is rounded, or zero.

    The step is in that column's terms: a comoving distance in the fit's unit, or a redshift.
    """
    greatest_distance = cone.edges[-1]
    greatest_in_column = float(cone.coordinate_at(greatest_distance))
    return find_distance_step(opening.values["distance"].astype(float), greatest_in_column)


def _with_margins(plan: ReadingPlan, opening: KeptRows) -> ReadingPlan:
    """Return the plan with margins of half a step, if those keep all the opening rows."""
    log_mass_digest = MassDigest.of(opening.values["mass"], plan.scale)
    rounding = find_rounding(log_mass_digest)
    mass_step = rounding.step if rounding else 0.0
    if not (mass_step or plan.distance_step):
        return plan
    widened = replace(plan, rounding_margin=mass_step / 2, distance_margin=plan.distance_step / 2)
    return plan if unselected(widened, opening).any() else widened
