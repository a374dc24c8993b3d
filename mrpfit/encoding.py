"""The compression and the character encoding of a text file, as told from its first bytes.

An encoding is *narrow* if ASCII characters stand for themselves in it, as in UTF-8. It is *wide* if
each takes two or four bytes, as in the UTF-16 that some editors and spreadsheets save.
"""

import bz2
import codecs
import gzip
import lzma
import zlib
from collections.abc import Callable
from typing import Any

# What opens each kind of compressed file, by the bytes with which such a file starts.
DECOMPRESSORS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
# What reading raises if a file, compressed or not, is cut off or damaged.
READ_ERRORS = (EOFError, OSError, zlib.error, lzma.LZMAError)

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SAMPLED_BYTES = 200  # how much of a file with no such mark is searched for zero bytes
_UTF16_ZERO_SHARE = 0.4  # more zeros than this suggest UTF-16, where ASCII text is half zeros


def compression_of(head: bytes) -> bytes | None:
    """Return the key in `DECOMPRESSORS` for a file's first bytes; None if it is not compressed."""
    for magic in DECOMPRESSORS:
        if head.startswith(magic):
            return magic
    return None


def wide_encoding(head: bytes) -> str | None:
    """Return the name of the wide encoding that a file's first bytes show; None if it is narrow."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding

    # With no mark, UTF-16 shows as zeros at only the even places, or at only the odd ones.
    sample = head[:_SAMPLED_BYTES]
    even_zeros = sample[0::2].count(0)
    odd_zeros = sample[1::2].count(0)
    many = _UTF16_ZERO_SHARE * len(sample)
    if even_zeros > many and odd_zeros == 0:
        return "utf-16-be"
    if odd_zeros > many and even_zeros == 0:
        return "utf-16-le"
    return None


def decode_narrow(data: bytes) -> str:
    """Return the bytes read as UTF-8, or failing that in Windows' Western code page.

    Digits and delimiters are the same in all narrow encodings, so a wrong guess spoils no number.
    """
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def decode_text(data: bytes) -> str:
    """Return the text of a file's bytes, from its start, whether they are wide or narrow."""
    encoding = wide_encoding(data)
    if encoding:
        return data.decode(encoding, errors="replace")
    return decode_narrow(data)
