"""A check of a classic MAT file's tags, which SciPy trusts to the point of crashing Python."""

import struct
import zlib
from collections.abc import Iterator
from typing import BinaryIO

from odesim.io import limits
from odesim.io.sweeps import Source

_MATRIX, _COMPRESSED = 14, 15
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_PLAIN_CLASSES = {4, *range(6, 16)}  # text and numbers
_COMPLEX = 0x800


def check_elements(source: Source) -> None:
    """Refuse tags that are damaged, or that declare far more than the file's own size."""
    total = 0
    with open(source.path, "rb") as file:
        header = file.read(128)
        if 0 in header[:4]:  # version 4 has no such header, and no tags
            return
        tag = "<II" if header[126:] == b"IM" else ">II"
        for kind, begin, size in _elements(file, tag, 128, source.path.stat().st_size):
            if kind == _COMPRESSED:  # a checksum guards what is inside
                file.seek(begin)
                size = struct.unpack(tag, zlib.decompressobj().decompress(file.read(1024), 8))[1]
            else:
                _check_matrix(source, file, tag, begin, size, 0)
            total += size
            limits.check_size(source.path, total, 8 * limits.VALUES, "bytes when unpacked")


def _elements(file: BinaryIO, tag: str, at: int, end: int) -> Iterator[tuple[int, int, int]]:
    """The type, the offset and the size of each element between two offsets."""
    while at < end:
        file.seek(at)
        kind, size = struct.unpack(tag, file.read(8))
        if kind >> 16:  # up to four bytes of data lie inside the tag
            kind, size = kind & 0xFFFF, 0
        if at + 8 + size > end or kind not in (*_DATA_TYPES, _MATRIX, _COMPRESSED):
            raise ValueError("a variable is incomplete")
        yield kind, at + 8, size
        at += 8 + size + (-size % 8 if kind != _COMPRESSED else 0)


def _check_matrix(source: Source, file: BinaryIO, tag: str, at: int, size: int, depth: int) -> None:
    limits.check_size(source.path, depth, limits.NESTING, "levels of structs and cells")
    if not size:
        return
    file.seek(at + 8)
    flags, _ = struct.unpack(tag, file.read(8))
    data = 0
    for kind, begin, length in _elements(file, tag, at, at + size):
        data += kind in _DATA_TYPES
        if kind == _MATRIX:
            _check_matrix(source, file, tag, begin, length, depth + 1)
    # Flags, shape, name and real part come first, and then any imaginary part.
    if flags & 0xFF in _PLAIN_CLASSES and data < 4 + bool(flags & _COMPLEX):
        raise ValueError("a variable is incomplete")
