"""Seals: checksums that mrpfit puts inside its plots and LaTeX tables, and that any edit breaks.

A plot's checksum is the SHA-256, in hexadecimal, of its file's name and then of its unsealed bytes,
so renaming it breaks the seal too. Each kind of file holds its seal where readers ignore it:

    PNG     a `tEXt` chunk with the keyword `mrpfit`, just before the closing `IEND` chunk
    PDF     the comment `%mrpfit <checksum>`, on a line just before the last `startxref`
    LaTeX   a comment on the first line, with the start of the SHA-256 of all the other lines
"""

import hashlib
import re
import struct
import zlib

_PLOT_SEAL = re.compile(rb"mrpfit[\0 ][0-9a-f]{64}")
_IEND_BYTES = 12  # the length of a PNG's closing chunk
_TEX_CHECKSUM_DIGITS = 16  # how much of the checksum a LaTeX table keeps


def sealed_plot(name: str, plot: bytes) -> bytes:
    """Return a PNG or PDF, which is to be saved under this file name, with its seal inside it."""
    checksum = hashlib.sha256(name.encode() + plot).hexdigest().encode()
    if name.endswith(".png"):
        seal = _png_text_chunk(b"mrpfit\0" + checksum)
    else:
        seal = b"%mrpfit " + checksum + b"\n"
    position = _trailer_position(name, plot)
    return plot[:position] + seal + plot[position:]


def has_seal(plot: bytes) -> bool:
    """Return whether a plot holds a seal, be it intact or broken."""
    return _PLOT_SEAL.search(plot) is not None


def plot_seal_is_intact(name: str, plot: bytes) -> bool:
    """Return whether a plot is just as it was when it was sealed under this file name."""
    seal_length = len(sealed_plot(name, b""))
    seal_end = _trailer_position(name, plot)
    unsealed = plot[: seal_end - seal_length] + plot[seal_end:]
    return sealed_plot(name, unsealed) == plot


def sealed_tex(table: bytes) -> bytes:
    """Return a LaTeX table with its seal as a first line."""
    checksum = hashlib.sha256(table).hexdigest()[:_TEX_CHECKSUM_DIGITS]
    seal = f"% Written by mrpfit, which leaves it alone once it is edited ({checksum}).\n"
    return seal.encode() + table


def tex_seal_is_intact(text: bytes) -> bool:
    """Return whether a LaTeX file is just as it was when it was sealed."""
    _, _, table = text.partition(b"\n")
    return sealed_tex(table) == text


def _png_text_chunk(content: bytes) -> bytes:
    """Return a `tEXt` chunk: the length of its content, its type, that content, and a CRC."""
    chunk = b"tEXt" + content
    return struct.pack(">I", len(content)) + chunk + struct.pack(">I", zlib.crc32(chunk))


def _trailer_position(name: str, plot: bytes) -> int:
    """Return where a PNG's closing chunk or a PDF's last pointer starts; 0 if there is none.

    Bytes that are put in there move nothing that the file points to.
    """
    position = len(plot) - _IEND_BYTES if name.endswith(".png") else plot.rfind(b"startxref")
    return max(position, 0)
