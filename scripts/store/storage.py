"""What a closed loop stores beside its rounds, so that no recording and no light is forgotten."""

import errno
import itertools
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from odesim.errors import InputError
from odesim.hardware.health import Health
from odesim.hardware.rig import Repetition, RigError
from odesim.io import write_recording
from odesim.io.durable import patiently
from odesim.io.files import natural_key
from odesim.recording import Array, Recording, Stimulus
from odesim.scripts.report import write_report
from odesim.scripts.store.run_folder import RunFolder

_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_SPARE_BYTES = 5_000_000  # for results, models and the report


@contextmanager
def resumable(folder: RunFolder) -> Iterator[None]:
    """When the rig or the disk fails, say how to go on."""
    advice = f'Then go on with resume=true "out={folder.path}".'
    try:
        yield
    except RigError as error:
        if not folder.has_begun:
            raise
        with suppress(InputError, OSError):
            write_report(folder)
        raise RigError(f"{error} {advice}") from error
    except OSError as error:
        if isinstance(error, PermissionError) and folder.has_begun:
            problem = f"{error.filename} is read-only or open in another program. Release it."
        elif error.errno in _FULL:
            problem = (
                f"The disk of {folder.path} is full; what was stored is unharmed. Free some space."
            )
        else:
            raise
        rescue = "".join(f" {note}" for note in getattr(error, "__notes__", ()))
        raise InputError(f"{problem}{rescue} {advice}") from error


def check_room(folder: RunFolder, stimulus: Stimulus, protocol: Repetition) -> None:
    """Spare the cell a recording that could not be stored."""
    needed = _SPARE_BYTES + len(stimulus) * (32 * protocol.repeats + 200)
    if shutil.disk_usage(folder.path).free < needed:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def store(folder: RunFolder, number: int, recording: Recording) -> None:
    """Store a recording's arrays. If the folder cannot take them, try the temporary folder."""
    try:
        folder.write_recording(number, recording)
    except OSError as error:
        with suppress(OSError):
            spare = RunFolder(tempfile.mkdtemp(prefix="odesim-rescued-"))
            spare.begin("discriminate", {}, {}, {})
            spare.write_recording(number, recording)
            name = Path("raw", f"{number:03d}.npz")
            error.add_note(f"Copy the newest recording from {spare.path / name} to {name}.")
        raise


def set_aside(folder: RunFolder, number: int, recording: Recording, health: Health) -> None:
    """Move a stored recording to rejected/, where no fit of the run's recordings finds it."""
    name = _unused(folder, "rejected", number)
    folder.write_json({"number": number, "health": asdict(health)}, f"{name}.json")
    write_recording(folder.file(f"{name}.csv"), recording)
    patiently(lambda: os.replace(folder.path / f"raw/{number:03d}.npz", folder.file(f"{name}.npz")))


def rejected(folder: RunFolder) -> list[dict[str, Any]]:
    """The `number`, `health` and `file` of each recording that was set aside."""
    entries = []
    for stem in sorted((p.stem for p in folder.path.glob("rejected/*.npz")), key=natural_key):
        about = folder.read_json(f"rejected/{stem}.json")
        entries.append({key: about[key] for key in ("number", "health")})
        entries[-1]["file"] = f"rejected/{stem}.csv"
    return entries


def store_unfinished(folder: RunFolder, sweeps: list[Array]) -> None:
    """The completed repeats of a recording that was cut short."""
    name = _unused(folder, "unfinished", folder.count_recordings() + 1)
    folder.write_arrays(f"{name}.npz", {"sweeps": sweeps})


def offered(folder: RunFolder, number: int, stimulus: Stimulus) -> Stimulus:
    """The stimulus to hand out: any from before a crash, since a rig may have played that."""
    if folder.has_begun and (folder.path / "offered.npz").is_file():
        stored = folder.read_arrays("offered.npz")
        if stored["number"] == number:
            return replace(stimulus, input=stored["input"])
    folder.write_arrays("offered.npz", {"number": number, "input": stimulus.input})
    return stimulus


def _unused(folder: RunFolder, place: str, number: int) -> str:
    names = (f"{place}/{number:03d}-{attempt}" for attempt in itertools.count(1))
    return next(name for name in names if not (folder.path / f"{name}.npz").exists())
