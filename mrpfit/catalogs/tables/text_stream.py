"""A text file as chunks of whole lines, whatever its compression, encoding and line ends."""

import codecs
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO

from mrpfit.catalogs.tables.table import Piece
from mrpfit.encoding import DECOMPRESSORS, READ_ERRORS, compression_of, decode_narrow, wide_encoding
from mrpfit.errors import InputError
from mrpfit.pipes import PipedPath

MAX_LINE_BYTES = 1 << 18
CHUNK_BYTES = 1 << 20
FITS_MARK = b"SIMPLE  ="
WHOLE_FILE: Piece = (0, 1 << 62)


@dataclass(frozen=True)
class TextStream:
    """Offsets count bytes of the text after it is unpacked, narrowed and given LF line ends."""

    path: Path
    compression: bytes | None
    encoding: str | None
    bare_returns: bool

    @classmethod
    def open(cls, path: Path) -> "TextStream":
        compression = None
        if not isinstance(path, PipedPath):
            with path.open("rb") as file:
                compression = compression_of(file.read(6))
        head = next(cls(path, compression, None, False)._bytes(0), b"")
        encoding = wide_encoding(head)
        binary = encoding is None and b"\0" in head[:4096]
        if isinstance(path, PipedPath) and (binary or head.startswith(FITS_MARK)):
            raise InputError(
                f"{path} is a pipe, which can carry only a text table; HDF5 and FITS need a file"
            )
        if binary and not head.startswith(FITS_MARK):
            raise InputError(
                f"{path} is neither a text table nor a binary format that mrpfit reads"
            )
        return cls(path, compression, encoding, b"\r" in head and b"\n" not in head)

    @property
    def is_fits(self) -> bool:
        return next(self._bytes(0), b"").startswith(FITS_MARK)

    def head(self) -> str:
        """The opening lines."""
        return decode_narrow(next(self.chunks((0, 1 << 15)), (0, b""))[1]).lstrip("\ufeff")

    @property
    def seekable(self) -> bool:
        return not (self.compression or self.encoding or isinstance(self.path, PipedPath))

    def chunks(self, piece: Piece = WHOLE_FILE) -> Iterator[tuple[int, bytes]]:
        """The lines that start within `piece`, with each chunk's offset.

        Only the file's last chunk can lack a final line end.
        """
        start, stop = piece
        # Reading from one byte earlier shows whether a line starts at `start`.
        offset = max(start - 1, 0) if self.seekable else 0
        pending, skipping = b"", start > 0
        texts = self._text(offset)
        if isinstance(self.path, PipedPath):
            texts = self.path.pipe.counting_lines(texts)
        for data in texts:
            pending += data
            if skipping:
                end = pending.find(b"\n", max(start - 1 - offset, 0))
                cut, skipping = (len(pending), True) if end < 0 else (end + 1, False)
                offset, pending = offset + cut, pending[cut:]
            if offset >= stop:
                return
            end = pending.find(b"\n", stop - offset - 1) + 1 or pending.rfind(b"\n") + 1
            if end:
                yield offset, pending[:end]
                offset, pending = offset + end, pending[end:]
            if offset < stop and len(pending) > MAX_LINE_BYTES:
                raise self.too_long(offset)
        if pending and offset < stop:
            yield offset, pending

    def where(self, offset: int) -> str:
        """The file and line at an offset. It reads up to there, so keep it for messages."""
        if isinstance(self.path, PipedPath) and not self.path.pipe.can_replay:
            return f"{self.path}, line {self.path.pipe.line_at(offset)}"
        line = 1
        for data in self._text(0):
            line += data.count(b"\n", 0, offset)
            offset -= len(data)
            if offset <= 0:
                break
        return f"{self.path}, line {line}"

    def too_long(self, offset: int) -> InputError:
        return InputError(
            f"{self.where(offset)}: longer than {MAX_LINE_BYTES // 1024} kB, the limit for a line"
        )

    def _text(self, offset: int) -> Iterator[bytes]:
        decoder = self.encoding and codecs.getincrementaldecoder(self.encoding)(errors="replace")
        for data in self._bytes(offset):
            narrow = decoder.decode(data).encode() if decoder else data
            yield narrow.replace(b"\r", b"\n") if self.bare_returns else narrow

    def _bytes(self, offset: int) -> Iterator[bytes]:
        if isinstance(self.path, PipedPath):
            yield from self.path.pipe.chunks()
            return
        try:
            file: IO[bytes]
            with (DECOMPRESSORS[self.compression] if self.compression else open)(
                self.path, "rb"
            ) as file:
                file.seek(offset)
                yield from iter(partial(file.read, CHUNK_BYTES), b"")
        except READ_ERRORS as error:
            raise InputError(f"{self.path} is cut off or damaged ({error})") from error
