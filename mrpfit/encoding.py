"""Text as editors and spreadsheets save it."""

import bz2
import codecs
import gzip
import lzma
import zlib
from collections.abc import Callable
from typing import Any

DECOMPRESSORS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
READ_ERRORS = (EOFError, OSError, zlib.error, lzma.LZMAError)

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def compression_of(head: bytes) -> bytes | None:
    """The key in DECOMPRESSORS that a file's first bytes show, if any."""
    return next((mark for mark in DECOMPRESSORS if head.startswith(mark)), None)


def wide_encoding(head: bytes) -> str | None:
    """UTF-16 or UTF-32 if the first bytes show it; None where ASCII stands for itself."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[:200:2].count(0), head[1:200:2].count(0)
    if max(even, odd) > 0.4 * len(head[:200]) and min(even, odd) == 0:
        return "utf-16-be" if even else "utf-16-le"
    return None


def decode_narrow(data: bytes) -> str:
    """UTF-8, or else Windows' Western code page. Digits and delimiters are the same in all."""
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def decode_text(data: bytes) -> str:
    wide = wide_encoding(data)
    return data.decode(wide, "replace") if wide else decode_narrow(data)
