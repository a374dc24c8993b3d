"""As much of the ASDF format as AbacusSummit's halo files use. `abacus.py` says what they hold.

A file is YAML up to a line `...`, and then a series of binary blocks. The YAML has a `header` of
the simulation's parameters. Under `data` it gives each column's type and shape, and the number of
the block that holds it. A block is, in big-endian order:

    4 bytes   its magic number
    uint16    the length of the rest of its header, which starts with:
    uint32    flags
    4 bytes   the name of its codec
    uint64    the bytes that are set aside for its content
    uint64    the bytes of those that are used

The library `asdf` cannot decode Abacus's codec without a further package, so it is not used.
"""

import os
import struct
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import yaml

from mrpfit.errors import InputError

_MOST_YAML_BYTES = 1 << 22  # that are searched for the end of the YAML
_BLOCK_MAGIC = b"\xd3BLK"
_BLOCK_START = struct.Struct(">4sH")
_BLOCK_HEADER = struct.Struct(">4x4sQQ")
_FRAME_LENGTH = struct.Struct(">I")


@dataclass(frozen=True)
class AsdfColumn:
    """Where one column lies in a file.

    Attributes
    ----------
    blocks_start
        The position of the file's first block, in bytes.
    block
        The number of this column's block, from 0.
    dtype
        Its numpy type, with the byte order.
    n_rows
        Its length.
    offset
        Its position in the block's content once that is unpacked, in bytes.
    """

    path: Path
    blocks_start: int
    block: int
    dtype: str
    n_rows: int
    offset: int

    def load(self) -> np.ndarray:
        """Return the whole column, as a read-only (n_rows,) array of its stored type."""
        try:
            codec, stored = self._stored_block()
            content = _unpacked(self.path, codec, stored)
            return np.frombuffer(content, self.dtype, self.n_rows, self.offset)
        except InputError:
            raise
        except (OSError, ValueError, struct.error, zlib.error) as error:
            raise InputError(
                f"{self.path} is cut off or damaged; copy it again ({error})"
            ) from error

    def _stored_block(self) -> tuple[bytes, bytes]:
        """Return the name of the block's codec, and its content as it is stored."""
        with self.path.open("rb") as file:
            # Each block's header gives the way to the next. The last step is then taken back.
            file.seek(self.blocks_start)
            for _ in range(self.block + 1):
                magic, header_bytes = _BLOCK_START.unpack(file.read(_BLOCK_START.size))
                codec, allocated, used = _BLOCK_HEADER.unpack_from(file.read(header_bytes))
                file.seek(allocated, os.SEEK_CUR)
            file.seek(-allocated, os.SEEK_CUR)
            stored = file.read(used)
        if magic != _BLOCK_MAGIC or len(stored) < used:
            raise ValueError("a block is missing")
        return codec, stored


class AsdfFile(NamedTuple):
    """The simulation's parameters, and the columns that hold one value in each row, by name."""

    header: dict[str, Any]
    columns: dict[str, AsdfColumn]


class _TagBlindLoader(yaml.SafeLoader):
    """A loader that takes ASDF's tagged nodes as plain ones, and so builds no object."""


def _untagged(loader: yaml.SafeLoader, _tag: str, node: yaml.Node) -> Any:
    """Return a tagged mapping as a dict, and any other tagged node as None."""
    return loader.construct_mapping(node, deep=True) if isinstance(node, yaml.MappingNode) else None


_TagBlindLoader.add_multi_constructor("", _untagged)


def read_asdf(path: Path) -> AsdfFile:
    """Return what the YAML of a file says. No block is read."""
    with path.open("rb") as file:
        head = file.read(_MOST_YAML_BYTES)
    try:
        yaml_end = head.index(b"\n...")
        tree = yaml.load(head[:yaml_end], _TagBlindLoader)
        blocks_start = head.find(_BLOCK_MAGIC, yaml_end)
        columns = {
            name: _column(path, blocks_start, array)
            for name, array in tree["data"].items()
            if len(array["shape"]) == 1 and "strides" not in array
        }
        return AsdfFile(tree.get("header", {}), columns)
    except (ValueError, KeyError, TypeError, AttributeError, yaml.YAMLError) as error:
        raise InputError(f"{path} is cut off, or is no CompaSO halo file") from error


def _column(path: Path, blocks_start: int, array: dict[str, Any]) -> AsdfColumn:
    """Return the column that one entry of the YAML's `data` describes."""
    return AsdfColumn(
        path=path,
        blocks_start=blocks_start,
        block=array["source"],
        dtype=np.dtype(array["datatype"]).newbyteorder(array["byteorder"]).str,
        n_rows=array["shape"][0],
        offset=array.get("offset", 0),
    )


def _unpacked(path: Path, codec: bytes, stored: bytes) -> bytes:
    """Return a block's content. A codec that is not known is taken for no compression."""
    if codec == b"blsc":
        return _unpacked_blosc(path, stored)
    return zlib.decompress(stored) if codec == b"zlib" else stored


def _unpacked_blosc(path: Path, stored: bytes) -> bytes:
    """Return the content of a series of Blosc frames, each of which follows its own length."""
    try:
        import blosc
    except ImportError:
        raise InputError(
            f"{path} is compressed with Blosc, which needs the `codecs` extra: pip install blosc"
        ) from None
    frames = []
    position = 0
    while position < len(stored):
        (length,) = _FRAME_LENGTH.unpack_from(stored, position)
        position += _FRAME_LENGTH.size
        try:
            frames.append(blosc.decompress(stored[position : position + length]))
        except blosc.blosc_extension.error as error:
            raise ValueError(str(error)) from error
        position += length
    return b"".join(frames)
