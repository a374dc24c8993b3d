"""Standard input and named pipes, which can be read only once.

A reader looks at the start of a file several times, to find its format and layout, before it reads
the whole. So a `Pipe` keeps its first chunks in memory, and can be read again from its start as
long as nobody has read past them. A `PipedPath` stands wherever the path of a file would, and
carries its one `Pipe`.
"""

import os
import sys
from collections import deque
from collections.abc import Iterator
from functools import cached_property
from io import BufferedReader, RawIOBase
from itertools import islice
from pathlib import Path
from typing import IO, Any, NamedTuple

from mrpfit.encoding import DECOMPRESSORS, READ_ERRORS, compression_of
from mrpfit.errors import InputError

STANDARD_INPUT = "-"  # as the user writes it
_STDIN_NAME = "<stdin>"  # as messages name it

_MAGIC_BYTES = 6  # enough to tell any kind of compression
_CHUNK_BYTES = 1 << 20  # what is read at a time
_OPENING_CHUNKS = 2  # what `Pipe.opening` returns
# Enough to work out a table's layout, and to hold any config or small table whole.
_KEPT_CHUNKS = 8
_NUMBERED_CHUNKS = 3  # how far back a message can still give the number of a line


class _NumberedChunk(NamedTuple):
    """A chunk of decoded text, with the offset in bytes and the line, from 1, where it starts."""

    offset: int
    first_line: int
    text: bytes


class Pipe:
    """A stream, decompressed if need be, whose first chunks can be read again and the rest once.

    `name` is for messages.
    """

    def __init__(self, name: str, file: IO[bytes]) -> None:
        magic = file.read(_MAGIC_BYTES)
        self.name = name
        self._file: IO[bytes] = BufferedReader(_Rejoined(magic, file))
        if compression := compression_of(magic):
            self._file = DECOMPRESSORS[compression](self._file, "rb")
        self._kept_chunks: list[bytes] = []
        self._n_chunks_read = 0
        self._latest_chunks: deque[_NumberedChunk] = deque(maxlen=_NUMBERED_CHUNKS)

    @property
    def can_replay(self) -> bool:
        """Whether all that has been read is still kept, so that reading can start again."""
        return self._n_chunks_read == len(self._kept_chunks)

    def chunks(self) -> Iterator[bytes]:
        """Yield the stream from its start. Reaching a part that is gone is an InputError."""
        yield from self._kept_chunks
        if not self.can_replay:
            raise InputError(f"{self.name} is a pipe, and cannot be read twice; save it to a file")
        while chunk := self._read_chunk():
            self._n_chunks_read += 1
            if self._n_chunks_read <= _KEPT_CHUNKS:
                self._kept_chunks.append(chunk)
            yield chunk

    def opening(self) -> bytes:
        """Return the first 2 MB of the stream, which can be read again afterwards."""
        return b"".join(islice(self.chunks(), _OPENING_CHUNKS))

    def counting_lines(self, texts: Iterator[bytes]) -> Iterator[bytes]:
        """Pass on the stream's decoded text, so that `line_at` can number its latest lines."""
        offset = 0
        line = 1
        for text in texts:
            self._latest_chunks.append(_NumberedChunk(offset, line, text))
            offset += len(text)
            line += text.count(b"\n")
            yield text

    def line_at(self, offset: int) -> int:
        """Return the number, from 1, of the line at this offset in the decoded text.

        Only the latest chunks are remembered. An offset before them gets the first of their lines.
        """
        started = [chunk for chunk in self._latest_chunks if chunk.offset <= offset]
        if not started:
            return self._latest_chunks[0].first_line
        chunk = started[-1]
        return chunk.first_line + chunk.text.count(b"\n", 0, offset - chunk.offset)

    def _read_chunk(self) -> bytes:
        """Return the next chunk, which is empty at the end of the stream."""
        try:
            return self._file.read(_CHUNK_BYTES)
        except READ_ERRORS as error:
            raise InputError(f"{self.name} is cut off or damaged ({error})") from error


class _Rejoined(RawIOBase):
    """A stream with its first bytes, which have been read already, put back in front of it."""

    def __init__(self, first: bytes, rest: IO[bytes]) -> None:
        self._first = first
        self._rest = rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        """Put the next bytes at the start of the buffer, and return how many they are."""
        if self._first:
            data = self._first
            self._first = b""
        else:
            data = self._rest.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)


# Python 3.11 allows subclasses only of the concrete class, PosixPath or WindowsPath.
class PipedPath(type(Path())):  # type: ignore[misc]
    """The path of a pipe. It holds the open stream, so that all who read it share one."""

    @cached_property
    def pipe(self) -> Pipe:
        """The stream, which is opened when it is first asked for."""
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
        """A name that is the same for all the paths of standard input, and else is the path."""
        if str(self) in ("/dev/stdin", "/dev/fd/0"):
            return _STDIN_NAME
        return str(self)


def file_or_pipe(name: str | os.PathLike[str], base: Path = Path()) -> Path:
    """Return the path of an input, as a `PipedPath` if it is a pipe.

    A relative `name` starts from the folder `base`, and `-` is standard input.
    """
    if isinstance(name, PipedPath):
        return name
    if name == STANDARD_INPUT:
        return PipedPath(_STDIN_NAME)
    path = base / os.path.expanduser(name)
    try:
        return PipedPath(path) if path.is_fifo() else path
    except OSError:  # Whoever opens it names the cause.
        return path
