"""Telling formats apart by their first bytes, and turning a library's failure into our error."""

import logging
import warnings
from pathlib import Path

import numpy as np

from odesim.errors import InputError
from odesim.io import limits
from odesim.io.formats import axon, excel, igor, matlab, nwb, text
from odesim.io.settings import ReadSettings
from odesim.io.stored import add_stored
from odesim.io.sweeps import Source
from odesim.io.tables.header import NoTableError

_LOADERS = {".abf": axon, ".ibw": igor, ".mat": matlab, ".nwb": nwb, ".xlsx": excel}
_SIGNATURES = {
    b"ABF ": ".abf",
    b"ABF2": ".abf",
    b"\x89HDF": ".nwb",
    b"PK\x03\x04": ".xlsx",
}
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "is an old or encrypted Excel workbook. Save it as .xlsx or CSV",
    b"\x1f\x8b": "is compressed. Unpack it first",
    b"DAT2\0": "is a HEKA bundle. Export its sweeps as text, Igor or MATLAB files",
    b"version https://git-lfs": "is a Git LFS pointer, not the data. Run git lfs pull",
}
_CONTENTS = {".abf": "an Axon", ".mat": "a MATLAB", ".nwb": "an HDF5", ".xlsx": "a zip or xlsx"}
_log = logging.getLogger(__name__)


def load_sources(paths: list[Path], settings: ReadSettings) -> list[Source]:
    """The sweeps of each file. Igor waves that are channels of one sweep come back as one."""
    sources: list[Source] = []
    skipped: list[Path] = []
    values = 0
    for path in paths:
        try:
            sources.append(_load(path, settings))
        except NoTableError:
            if path.suffix.lower() != ".txt" or len(skipped) == len(paths) - 1:
                raise
            skipped.append(path)  # a lab note beside the recordings
            continue
        values += sum(len(s.values) for sweep in sources[-1].sweeps for s in sweep.signals)
        limits.check_size(f"The data up to {path}", values, limits.VALUES, "values")
    for path in skipped:
        sources[0].note(f"{path.name} holds no table, and is left out.")
    played = {path for source in sources for path in source.played if path != source.path}
    return igor.join_channels(
        [source for source in sources if source.path not in played] or sources
    )


def _load(path: Path, settings: ReadSettings) -> Source:
    source = Source(path)
    try:
        limits.check_size(path, path.stat().st_size, limits.FILE_BYTES, "bytes")
        with open(path, "rb") as file:
            head = file.read(128)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the file.") from None
    suffix = _format(path, head)
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        if suffix not in _LOADERS:
            text.load(source, settings)
            add_stored(source)
            return source
        try:
            _LOADERS[suffix].load(source, settings)
        except (InputError, ImportError):
            raise
        except Exception as error:  # these libraries raise anything at all on a damaged file
            _log.debug("Cannot read %s", path, exc_info=True)
            cause = " ".join(str(error).split())[:100] or type(error).__name__
            raise InputError(
                f"{path} is cut off, damaged or not a {suffix} file ({cause}). Copy it again."
            ) from error
    if not source.sweeps or not all(
        len(s) and 0 < s.dt < 1e30 and abs(s.start) < 1e30 for s in source.sweeps
    ):
        raise source.error("a sweep has no samples or no sample step. Export the file again.")
    return source


def _format(path: Path, head: bytes) -> str:
    """The suffix that the contents call for. It has to agree with the name, if that names one."""
    if not head:
        raise InputError(f"{path} is empty. Copy or export it again.")
    for signature, problem in _FOREIGN.items():
        if head.startswith(signature):
            raise InputError(f"{path} {problem}.")
    suffix = path.suffix.lower()
    found = next((s for signature, s in _SIGNATURES.items() if head.startswith(signature)), None)
    if head[124:] in (b"\0\1IM", b"\1\0MI", b"\0\2IM"):  # MATLAB's version and byte order
        found = ".mat"
    if found == ".abf" and b"\0" not in head:
        found = None  # a title such as "ABF export"
    if found and found != suffix and suffix in (*_LOADERS, ".csv", ".tsv", ".txt", ".atf"):
        raise InputError(
            f"{path} is named {suffix}, but is {_CONTENTS[found]} file. If it holds a recording, "
            f"rename it to {found}."
        )
    if not found and suffix in _LOADERS and head.isascii() and b"\0" not in head:
        raise InputError(
            f"{path} is named {suffix}, but begins as text. If it holds a table, rename it to .csv."
        )
    return found or suffix
