"""A text file as chunks of whole lines, whatever its compression, encoding and line ends.

The *text* is the file once it is unpacked, turned from UTF-16 or UTF-32 into UTF-8, and given LF in
place of bare CR line ends. It stays as bytes, and an *offset* counts its bytes from 0. A *chunk* is
a run of its whole lines.
"""

import codecs
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from mrpfit.catalogs.tables.table import Piece
from mrpfit.encoding import DECOMPRESSORS, READ_ERRORS, compression_of, decode_narrow, wide_encoding
from mrpfit.errors import InputError
from mrpfit.pipes import PipedPath

MAX_LINE_BYTES = 1 << 18  # a longer line is refused
CHUNK_BYTES = 1 << 20  # how much is read at once
WHOLE_FILE: Piece = (0, 1 << 62)  # offsets that cover a text of any length

_FITS_MARK = b"SIMPLE  ="  # how a FITS file starts
_MAGIC_BYTES = 6  # enough to show any compression
_SNIFFED_BYTES = 4096  # a NUL among this many opening bytes marks a binary file
_HEAD_BYTES = 1 << 15  # the lines that start within these are the head


@dataclass(frozen=True)
class TextStream:
    """A file or a pipe of text, and how to decode it. It holds no open file.

    Attributes
    ----------
    compression
        The key of its decompressor in DECOMPRESSORS. It is None for a plain file, and for a pipe,
        which unpacks itself.
    encoding
        UTF-16 or UTF-32, or None for any encoding in which ASCII stands for itself.
    bare_returns
        Whether its lines end in CR alone.
    """

    path: Path
    compression: bytes | None
    encoding: str | None
    bare_returns: bool

    @classmethod
    def open(cls, path: Path) -> "TextStream":
        """Return the stream that the opening bytes show, or refuse a binary file.

        A FITS file is let through, since it may be compressed too; see `is_fits`.
        """
        compression = None
        if not isinstance(path, PipedPath):
            with path.open("rb") as file:
                compression = compression_of(file.read(_MAGIC_BYTES))
        opening = next(_unpacked(path, compression), b"")
        encoding = wide_encoding(opening)
        is_binary = encoding is None and b"\0" in opening[:_SNIFFED_BYTES]
        is_fits = opening.startswith(_FITS_MARK)
        if isinstance(path, PipedPath) and (is_binary or is_fits):
            raise InputError(
                f"{path} is a pipe, which can carry only a text table; HDF5 and FITS need a file"
            )
        if is_binary and not is_fits:
            raise InputError(
                f"{path} is neither a text table nor a binary format that mrpfit reads"
            )
        bare_returns = b"\r" in opening and b"\n" not in opening
        return cls(path, compression, encoding, bare_returns)

    @property
    def is_fits(self) -> bool:
        """Whether the file, once unpacked, is FITS and no text at all."""
        return next(_unpacked(self.path, self.compression), b"").startswith(_FITS_MARK)

    @property
    def seekable(self) -> bool:
        """Whether an offset is a position in the file, so that reading can start there."""
        return not (self.compression or self.encoding or isinstance(self.path, PipedPath))

    def head(self) -> str:
        """Return the opening lines, about 32 kB of them, without any byte-order mark."""
        _, chunk = next(self.chunks((0, _HEAD_BYTES)), (0, b""))
        return decode_narrow(chunk).lstrip("\ufeff")

    def chunks(self, piece: Piece = WHOLE_FILE) -> Iterator[tuple[int, bytes]]:
        """Yield (offset, chunk) for the lines that start within a range of offsets.

        So ranges that adjoin give each line once, wherever they are cut. Only the file's last
        chunk can lack a final line end, and it is then a single line.
        """
        start, stop = piece
        # `pending` is the text that has been read and not yet yielded, and it begins at `offset`.
        # Reading from one byte before `start` shows whether a line starts there.
        offset = max(start - 1, 0) if self.seekable else 0
        pending = b""
        before_first_line = start > 0

        texts = self._text(offset)
        if isinstance(self.path, PipedPath):
            texts = self.path.pipe.counting_lines(texts)
        for text in texts:
            pending += text
            if before_first_line:
                line_end = pending.find(b"\n", max(start - 1 - offset, 0))
                before_first_line = line_end < 0
                n_skipped = len(pending) if before_first_line else line_end + 1
                offset += n_skipped
                pending = pending[n_skipped:]
            if offset >= stop:
                return
            if length := _length_of_whole_lines(pending, stop - offset):
                yield offset, pending[:length]
                offset += length
                pending = pending[length:]
            if offset < stop and len(pending) > MAX_LINE_BYTES:
                raise self.too_long(offset)
        if pending and offset < stop:
            yield offset, pending

    def where(self, offset: int) -> str:
        """Return the file and line at an offset. It reads up to there, so keep it for messages."""
        if isinstance(self.path, PipedPath) and not self.path.pipe.can_replay:
            return f"{self.path}, line {self.path.pipe.line_at(offset)}"
        line = 1
        remaining = offset
        for text in self._text(0):
            line += text.count(b"\n", 0, remaining)
            remaining -= len(text)
            if remaining <= 0:
                break
        return f"{self.path}, line {line}"

    def too_long(self, offset: int) -> InputError:
        """Return the error for an overlong line that starts at this offset."""
        return InputError(
            f"{self.where(offset)}: longer than {MAX_LINE_BYTES // 1024} kB, the limit for a line"
        )

    def _text(self, offset: int) -> Iterator[bytes]:
        """Yield the text in parts that may end anywhere. `offset` must be 0 unless `seekable`."""
        decoder = None
        if self.encoding:
            decoder = codecs.getincrementaldecoder(self.encoding)(errors="replace")
        for data in _unpacked(self.path, self.compression, offset):
            narrow = decoder.decode(data).encode() if decoder else data
            yield narrow.replace(b"\r", b"\n") if self.bare_returns else narrow


def _length_of_whole_lines(text: bytes, limit: int) -> int:
    """Return the length of those whole lines of the text that start before the index `limit`."""
    line_end = text.find(b"\n", limit - 1)
    if line_end < 0:
        line_end = text.rfind(b"\n")
    return line_end + 1


def _unpacked(path: Path, compression: bytes | None, start: int = 0) -> Iterator[bytes]:
    """Yield the bytes of a file from `start`, or all those of a pipe, unpacked but not decoded."""
    if isinstance(path, PipedPath):
        yield from path.pipe.chunks()
        return
    opener = DECOMPRESSORS[compression] if compression else open
    try:
        file: IO[bytes]
        with opener(path, "rb") as file:
            file.seek(start)
            while data := file.read(CHUNK_BYTES):
                yield data
    except READ_ERRORS as error:
        raise InputError(f"{path} is cut off or damaged ({error})") from error
