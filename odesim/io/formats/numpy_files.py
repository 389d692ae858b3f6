"""NumPy's .npy and .npz files. Arrays of Python objects are never loaded: they are pickles."""

import math
import zipfile
from typing import IO

import numpy as np
from numpy.lib import format as npy

from odesim.io import limits
from odesim.io.formats.arrays import add_arrays
from odesim.io.formats.variables import Tree
from odesim.io.settings import ReadSettings
from odesim.io.sweeps import Source, quote


def load_array(source: Source, settings: ReadSettings) -> None:
    source.format = "NumPy"
    with open(source.path, "rb") as file:
        array = _read(source, "array", file, source.path.stat().st_size)
    _add(source, array if isinstance(array, dict) else {"array": array}, settings)


def load_archive(source: Source, settings: ReadSettings) -> None:
    source.format = "NumPy"
    root = {}
    with zipfile.ZipFile(source.path) as archive:
        members = archive.infolist()
        limits.check_size(source.path, len(members), limits.COLUMNS, "variables")
        unpacked = sum(member.file_size for member in members)
        limits.check_size(source.path, unpacked, 8 * limits.VALUES, "bytes when unpacked")
        for member in members:
            name = member.filename.removesuffix(".npy")
            with archive.open(member) as file:
                # `savez` numbers the arrays that it is given without names. They are no sweeps.
                name = name.replace("arr_", "column ") if name.startswith("arr_") else name
                root[name] = _read(source, name, file, member.file_size)
    _add(source, root, settings)


def _add(source: Source, root: dict[str, Tree], settings: ReadSettings) -> None:
    if source.notes and all(node is None for node in root.values()):
        raise source.error(
            "it holds pickled Python objects, which could run code. Save arrays of numbers, as "
            "with numpy.savez(file, time_ms=t, light=u, current_pA=i)."
        )
    add_arrays(source, root, settings)


def _read(source: Source, name: str, file: IO[bytes], size: int) -> Tree:
    read_header = npy.read_array_header_1_0
    if npy.read_magic(file) != (1, 0):
        read_header = npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        source.note(f"{quote(name)} holds pickled Python objects, and is left out.")
        return None
    limits.check_size(source.path, math.prod(shape), limits.VALUES, "values")
    if math.prod(shape) * dtype.itemsize > size:
        raise source.error(f"the file is cut off inside {quote(name)}. Copy it again.")
    file.seek(0)
    array = npy.read_array(file, allow_pickle=False)
    return {field: _node(array[field]) for field in dtype.names} if dtype.names else _node(array)


def _node(array: np.ndarray) -> Tree:
    if array.dtype.kind == "U" and array.size == 1:
        return str(array.item())
    return array if array.dtype.kind in "fiub" else None
