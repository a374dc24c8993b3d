"""A column of text read as numbers by array operations, exactly as Python's `float` reads them.

numpy's own parser takes four times as long as pandas, and pandas or pyarrow would be large
dependencies that take longer to import than most tables take to read.

A program prints its numbers in few layouts. A cell's *pattern* is its text with every digit written
as 0, so that "1.25e+12" and "7.03e+13" share "0.00e+00". Cells of one pattern have their digits in
the same places, and one matrix product turns them all into two whole numbers each:

    "1.25e+12"  →  mantissa 125, exponent 12  →  125 × 10^(12 − 2)

If the mantissa and the power of ten are both exact in floating point, their product or quotient is
rounded once, and so correctly (Clinger 1990). That holds in doubles up to 15 digits and 10^22, and
in long doubles up to 19 digits and 10^27. Any other cell is left to numpy's parser.
"""

import re
from collections.abc import Sequence

import numpy as np

# A pattern that is a number. It may have blanks around it, and NULs as padding after it.
_NUMBER_PATTERN = re.compile(
    rb"\s*(?P<sign>[+-]?)(?P<mantissa>0*\.?0*)"
    rb"(?:[eE](?P<exponent_sign>[+-]?)(?P<exponent>0{1,3}))?[\s\0]*"
)
_FEWEST_ROWS = 300  # fewer cells than this are left to numpy's parser
_MOST_PATTERNS = 24  # and so are those that remain after this many patterns
WORD_BYTES = 8  # patterns are compared as whole uint64 words
_ZERO = ord("0")

# A double holds every whole number of 15 digits, and the powers of ten up to 1e22.
_DOUBLE_DIGITS = 15
_DOUBLE_POWERS = np.array([float(10**power) for power in range(23)])
# With 64 significant bits or more, a long double holds those of 19 digits, and powers up to 1e27.
_LONG_DIGITS = 19
_LONG_POWERS = np.cumprod(np.array([1] + [10] * 27, np.longdouble))
# x86's extended type and IEEE's quadruple one have that many. Elsewhere it may be just a double.
_HAS_LONG_DOUBLE = np.finfo(np.longdouble).nmant in (63, 112)
# A long mantissa is summed in two parts, each of which a double holds. The lower has these digits.
_LOW_DIGITS = 10


def parse_floats(cells: np.ndarray) -> np.ndarray:
    """Return exactly what Python's `float` gives for each cell, or raise its ValueError.

    Parameters
    ----------
    cells : (n_rows,) array of byte strings
        They are read by pattern only if their size is a whole number of 8-byte words.

    Returns
    -------
    (n_rows,) array of float64
    """
    if len(cells) < _FEWEST_ROWS or cells.itemsize % WORD_BYTES:
        return cells.astype(np.float64)
    digits, patterns = _digits_and_patterns(cells)

    # Each pass takes the first cell that is still unread, and reads all that share its pattern.
    values = np.empty(len(cells))
    is_unread = np.ones(len(cells), bool)
    for _ in range(_MOST_PATTERNS):
        pattern = patterns[:, is_unread.argmax()]
        parts = _parts_of_number(pattern.tobytes())
        if parts is None or np.count_nonzero(is_unread) < _FEWEST_ROWS:
            break
        has_pattern = np.logical_and.reduce(patterns == pattern[:, None])
        # If all the cells are alike, a slice saves a copy of their digits.
        rows = slice(None) if has_pattern.all() else np.flatnonzero(has_pattern)
        values[rows] = _read_pattern(digits[rows], parts)
        is_unread &= ~has_pattern

    # NaN marks a cell that might have been rounded wrongly. `astype` is several times slower.
    is_unread |= np.isnan(values)
    values[is_unread] = cells[is_unread].astype(np.float64)
    return values


