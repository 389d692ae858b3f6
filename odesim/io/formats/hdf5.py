"""Checks and helpers for the formats that are built on HDF5."""

from typing import Any

from odesim.io import limits
from odesim.io.sweeps import Source, quote


def check_hdf5(source: Source, file: Any, sized: bool = True) -> None:
    """Refuse a file that points into other files or, if `sized`, declares too many values."""
    import h5py

    values = 0

    def visit(name: str, link: Any) -> str | None:
        nonlocal values
        if isinstance(link, h5py.ExternalLink):
            return name
        if isinstance(link, h5py.HardLink) and isinstance(node := file[name], h5py.Dataset):
            values += (node.size or 0) * max(1, node.dtype.itemsize // 8)
            return name if node.is_virtual or node.external else None
        return None

    if outside := file.visititems_links(visit):
        raise source.error(
            f"{quote(outside)} is stored in another file. Export a copy that holds all its data."
        )
    if sized:
        limits.check_size(source.path, values, limits.VALUES, "values")


def text_of(value: Any) -> str:
    """An attribute or an element as text, or "" if it is none."""
    if isinstance(value, bytes):
        return value.decode(errors="replace").strip("\0 ")
    return value if isinstance(value, str) else ""
