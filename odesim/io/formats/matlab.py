"""MATLAB files: up to v7 through SciPy, and v7.3 through h5py. `arrays` finds their sweeps."""

import math
from itertools import count
from typing import Any

import numpy as np

from odesim.io import limits
from odesim.io.formats.arrays import add_arrays
from odesim.io.formats.hdf5 import check_hdf5
from odesim.io.formats.matlab_tags import check_elements
from odesim.io.formats.variables import Tree
from odesim.io.settings import ReadSettings
from odesim.io.sweeps import Source

_LONGEST_TEXT = 10_000  # only names and units are of use


def load(source: Source, settings: ReadSettings) -> None:
    with open(source.path, "rb") as file:
        new = file.read(128)[124:] == b"\0\2IM"
    source.format = "MATLAB v7.3" if new else "MATLAB"
    add_arrays(source, _read_hdf5(source) if new else _read_classic(source), settings)


def _read_classic(source: Source) -> dict[str, Tree]:
    from scipy.io import loadmat, whosmat

    check_elements(source)
    listed = whosmat(source.path)
    declared = sum(math.prod(shape) for _, shape, kind in listed if kind != "sparse")
    limits.check_size(source.path, declared, limits.VALUES, "values")
    wanted = [name for name, _, kind in listed if kind not in ("sparse", "function", "opaque")]
    found = loadmat(source.path, variable_names=wanted).items()
    return {name: _tree(source, value, 0) for name, value in found if not name.startswith("__")}


def _tree(source: Source, value: Any, depth: int) -> Tree:
    limits.check_size(source.path, depth, limits.NESTING, "levels of structs and cells")
    if type(value) is not np.ndarray:
        return None
    if value.dtype.kind in "fiub":
        return value
    if value.dtype.kind == "U":
        return _one_or_all([str(row).strip() for row in value.flat])
    if fields := value.dtype.names:
        return _one_or_all(
            [{f: _tree(source, item[f], depth + 1) for f in fields} for item in value.flat]
        )
    return [_tree(source, item, depth + 1) for item in value.flat] if value.dtype == "O" else None


def _one_or_all(items: list[Tree]) -> Tree:
    return items[0] if len(items) == 1 else items


def _read_hdf5(source: Source) -> dict[str, Tree]:
    import h5py

    def walk(node: Any, depth: int) -> Tree:
        limits.check_size(source.path, depth, limits.NESTING, "levels of structs and cells")
        limits.check_size(source.path, next(visits), 10 * limits.COLUMNS, "variables")
        if isinstance(node, h5py.Group):
            return None if "MATLAB_sparse" in node.attrs else struct(node, depth)
        if h5py.check_ref_dtype(node.dtype):
            return [walk(file[reference], depth + 1) for reference in node[()].flat]
        if node.dtype.kind not in "fiub":
            return None
        if _holds_numbers(node.attrs):
            return np.asarray(node[()]).T
        if _is_text(node.attrs) and node.ndim == 2 and node.size < _LONGEST_TEXT:
            return _one_or_all(["".join(map(chr, row)).strip() for row in node[()].T.tolist()])
        return None

    def struct(group: Any, depth: int) -> Tree:
        fields = {name: walk(group[name], depth + 1) for name in group}
        # An array of structs is stored as one struct, whose fields are lists without a class.
        lists = [
            items
            for name, items in fields.items()
            if isinstance(items, list) and "MATLAB_class" not in group[name].attrs
        ]
        if len(lists) == len(fields) and len(set(map(len, lists))) == 1:
            return [dict(zip(fields, items, strict=True)) for items in zip(*lists, strict=True)]
        return fields

    visits = count()
    with h5py.File(source.path, "r") as file:
        check_hdf5(source, file)
        return {name: walk(file[name], 1) for name in file if name[0] != "#"}


def _is_text(attributes: Any) -> bool:
    return attributes.get("MATLAB_class") in (b"char", "char") and "MATLAB_empty" not in attributes


def _holds_numbers(attributes: Any) -> bool:
    """Text, objects and empty arrays are stored as integers too."""
    special = attributes.get("MATLAB_empty") or "MATLAB_object_decode" in attributes
    return not special and attributes.get("MATLAB_class") not in (b"char", "char")
