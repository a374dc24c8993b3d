"""Open a config's `curves`: published tables of densities or of counts against mass."""

from collections.abc import Sequence
from itertools import combinations

from mrpfit.config.fit import FitConfig
from mrpfit.datasets.curves.count_curve import CountTable
from mrpfit.datasets.curves.curve import TableData
from mrpfit.datasets.curves.density_curve import DensityTable
from mrpfit.datasets.curves.rows import CurveRows
from mrpfit.errors import InputError

# With fewer points than this, two tables can agree by chance.
_FEWEST_POINTS = 3


def open_curves(config: FitConfig) -> list[TableData]:
    """Return each curve as a data set: of counts if it has a volume, and otherwise of densities."""
    # These are the log10 masses that bound the bins of a stepwise model. Other models have none.
    edges = config.model.edges or ()
    curves: list[TableData] = []
    for settings in config.curves:
        rows = CurveRows.read(settings, config.working_units, edges)
        if settings.stated_volume:
            curves.append(CountTable(rows, config, edges))
        else:
            curves.append(DensityTable.of(rows, edges))
    _refuse_repeats(curves)
    return curves


def _refuse_repeats(curves: Sequence[TableData]) -> None:
    """Refuse two curves that share half the shorter one's points, and at least `_FEWEST_POINTS`."""
    points = [_nonzero_points(curve) for curve in curves]
    for first, second in combinations(range(len(curves)), 2):
        n_shared = len(points[first] & points[second])
        n_shorter = min(len(points[first]), len(points[second]))
        if n_shared >= max(_FEWEST_POINTS, n_shorter / 2):
            raise InputError(
                f"curves.{first} and curves.{second} hold the same points of "
                f"{curves[second].name}; remove one, or give them limits that do not overlap"
            )


def _nonzero_points(curve: TableData) -> set[tuple[float, float]]:
    """Return (log mass, value) for each bin whose value is not zero."""
    points = zip(curve.bins.centres, curve.values, strict=True)
    return {(log_mass, value) for log_mass, value in points if value}
