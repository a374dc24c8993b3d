"""Plain, even rows of text cut into cells and read as numbers, a whole chunk at a time.

numpy's own parser takes four times as long as pandas, and pandas or pyarrow would be large
dependencies that take longer to import than most tables take to read.
"""

import re
from collections.abc import Sequence

import numpy as np

from mrpfit.catalogs.tables.text_stream import MAX_LINE_BYTES

LONGEST_NUMBER = 64
# The digits of a number are all written 0 in its pattern.
_PATTERN = re.compile(rb"\s*([+-]?)(0*\.?0*)(?:[eE]([+-]?)(0{1,3}))?[\s\0]*")
_POWERS = 10.0 ** np.arange(23)
_FEWEST_ROWS, _MOST_PATTERNS = 300, 24

# Each row's offset in its chunk, and the wanted cells as arrays of byte strings.
Cells = tuple[np.ndarray, list[np.ndarray]]


def split_at_once(
    chunk: bytes, delimiter: str | None, width: int, indices: Sequence[int]
) -> Cells | None:
    """None if any line needs a closer look."""
    if not chunk.isascii() or any(mark in chunk for mark in (b"#", b"%", b"\0")):
        return None
    data = np.frombuffer(b"\n" + chunk + b" " * (LONGEST_NUMBER + 8), np.uint8)
    ends, quoted = data == 10, b'"' in chunk
    rows = np.count_nonzero(ends) - 1
    before: np.ndarray
    if delimiter is None:
        blank = data <= 32
        before = np.flatnonzero(blank[:-1] > blank[1:])
    else:
        before = np.flatnonzero((data == ord(delimiter)) | ends)[:-1]
    if quoted and len(before) != rows * width:
        before = before[np.searchsorted(np.flatnonzero(data == 34), before) % 2 == 0]
    if len(before) != rows * width:
        return None
    before = before.reshape(rows, width)
    breaks = np.flatnonzero(ends) if delimiter is None else np.r_[before[:, 0], len(chunk)]
    lengths = np.diff(breaks)
    if lengths.max() > MAX_LINE_BYTES:
        return None
    if delimiter is None:
        if (before[:, 0] < breaks[:-1]).any() or (before[:, -1] >= breaks[1:]).any():
            return None
    # A row of empty cells is no row.
    elif not ends[breaks].all() or lengths.min() <= width + 1:
        return None
    cells = []
    for index in indices:
        start = before[:, index] + 1
        sizes = (before[:, index + 1] if index + 1 < width else breaks[1:]) - start
        if sizes.max() > LONGEST_NUMBER:
            return None
        size = 8 * (int(sizes.max()) // 8 + 1)
        windows = np.ndarray(len(data) - size + 1, f"S{size}", data, strides=(1,))
        letters = windows[start].view(np.uint8).reshape(rows, size)
        if sizes.min() == sizes.max():
            letters[:, sizes[0] :] = 0
        else:
            letters &= (255 * np.tri(size + 1, size, -1, np.uint8)).take(sizes, axis=0)
        if quoted:
            letters -= (letters == 34).view(np.uint8) * np.uint8(2)
        cells.append(letters.view(f"S{size}")[:, 0])
    return breaks[:-1], cells


def parse_floats(cells: np.ndarray) -> np.ndarray:
    """As `astype(float)`, but cells that share a pattern of digits are read by one product.

    Numbers of up to 15 digits are exact, and longer ones within 1e-15.
    """
    if len(cells) < _FEWEST_ROWS or cells.itemsize % 8:
        return cells.astype(np.float64)
    letters = cells.view(np.uint8).reshape(len(cells), -1)
    digits = letters - np.uint8(48)
    digits *= digits < 10
    patterns = (letters - digits).view(np.uint64).T.copy()
    values, left = np.empty(len(cells)), np.ones(len(cells), bool)
    for _ in range(_MOST_PATTERNS):
        first = patterns[:, left.argmax()]
        found = _PATTERN.fullmatch(first.tobytes())
        if np.count_nonzero(left) < _FEWEST_ROWS or not found or b"0" not in found[2]:
            break
        same = np.logical_and.reduce(patterns == first[:, None])
        rows = slice(None) if same.all() else np.flatnonzero(same)
        values[rows] = _by_pattern(digits[rows], found)
        left &= ~same
    left |= np.isnan(values)
    values[left] = cells[left].astype(np.float64)
    return values


def _by_pattern(digits: np.ndarray, found: re.Match[bytes]) -> np.ndarray:
    """NaN where a power of ten would not be exact."""
    weights = np.zeros((digits.shape[1], 2))
    for column, group in enumerate((2, 4)):
        places = [index for index in range(*found.span(group)) if found.string[index] == 48]
        weights[places, column] = 10.0 ** np.arange(len(places))[::-1]
    mantissa, exponent = weights.T @ digits.T.astype(float)
    powers = (-exponent if found[3] == b"-" else exponent).astype(int) - len(
        found[2].partition(b".")[2]
    )
    scales = np.r_[_POWERS, np.nan].take(np.abs(powers), mode="clip")
    values = np.where(powers < 0, mantissa / scales, mantissa * scales)
    return -values if found[1] == b"-" else values
