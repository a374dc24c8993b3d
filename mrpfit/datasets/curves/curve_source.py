"""A config's curves, each as its kind of table."""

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
    units, edges = config.working_units, config.model.edges or ()
    curves: list[TableData] = []
    for settings in config.curves:
        rows = CurveRows.read(settings, units, edges)
        curves.append(
            CountTable(rows, config, edges) if settings.stated_volume else DensityTable(rows, edges)
        )
    _refuse_repeats(curves)
    return curves


def _refuse_repeats(curves: Sequence[TableData]) -> None:
    points = [
        {pair for pair in zip(each.bins.centres, each.values, strict=True) if pair[1]}
        for each in curves
    ]
    for first, second in combinations(range(len(curves)), 2):
        shared = len(points[first] & points[second])
        if shared >= max(_FEWEST_POINTS, min(len(points[first]), len(points[second])) / 2):
            raise InputError(
                f"curves.{first} and curves.{second} hold the same points of "
                f"{curves[second].name}; remove one, or give them limits that do not overlap"
            )
