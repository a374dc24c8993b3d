"""What tables of densities and of counts share."""

from abc import abstractmethod
from pathlib import Path
from typing import Any

import numpy as np

from mrpfit.config.fit import CurveSettings
from mrpfit.datasets.curves.rows import CurveRows
from mrpfit.datasets.dataset import DataRedshifts, Dataset
from mrpfit.engine.models.model import distinct_redshifts
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.numerics.counting import residual_sizes
from mrpfit.notices import Code, Notice


class TableData(Dataset):
    """A table is small, so it is read as it is opened. `bins` are those that are fitted."""

    section = "curves"
    settings: CurveSettings
    has_radial_density = False
    has_objects = False

    def __init__(self, rows: CurveRows, kept: np.ndarray) -> None:
        self.name, self.files, self.settings = rows.name, rows.files, rows.settings
        self.label = rows.settings.label or Path(rows.name).name
        self.left_out = rows.left_out(kept)
        self.h = rows.h
        self.bins, self.n_data = rows.bins[kept], int(kept.sum())
        self.warnings = [*rows.table.warnings, *rows.layout_warnings(kept)]
        if self.left_out["empty"]:
            self.warnings.append(
                Notice(
                    Code.ROWS_LEFT_OUT,
                    f"{self.name}: {self.left_out['empty']} empty bins are left out",
                )
            )
        if rows.settings.redshift or rows.settings.z is not None:
            self.redshifts = DataRedshifts.at(*distinct_redshifts(self.bins.z.tolist()))

    def read(self, readers: object) -> "TableData":
        return self

    @property
    @abstractmethod
    def values(self) -> Floats:
        """One number for each bin, by which the same table is known again."""

    def describe(self, chi2: float | None, residuals: Floats) -> dict[str, Any]:
        """`residuals` are in ln density."""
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
        centres, widths = self.bins.centres, np.nan_to_num(self.bins.widths, posinf=0)
        data = {"mass": centres.sum(), "density": self.values @ centres}
        later = {"widths": widths @ centres, "redshifts": self.bins.z @ centres}
        return {
            "n_points": self.n_data,
            "data": data | {key: value for key, value in later.items() if value},
        }
