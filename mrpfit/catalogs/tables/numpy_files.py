"""numpy's own files. Nothing in them is ever unpickled."""

from pathlib import Path

import numpy as np

from mrpfit.errors import InputError


def load_npy(path: Path) -> np.ndarray:
    """Mapped from the disk, not read."""
    try:
        return np.load(path, mmap_mode="r", allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        raise InputError(
            f"{path} is cut off, or holds Python objects, which are never loaded; save plain arrays"
        ) from error
