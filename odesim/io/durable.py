"""Writing files so that neither a crash nor another program loses anything.

On Windows a file cannot be replaced while any program has it open, as virus scanners, OneDrive and
editors do. Its new content then goes beside it as `NAME.newer-N`. The highest N is always the
newest content, and it takes the file's place as soon as it can.
"""

import os
import re
import shutil
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeVar

Result = TypeVar("Result")
_NEWER = re.compile(r"(.+)\.newer-(\d{1,9})")
_BRIEF_S, _LONG_S = 0.25, 5.0  # a scanner lets go of a small file within the first
_deferring: list[Path] = []


def write_atomically(path: str | os.PathLike[str], data: bytes | str) -> None:
    """Write a file whole or not at all, and on disk before returning. Text is saved as UTF-8.

    Raises:
        PermissionError: If another program keeps the file from being written, outside `deferring`.
    """
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(temporary, "xb") as file:
            file.write(data.encode("utf-8", "replace") if isinstance(data, str) else data)
            file.flush()
            os.fsync(file.fileno())
        _put_in_place(temporary, path)
    finally:
        _remove(temporary)
    if os.name == "posix":  # the new name is durable only once its folder is
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        except OSError:
            pass  # network drives cannot sync a folder
        finally:
            os.close(folder)


def patiently(action: Callable[[], Result], seconds: float = _LONG_S) -> Result:
    """Do something to a file, and try again for a while if another program has it open."""
    pause, waited = 0.005, 0.0
    while waited < seconds:
        with suppress(PermissionError):
            return action()
        time.sleep(pause)
        waited, pause = waited + pause, min(2 * pause, 0.25)
    return action()


def read_newest(path: Path) -> bytes:
    """The newest content of a file, even if that still waits beside it."""
    for newer in _waiting(path)[-1:]:
        with suppress(FileNotFoundError):  # it has just taken the file's place
            return patiently(newer.read_bytes)
    return patiently(path.read_bytes)


@contextmanager
def deferring(folder: Path, report: Callable[[Path, Path], None]) -> Iterator[None]:
    """Within this, a held file in `folder` or its subfolders is no error.

    At the end, `report` gets each file that is still out of date, and the one with its content.
    """
    _settle_all(folder)
    _deferring.append(place := folder.resolve())
    try:
        yield
    finally:
        _deferring.remove(place)
        for path in _settle_all(folder):
            report(path, _waiting(path)[-1])


def remove_half_written(folder: Path) -> None:
    """What `write_atomically` left in a folder or its subfolders when its process was killed."""
    name = f".{'[0-9a-f]' * 32}.tmp"
    for path in (*folder.glob(name), *folder.glob(f"*/{name}")):
        _remove(path)


def _put_in_place(temporary: Path, path: Path) -> None:
    if not (waiting := _waiting(path)):
        try:
            return patiently(lambda: os.replace(temporary, path), _BRIEF_S)
        except PermissionError:
            if path.is_dir():  # which Windows reports in the same way
                raise
    newer = path.with_name(f"{path.name}.newer-{_number(waiting[-1]) + 1 if waiting else 1}")
    patiently(lambda: os.replace(temporary, newer))
    if path.resolve().parent in _deferring or path.resolve().parent.parent in _deferring:
        _settle(path)
    elif not _settle(path):
        _remove(newer)
        raise PermissionError(13, "It is read-only, or open in another program", str(path))


def _number(newer: Path) -> int:
    return int(newer.name.rpartition("-")[2])


def _waiting(path: Path) -> list[Path]:
    """The newer contents of a file, oldest first."""
    names = os.listdir(path.parent) if path.parent.is_dir() else []
    found = [n for n in names if (match := _NEWER.fullmatch(n)) and match[1] == path.name]
    return sorted(map(path.with_name, found), key=_number)


def _settle(path: Path) -> bool:
    """Give a file its newest content if that can be done, and say whether it has it."""
    *older, last = _waiting(path)
    # While an older one is left, the last must stay too, or the older would count as the newest.
    alone = all([_remove(one) for one in older])  # noqa: C419 (each is to be tried)
    with suppress(PermissionError):
        if alone:
            os.replace(last, path)
            return True
    # Most programs that hold a file let others write into it. `last` outlives a crash meanwhile.
    try:
        with open(last, "rb") as source, open(path, "r+b") as target:
            shutil.copyfileobj(source, target)
            target.truncate()
            target.flush()
            os.fsync(target.fileno())
    except (PermissionError, FileNotFoundError):
        return False
    if alone:
        _remove(last)
    return True


def _settle_all(folder: Path) -> list[Path]:
    """Returns the files that are still out of date."""
    found = (*folder.glob("*.newer-*"), *folder.glob("*/*.newer-*"))
    paths = {one.with_name(match[1]) for one in found if (match := _NEWER.fullmatch(one.name))}
    return [path for path in sorted(paths) if not _settle(path)]


def _remove(path: Path) -> bool:
    with suppress(PermissionError):
        path.unlink(missing_ok=True)
        return True
    return False
