"""Standard input and pipes, which can be read only once."""

import os
import sys
from collections import deque
from collections.abc import Iterator
from functools import cached_property
from io import BufferedReader, RawIOBase
from itertools import islice
from pathlib import Path
from typing import IO, Any

from mrpfit.encoding import DECOMPRESSORS, READ_ERRORS, compression_of
from mrpfit.errors import InputError

STANDARD_INPUT = "-"
_STDIN_NAME = "<stdin>"
_CHUNK_BYTES = 1 << 20
# Enough to work out a table's layout, and to hold any config or small table whole.
_KEPT_CHUNKS = 8


class Pipe:
    """An unpacked stream whose opening can be read again, and the rest once."""

    def __init__(self, name: str, file: IO[bytes]) -> None:
        magic = file.read(6)
        self.name = name
        self._file: IO[bytes] = BufferedReader(_Rejoined(magic, file))
        if compression := compression_of(magic):
            self._file = DECOMPRESSORS[compression](self._file, "rb")
        self._kept: list[bytes] = []
        self._chunks_read = 0
        # The offset, line number and text of the latest chunks, for messages.
        self._latest: deque[tuple[int, int, bytes]] = deque(maxlen=3)

    @property
    def can_replay(self) -> bool:
        return self._chunks_read == len(self._kept)

    def chunks(self) -> Iterator[bytes]:
        yield from self._kept
        if not self.can_replay:
            raise InputError(f"{self.name} is a pipe, and cannot be read twice; save it to a file")
        while data := self._read():
            self._chunks_read += 1
            if self._chunks_read <= _KEPT_CHUNKS:
                self._kept.append(data)
            yield data

    def _read(self) -> bytes:
        try:
            return self._file.read(_CHUNK_BYTES)
        except READ_ERRORS as error:
            raise InputError(f"{self.name} is cut off or damaged ({error})") from error

    def opening(self) -> bytes:
        """The first 2 MB."""
        return b"".join(islice(self.chunks(), 2))

    def counting_lines(self, texts: Iterator[bytes]) -> Iterator[bytes]:
        """Pass on the stream's decoded text, so that `line_at` can number its latest lines."""
        offset, line = 0, 1
        for text in texts:
            self._latest.append((offset, line, text))
            offset, line = offset + len(text), line + text.count(b"\n")
            yield text

    def line_at(self, offset: int) -> int:
        earlier = [chunk for chunk in self._latest if chunk[0] <= offset] or [self._latest[0]]
        start, line, text = earlier[-1]
        return line + text.count(b"\n", 0, max(offset - start, 0))


class _Rejoined(RawIOBase):
    """A stream with its first bytes put back."""

    def __init__(self, first: bytes, rest: IO[bytes]) -> None:
        self._first, self._rest = first, rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data, self._first = self._first or self._rest.read(len(buffer)), b""
        buffer[: len(data)] = data
        return len(data)


# Python 3.11 allows subclasses only of the concrete class, PosixPath or WindowsPath.
class PipedPath(type(Path())):  # type: ignore[misc]
    """The path of a pipe. It holds the open stream, so that all who read it share one."""

    @cached_property
    def pipe(self) -> Pipe:
        name = str(self)
        try:
            if name != _STDIN_NAME:
                return Pipe(name, self.open("rb"))
            if sys.stdin is None:
                raise InputError("standard input is closed")
            return Pipe(name, sys.stdin.buffer)
        except OSError as error:
            raise InputError(f"{name} cannot be read: {error.strerror}") from error

    @property
    def stream_name(self) -> str:
        """Equal for two paths of one stream."""
        return _STDIN_NAME if str(self) in ("/dev/stdin", "/dev/fd/0") else str(self)


def file_or_pipe(name: str | os.PathLike[str], base: Path = Path()) -> Path:
    """The path of `name`, which is relative to `base`. `-` is standard input."""
    if isinstance(name, PipedPath):
        return name
    if name == STANDARD_INPUT:
        return PipedPath(_STDIN_NAME)
    path = base / os.path.expanduser(name)
    try:
        return PipedPath(path) if path.is_fifo() else path
    except OSError:  # Whoever opens it names the cause.
        return path
