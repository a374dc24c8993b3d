"""How many objects were observed in each bin of a stepwise fit."""

from collections.abc import Sequence

import numpy as np

from mrpfit.datasets.catalog import CatalogData
from mrpfit.datasets.count_curve import CountTable
from mrpfit.datasets.dataset import Dataset
from mrpfit.engine.numerics.arrays import Floats

# A smaller share of a table's row, or of one object, comes from the rounding of an edge.
_LEAST_SHARE = 0.01


def objects_in_bins(datasets: Sequence[Dataset], edges: Floats) -> list[int] | None:
    """Return the number of observed masses in each bin, or None if there are only densities.

    A bin that has a share of an object, from a table's row or a digest's cell, counts at least one.
    """
    counted = [counts for dataset in datasets if (counts := _counts(dataset, edges)) is not None]
    if not counted:
        return None
    totals = np.sum(counted, axis=0)
    return [max(round(total), 1) if total > _LEAST_SHARE else 0 for total in totals.tolist()]


def _counts(dataset: Dataset, edges: Floats) -> Floats | None:
    if isinstance(dataset, CatalogData):
        return dataset.tally.step_counts
    if not isinstance(dataset, CountTable):
        return None
    # A row that an edge passes through is shared out evenly in log mass.
    rows = dataset.bins
    shares = np.diff(np.clip((edges[:, None] - rows.lower) / rows.widths, 0, 1), axis=0)
    return np.where(shares > _LEAST_SHARE, shares, 0) @ dataset.counts
