"""Where one column lies in an open HDF5 file."""

from typing import NamedTuple

import h5py
import numpy as np


class Location(NamedTuple):
    """A dataset whose first axis runs over the rows, and which part of each row is the column.

    Attributes
    ----------
    dataset
        It can be read only while its file is open.
    field
        The column's field, if the dataset is compound.
    component
        The column's index from 0, if a row of the dataset, or of that field, holds several values.
    """

    dataset: h5py.Dataset
    field: str | None = None
    component: int | None = None

    def read(self, start: int, stop: int) -> np.ndarray:
        """Return the column over the rows [start, stop), as a flat array of the stored type."""
        if self.field is not None and self.component is not None:
            return self.dataset[start:stop, self.field][:, self.component]
        if self.field is not None:
            return self.dataset[start:stop, self.field].reshape(-1)
        if self.component is not None:
            return self.dataset[start:stop, self.component].reshape(-1)
        return self.dataset[start:stop].reshape(-1)
