"""Finding the files that a user means."""

import glob
import os
import re
from collections.abc import Iterable
from pathlib import Path

from odesim.errors import InputError
from odesim.io.formats.unread import BY_SUFFIX

PathLike = str | os.PathLike[str]
Data = PathLike | Iterable[PathLike]

SUFFIXES: tuple[str, ...] = (
    ".abf",
    ".atf",
    ".nwb",
    ".ibw",
    ".mat",
    ".xlsx",
    ".csv",
    ".tsv",
    ".txt",
    ".dat",
    ".asc",
)
SUFFIXES += (".wcp", ".axgx", ".axgd", ".itx")
# These hold all sorts of things, so they count only where no other recording lies beside them.
CONTAINERS = (".h5", ".hdf5", ".npy", ".npz", ".zip")
_PAPERWORK = re.compile(r"(readme|licen[cs]e|copying|source|notes?|changelog)(\.txt)?", re.I)


def find_files(data: Data) -> list[Path]:
    """The files of a path, folder, glob or list of those, each once. A list keeps its order."""
    found: dict[Path, Path] = {}
    for item in listed(data):
        if not isinstance(item, str | os.PathLike) or not os.fspath(item):
            raise InputError(f"{item!r} is no path. Give a file, a folder, a glob or a list.")
        try:
            for path in _expand(os.path.expanduser(item)):
                found.setdefault(path.resolve(), path)
        except OSError as error:
            raise InputError(f"Cannot read {item}: {error.strerror}. Check the path.") from None
    if not found:
        raise InputError("The list of data is empty. Give a file, a folder or a glob.")
    return list(found.values())


def listed(data: Data) -> list[PathLike]:
    """The paths, folders and globs that the user gave."""
    return list(data) if isinstance(data, Iterable) and not isinstance(data, str) else [data]


def _expand(text: str) -> list[Path]:
    path = Path(text)
    if path.is_dir():
        return _in_folder(path)
    if path.is_file():
        return [path]
    if path.exists():
        raise InputError(f"{text} is not an ordinary file. Save the data to a file first.")
    for pattern in _patterns(path):
        matches = _natural(map(Path, glob.glob(pattern, recursive=True)))
        files = [match for match in matches if match.is_file()]
        if matches:
            folders = [] if files else [f for match in matches for f in _in_folder(match)]
            return _recordings_among(files) or files or folders
    raise InputError(f"No file or folder matches {text}. Check the path.")


def _patterns(path: Path) -> list[str]:
    """Brackets are first taken as typed, and then as a glob below the folders that exist."""
    folder = next((parent for parent in path.parents if parent.is_dir()), Path())
    rest = os.path.join(glob.escape(str(folder)), path.relative_to(folder))
    return [str(path).replace("[", "[[]"), rest]


def _in_folder(folder: Path) -> list[Path]:
    inner = folder / "recordings"
    if inner.is_dir() and (folder / "config.yaml").is_file():  # a run's other tables are results
        folder = inner
    every = _natural(f for f in folder.iterdir() if f.is_file())
    files = _recordings_among(every)
    if not files and inner.is_dir() and folder != inner:
        return _in_folder(inner)
    # Reading one of these says what it is, and how to export it.
    files = files or [f for f in every if f.suffix.lower() in BY_SUFFIX][:1]
    if not files:
        raise InputError(
            f"{folder} holds no recording ({' '.join(SUFFIXES + CONTAINERS)}). Name the files "
            f"themselves, or reach into subfolders with a glob such as {folder / '**' / '*.abf'}."
        )
    return files


def _recordings_among(files: list[Path]) -> list[Path]:
    # Hidden files include macOS's and Excel's companions of a file.
    files = [f for f in files if not f.name.startswith((".", "~$"))]
    files = [f for f in files if not _PAPERWORK.fullmatch(f.name)]
    usual = [f for f in files if f.suffix.lower() in SUFFIXES]
    return usual or [f for f in files if f.suffix.lower() in CONTAINERS]


def natural_key(text: str) -> list[str | int]:
    """Sorts cell2 before cell10."""
    parts = re.split(r"([0-9]{1,18})", text.casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)]


def _natural(paths: Iterable[Path]) -> list[Path]:
    return sorted(paths, key=lambda path: (natural_key(str(path)), str(path)))