def _digits_and_patterns(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return cells of `size` bytes each, taken apart into their digits and their patterns.

    Returns
    -------
    digits : (n_rows, size) array of uint8
        The value of each byte that is a digit, and 0 for every other.
    patterns : (size / 8, n_rows) array of uint64
        Each cell's pattern, as one column of words. It lies this way round so that a comparison
        of patterns runs along contiguous rows.
    """
    letters = cells.view(np.uint8).reshape(len(cells), -1)
    # A byte below "0" wraps round, so only the digits come out below 10. The rest are cleared.
    digits = letters - np.uint8(_ZERO)
    digits *= digits < 10
    # A digit less its own value is "0", and any other byte stays as it is.
    patterns = (letters - digits).view(np.uint64).T.copy()
    return digits, patterns


def _parts_of_number(pattern: bytes) -> re.Match[bytes] | None:
    """Return a pattern's sign, mantissa and exponent, or None if it is not that of a number."""
    parts = _NUMBER_PATTERN.fullmatch(pattern)
    return parts if parts and b"0" in parts["mantissa"] else None


def _read_pattern(digits: np.ndarray, parts: re.Match[bytes]) -> np.ndarray:
    """Return the numbers that cells of one pattern spell, with NaN where the rounding is in doubt.

    `digits` is (n_rows, bytes in a cell), and `parts` is from `_parts_of_number`.
    """
    mantissa_places = _digit_places(parts, "mantissa")
    exponent_places = _digit_places(parts, "exponent")
    if len(mantissa_places) <= _DOUBLE_DIGITS:
        mantissa, exponent = _whole_numbers(digits, [mantissa_places, exponent_places])
        values = _times_power_of_ten(mantissa, _net_power(exponent, parts), _DOUBLE_POWERS)
    elif _HAS_LONG_DOUBLE:
        # The matrix product is in doubles, so the mantissa comes as high × 10^10 + low.
        high_places = mantissa_places[:-_LOW_DIGITS]
        low_places = mantissa_places[-_LOW_DIGITS:]
        high, low, exponent = _whole_numbers(digits, [high_places, low_places, exponent_places])
        # A slice is an array, and so makes the product a long double. Before numpy 2, a scalar
        # would not.
        mantissa = high * _LONG_POWERS[_LOW_DIGITS : _LOW_DIGITS + 1] + low
        values = _to_double(
            _times_power_of_ten(mantissa, _net_power(exponent, parts), _LONG_POWERS)
        )
        # Leading zeros do no harm, but a mantissa of over 19 significant digits is not exact.
        values[high >= 10 ** (_LONG_DIGITS - _LOW_DIGITS)] = np.nan
    else:
        values = np.full(len(digits), np.nan)
    return -values if parts["sign"] == b"-" else values


def _digit_places(parts: re.Match[bytes], part: str) -> list[int]:
    """Return the places in a cell at which one part of its pattern has digits."""
    return [place for place in range(*parts.span(part)) if parts.string[place] == _ZERO]


def _whole_numbers(digits: np.ndarray, place_lists: Sequence[list[int]]) -> np.ndarray:
    """Return, for each list of places, the whole number that every row's digits spell there.

    Each list becomes a row of weights: …, 100, 10, 1 at its places, and 0 elsewhere. The result has
    the shape (n_lists, n_rows). It is exact up to 15 digits, and 0 for an empty list.
    """
    weights = np.zeros((len(place_lists), digits.shape[1]))
    for row, places in enumerate(place_lists):
        weights[row, places] = [float(10**power) for power in reversed(range(len(places)))]
    return weights @ digits.T.astype(float)


def _net_power(exponent: np.ndarray, parts: re.Match[bytes]) -> np.ndarray:
    """Return the power of ten that multiplies a mantissa whose decimal point is left out.

    It is the exponent, with its sign, less the number of digits after the point.
    """
    _, _, decimals = parts["mantissa"].partition(b".")
    signed_exponent = -exponent if parts["exponent_sign"] == b"-" else exponent
    return signed_exponent.astype(int) - len(decimals)


def _times_power_of_ten(
    mantissa: np.ndarray, powers: np.ndarray, exact_powers: np.ndarray
) -> np.ndarray:
    """Return mantissa × 10^power, with NaN where 10^|power| is not among the exact powers.

    `exact_powers` is 1, 10, 100, … in the mantissa's own type. A negative power of ten is never
    exact, so the mantissa is then divided by the positive one.
    """
    absolute_powers = np.abs(powers)
    scales = exact_powers.take(absolute_powers, mode="clip")
    if powers.max() <= 0:
        values = mantissa / scales
    else:
        values = np.where(powers < 0, mantissa / scales, mantissa * scales)
    values[absolute_powers >= len(exact_powers)] = np.nan
    return values


def _to_double(long_values: np.ndarray) -> np.ndarray:
    """Return long doubles as doubles, with NaN for those that lie halfway between two.

    Only there can rounding twice, to a long double and then to a double, differ from rounding once.
    """
    values = long_values.astype(np.float64)
    twice_remainder = 2 * (long_values - values).astype(np.float64)
    # From halfway, twice the remainder leads exactly to the neighbouring double.
    reaches_a_double = (values + twice_remainder) - values == twice_remainder
    is_halfway = (twice_remainder != 0) & reaches_a_double
    values[is_halfway] = np.nan
    return values
