"""MATLAB files: up to v7 through SciPy, and v7.3 through h5py. Their vectors become columns."""

import math
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import count
from typing import Any

import numpy as np

from odesim.io import limits, names
from odesim.io.formats.hdf5 import check_hdf5
from odesim.io.formats.matlab_tags import check_elements
from odesim.io.settings import ReadSettings
from odesim.io.sweeps import Source
from odesim.io.tables.columns import Column
from odesim.io.tables.layout import add_sweeps
from odesim.io.units import parse_title
from odesim.recording import SignalLabel

Variables = Iterator[tuple[str, np.ndarray]]
_RATE = re.compile(r"(?:fs|sr|(?:sampl(?:e|ing))?_?(?:rate|freq|frequency))_?(k?hz)?", re.I)
_STEP = re.compile(r"dt|si|(?:sampl(?:e|ing))_?(?:interval|period)", re.I)


def load(source: Source, settings: ReadSettings) -> None:
    with open(source.path, "rb") as file:
        new = file.read(128)[124:] == b"\0\2IM"
    source.format = "MATLAB v7.3" if new else "MATLAB"
    variables, values = [], 0
    for name, array in _read_hdf5(source) if new else _read_classic(source):
        variables.append((name, np.squeeze(array)))
        values += array.size
        limits.check_size(source.path, len(variables), limits.COLUMNS, "variables")
        limits.check_size(source.path, values, limits.VALUES, "values")
    arrays = [(name, a) for name, a in variables if a.size > 1 and a.ndim <= 2]
    if not arrays:
        raise source.error(
            "no numeric vector or matrix was found. Save time, input and output as plain arrays; "
            "tables and other objects can be read by MATLAB alone."
        )
    columns, matrix = _columns(source, arrays)
    if settings.time is None and not any(names.is_time(c.channel) for c in columns):
        scalars = {name: float(a) for name, a in variables if a.size == 1}
        columns += _time_from_scalars(source, scalars, columns, settings)
    add_sweeps(source, columns, settings)
    source.plain &= matrix  # variables have no order


def _columns(source: Source, arrays: list[tuple[str, np.ndarray]]) -> tuple[list[Column], bool]:
    """The longest arrays, and whether they are one matrix whose columns have no names."""
    length = max(max(array.shape) for _, array in arrays)
    repeats = Counter(name for name, _ in arrays)
    full = {name for name, array in arrays if length in array.shape}
    # The sweeps in a cell or struct array may be shorter than the longest.
    arrays = [(n, a) for n, a in arrays if length in a.shape or (repeats[n] > 1 and n in full)]
    matrix = len(arrays) == 1 and arrays[0][1].ndim == 2
    vectors: list[tuple[SignalLabel, np.ndarray]] = []
    for name, array in arrays:
        rows = np.atleast_2d(array.T if len(array) == max(array.shape) else array)
        limits.check_size(source.path, len(vectors) + len(rows), limits.COLUMNS, "columns")
        vectors += [(parse_title(name), row) for row in rows]
    limits.check_size(source.path, len(vectors) * length, limits.VALUES, "values")
    columns = [
        Column(title, k, np.pad(row.astype(float), (0, length - len(row)), constant_values=np.nan))
        for k, (title, row) in enumerate(vectors, start=1)
    ]
    if matrix and (np.diff(np.stack([c.values[:100] for c in columns])) > 0).all(axis=1).any():
        return [replace(column, channel=SignalLabel("")) for column in columns], True
    return columns, False


def _time_from_scalars(
    source: Source, scalars: dict[str, float], columns: list[Column], settings: ReadSettings
) -> list[Column]:
    for name, value in scalars.items():
        title, rate = parse_title(name), _RATE.fullmatch(name)
        if not 0 < value < math.inf:
            continue
        if rate and (rate[1] or value >= 500):  # a smaller rate might be in kHz
            step, unit = 1 / value, "ms" if (rate[1] or "").lower() == "khz" else "s"
        elif _STEP.fullmatch(title.name):
            step, unit = value, title.unit
        else:
            continue
        source.note(f"The sample step comes from the variable {name}.")
        stamps = step * np.arange(len(columns[0].values), dtype=np.float64)
        return [Column(SignalLabel("time", unit), len(columns) + 1, stamps)]
    return []


def _read_classic(source: Source) -> Variables:
    from scipy.io import loadmat, whosmat

    check_elements(source)
    listed = whosmat(source.path)
    declared = sum(math.prod(shape) for _, shape, kind in listed if kind != "sparse")
    limits.check_size(source.path, declared, limits.VALUES, "values")
    wanted = [name for name, _, kind in listed if kind not in ("sparse", "function", "opaque")]
    for name, value in loadmat(source.path, variable_names=wanted).items():
        if not name.startswith("__"):
            yield from _flatten(source, name, value, 0)


def _flatten(source: Source, name: str, value: Any, depth: int) -> Variables:
    """Numeric arrays by the name of their innermost field, out of structs and cells."""
    limits.check_size(source.path, depth, limits.NESTING, "levels of structs and cells")
    if type(value) is not np.ndarray:
        return
    if value.dtype.kind in "fiub":
        yield name, value
    elif value.dtype.kind in "OV":
        for item in value.flat:
            for field in value.dtype.names or [None]:
                yield from _flatten(
                    source, field or name, item[field] if field else item, depth + 1
                )


def _read_hdf5(source: Source) -> Variables:
    import h5py

    def walk(name: str, node: Any, depth: int) -> Variables:
        limits.check_size(source.path, depth, limits.NESTING, "levels of structs and cells")
        limits.check_size(source.path, next(visits), 10 * limits.COLUMNS, "variables")
        if isinstance(node, h5py.Group):
            for field in node if "MATLAB_sparse" not in node.attrs else ():
                if not field.startswith("#"):
                    yield from walk(field, node[field], depth + 1)
        elif h5py.check_ref_dtype(node.dtype):
            for reference in node[()].flat:
                yield from walk(name, file[reference], depth + 1)
        elif node.dtype.kind in "fiub" and _holds_numbers(node.attrs):
            yield name, np.asarray(node[()]).T

    visits = count()
    with h5py.File(source.path, "r") as file:
        check_hdf5(source, file)
        yield from walk("", file, 0)


def _holds_numbers(attributes: Any) -> bool:
    """Text, objects and empty arrays are stored as integers too."""
    special = attributes.get("MATLAB_empty") or "MATLAB_object_decode" in attributes
    return not special and attributes.get("MATLAB_class") not in (b"char", "char")
