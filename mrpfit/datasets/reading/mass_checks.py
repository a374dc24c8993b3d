"""Refuse a catalogue that has been read and has nothing to fit, or has masses in the wrong unit.

A *stored* mass is the number in the file, and a log mass is log10 of the mass in the working unit.
The rows are read in blocks, and summed in a `Tally`. Its `digest` is a fine histogram of the fitted
haloes' log masses. Its `row_counts.ends` are the least and greatest stored mass in the blocks of
which no row was kept.
"""

from mrpfit.catalogs.tables.table import UNREAD_CAUSES
from mrpfit.datasets.reading.plan import ReadingPlan
from mrpfit.datasets.reading.row_filter import too_heavy
from mrpfit.datasets.tables.mass_columns import HEAVIEST_POSSIBLE
from mrpfit.datasets.tables.where import nothing_kept
from mrpfit.engine.digest.mass_digest import MassDigest
from mrpfit.engine.digest.tally import RowCounts, Tally
from mrpfit.errors import InputError

# If the heaviest log mass is below this, the values may be logarithms that were read as linear.
_SURELY_LOG = 1.5
# If it is below this, and no unit was stated, the values are surely in a larger unit.
_SURELY_SCALED = 6.0
# A column of real log masses has none below this ...
_LEAST_LOG = 4.0
# ... and its greatest is less than this many times its least.
_LOG_SPREAD = 3.0
# Values that span over this many dex as log masses, with most below `_LIGHT_LOG_MASS`, are linear
# masses that were read as logarithms.
_WIDEST_SPAN = 6
_LIGHT_LOG_MASS = _LEAST_LOG + 1
# If the greatest stored mass is below this, a message suggests the unit 1e14 and not 1e10.
_LARGEST_IN_1E14 = 300


def check_masses(plan: ReadingPlan, tally: Tally) -> None:
    """Refuse a catalogue with nothing to fit, or whose masses cannot be in the stated unit."""
    row_counts = tally.row_counts
    _refuse_where_that_keeps_nothing(plan.name, row_counts)
    if tally.digest.n_halos:
        _refuse_wrong_unit(plan, tally, tally.digest.heaviest)
        return

    _refuse_no_usable_row(plan.name, row_counts)
    log_heaviest = float(plan.scale.log_mass(row_counts.ends[1]))
    _refuse_wrong_unit(plan, tally, log_heaviest)
    raise _nothing_within_limits(plan, row_counts, log_heaviest)


def _refuse_where_that_keeps_nothing(name: str, row_counts: RowCounts) -> None:
    """Refuse a `where` that rejected every row that was read."""
    n_rejected = row_counts.rows["where"]
    n_unread = sum(row_counts.rows[cause] for cause in UNREAD_CAUSES)
    if n_rejected and n_rejected + n_unread == row_counts.n_rows:
        raise nothing_kept(name, row_counts.present)


def _refuse_no_usable_row(name: str, row_counts: RowCounts) -> None:
    """Refuse a catalogue that left no halo because of its distances, or for want of any mass."""
    if row_counts.rows["outside_range"] or row_counts.rows["bad_distance"]:
        raise InputError(
            f"{name} has no object within its range of distance or redshift; check that column, "
            "and that distances are in the working unit"
        )
    least_stored, greatest_stored = row_counts.ends
    has_any_mass = least_stored <= greatest_stored
    if has_any_mass:
        return
    if row_counts.n_rows:
        raise InputError(
            f"{name} holds no haloes: none of its {row_counts.n_rows:,} rows has a usable mass"
        )
    raise InputError(f"{name} holds no haloes: it has no rows")


def _refuse_wrong_unit(plan: ReadingPlan, tally: Tally, log_heaviest: float) -> None:
    """Refuse masses that are far too light, or that are logarithms read as linear or the reverse.

    `log_heaviest` is the greatest log mass that is fitted, or if none is, that was left out.
    """
    name = plan.name
    scale = plan.scale
    unit = plan.settings.mass_unit
    greatest = scale.stored(log_heaviest)
    least = min(scale.stored(tally.digest.lightest), tally.row_counts.ends[0])

    if scale.log:
        log_lightest = least + scale.shift  # the shift is log10 of the column's unit
        if log_lightest < _LEAST_LOG and _is_mostly_light(tally.digest):
            raise InputError(
                f"{name}: its values run from {least:.3g} to {greatest:.3g}, which log masses do "
                "not; set `mass_unit` (--mass-unit) to their linear unit, such as "
                f"'{_likely_unit(unit, greatest)}'"
            )
        return

    if log_heaviest < _SURELY_LOG and _look_like_logarithms(least, greatest):
        raise InputError(
            f"{name}: the largest mass is {greatest:.4g} {unit}, so these look like log masses; "
            f"set `mass_unit` (--mass-unit) to 'log10 {unit}', or to their true unit"
        )
    if log_heaviest < (_SURELY_SCALED if plan.unit_assumed else _SURELY_LOG):
        raise InputError(
            f"{name}: the largest mass is only {greatest:.4g} {unit}; set `mass_unit` "
            f"(--mass-unit) to their unit, such as '{_likely_unit(unit, greatest)}'"
        )


def _look_like_logarithms(least: float, greatest: float) -> bool:
    """Return whether stored values lie close together and far from zero, as log masses do."""
    return least > _LEAST_LOG and greatest < 10**_SURELY_LOG and greatest < _LOG_SPREAD * least


def _is_mostly_light(digest: MassDigest) -> bool:
    """Return whether the masses span many decades, and most lie far below any real halo."""
    n_light = digest.counts[digest.means < _LIGHT_LOG_MASS].sum()
    return digest.heaviest - digest.lightest > _WIDEST_SPAN and n_light > digest.n_halos / 2


def _likely_unit(unit: str | None, greatest_stored: float) -> str:
    """Return a unit to suggest for small linear masses. It has h if their present unit does."""
    factor = "1e14" if greatest_stored < _LARGEST_IN_1E14 else "1e10"
    solar_mass = "Msun/h" if str(unit).endswith("/h") else "Msun"
    return f"{factor} {solar_mass}"


def _nothing_within_limits(
    plan: ReadingPlan, row_counts: RowCounts, log_heaviest: float
) -> InputError:
    """Return the error for a catalogue that has masses, of which none is fitted."""
    name = plan.name
    least_stored, greatest_stored = row_counts.ends
    if log_heaviest > HEAVIEST_POSSIBLE:
        return InputError(f"{name}: {too_heavy(plan, greatest_stored)}")
    if row_counts.rows["below_min_members"]:
        return InputError(f"{name} has no group with `min_members` members within the mass limits")
    limits = plan.observation
    return InputError(
        f"{name} has no haloes within the limits ({limits.log_mmin:.6g} <= log M <= "
        f"{limits.log_mmax:.6g}); its masses span {plan.scale.log_mass(least_stored):.4f} to "
        f"{log_heaviest:.4f}. Change `log_mmin` or `log_mmax`, or check `mass_unit`"
    )
