"""What the two kinds of published table share: those of densities, and those of counts."""

from abc import abstractmethod
from pathlib import Path
from typing import Any

import numpy as np

from mrpfit.config.curves import CurveSettings
from mrpfit.datasets.curves.rows import CurveRows
from mrpfit.datasets.dataset import DataRedshifts, Dataset
from mrpfit.engine.likelihood.curve_terms import Bins
from mrpfit.engine.models.model import distinct_redshifts
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.numerics.counting import residual_sizes
from mrpfit.notices import Code, Notice

# In dex. Masses that are closer than this are the same.
_SAME_MASS = 1e-9
# There is a warning if more than this share of a table's masses repeat, and more than one does.
_MOST_REPEATED = 0.1
# Bins overlap if they are more than this many times as wide as their spacing.
_OVERLAPPING = 1.1
# If that ratio is within this of ½, a half-width was probably given as the width.
_NEAR_ONE_HALF = 0.05


class TableData(Dataset):
    """A table that is fitted.

    A `Source` is a data set that is opened but not yet read. A table is small, so it is read as it
    is opened, and serves as its own `Source`.

    Parameters
    ----------
    rows : CurveRows
        All the rows that meet the config's `where`.
    kept : (n_rows,) bool array
        Which of them are fitted.

    Attributes
    ----------
    bins : Bins
        The range of log10 mass, in Msun/h or Msun, and the redshift of each fitted row. A point
        has no width. A row that counts all heavier objects has an infinite width, and its centre is
        taken to be its lower edge.
    left_out : dict
        How many rows are not fitted, for each cause.
    """

    section = "curves"
    settings: CurveSettings
    has_radial_density = False
    has_objects = False

    def __init__(self, rows: CurveRows, kept: np.ndarray) -> None:
        self.name = rows.name
        self.label = rows.settings.label or Path(rows.name).name
        self.files = rows.files
        self.settings = rows.settings
        self.h = rows.h
        self.bins = rows.bins[kept]
        self.n_data = int(kept.sum())
        self.left_out = rows.left_out(kept)
        if rows.settings.redshift or rows.settings.z is not None:
            self.redshifts = DataRedshifts.at(*distinct_redshifts(self.bins.z.tolist()))

        warnings = [*rows.warnings, *_layout_warnings(self.name, self.bins)]
        if self.left_out["empty"]:
            message = f"{self.name}: {self.left_out['empty']} empty bins are left out"
            warnings.append(Notice(Code.ROWS_LEFT_OUT, message))
        self.warnings = warnings

    def read(self, readers: object) -> "TableData":
        """Return the table itself, which has been read already."""
        return self

    @property
    @abstractmethod
    def values(self) -> Floats:
        """The value of each fitted row, which enters the table's `fingerprint`.

        It is a count, or else ln dn/dlog10 M or ln n(>M), with n per (Mpc/h)³ or per Mpc³.
        """

    def describe(self, chi2: float | None, residuals: Floats) -> dict[str, Any]:
        """Return the summary's entries that both kinds have.

        `chi2` is None for densities that have no errors. `residuals` are ln(model / data).
        """
        return {
            "path": self.name,
            "label": self.label,
            "n_points": self.n_data,
            "rows_left_out": self.left_out,
            "log_mmin": self.bins.centres.min(),
            "log_mmax": self.bins.centres.max(),
            "redshift": self.redshifts.mean,
            "chi2": chi2,
            **residual_sizes(residuals),
        }

    def fingerprint(self) -> dict[str, Any]:
        """Return the number of points, and sums by which the same table is known again.

        The sums change if a mass, value, width or z does. All but that of the masses are weighted
        by log mass, so that they also change if two rows swap their values.
        """
        centres = self.bins.centres
        sums = {"mass": centres.sum(), "density": self.values @ centres}
        # These two sums are left out if they are zero, as they are for points at z = 0.
        width_sum = np.nan_to_num(self.bins.widths, posinf=0) @ centres
        if width_sum:
            sums["widths"] = width_sum
        redshift_sum = self.bins.z @ centres
        if redshift_sum:
            sums["redshifts"] = redshift_sum
        return {"n_points": self.n_data, "data": sums}


def _layout_warnings(name: str, bins: Bins) -> list[Notice]:
    """Return a warning if masses repeat, or if the bins overlap or fill only half of the range."""
    ordered = bins[np.lexsort([bins.lower, bins.z])]
    # Only neighbours at one redshift are compared.
    same_redshift = np.diff(ordered.z) == 0
    spacings = np.diff(ordered.centres)[same_redshift]
    mean_widths = ((ordered.widths[1:] + ordered.widths[:-1]) / 2)[same_redshift]

    if (spacings < _SAME_MASS).sum() > max(1, _MOST_REPEATED * len(spacings)):
        message = (
            f"{name}: its masses repeat, as when redshifts or samples are stacked, and all are "
            "fitted as one curve; pick one with `where`, or name the `redshift` column"
        )
        return [Notice(Code.REPEATED_MASSES, message)]
    if not mean_widths.any():
        return []
    ratio = np.median(mean_widths / np.maximum(spacings, _SAME_MASS))
    if ratio > _OVERLAPPING or abs(ratio - 0.5) < _NEAR_ONE_HALF:
        message = (
            f"{name}: its bins are {ratio:.2g} times as wide as their spacing; "
            "`bin_width` is the full width, in dex"
        )
        return [Notice(Code.DOUBTFUL_BIN_WIDTH, message)]
    return []
