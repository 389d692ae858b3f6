"""What a run folder knows of its recordings beyond their tables: repeats, rests and amplifier.

A closed loop stores each recording twice: as the table `recordings/NNN.csv`, and whole as
`raw/NNN.npz`. The table is what is read, and the archive adds what a table cannot hold.
"""

import json
import zipfile
from dataclasses import replace

import numpy as np

from odesim.errors import InputError, check_number
from odesim.io import limits
from odesim.io.sweeps import Source, Stored, Sweep
from odesim.recording import Amplifier

_DAMAGE = (OSError, ValueError, TypeError, KeyError, EOFError, zipfile.BadZipFile, InputError)


def add_stored(source: Source) -> None:
    """Complete a table that is a run's recording. Any other source stays as it is."""
    path = source.path.resolve()
    archive = path.parent.parent / "raw" / f"{path.stem}.npz"
    if path.parent.name != "recordings" or not path.stem.isdecimal() or not archive.is_file():
        return
    try:
        with zipfile.ZipFile(archive) as members:
            unpacked = sum(member.file_size for member in members.infolist())
        limits.check_size(archive, unpacked, limits.FILE_BYTES, "bytes")
        with np.load(archive, allow_pickle=False) as arrays:
            (sweep,) = source.sweeps
            source.sweeps = [_completed(sweep, arrays, int(path.stem))]
    except _DAMAGE:
        source.note(
            f"raw/{archive.name} is damaged or does not match {path.name}, so that table is read "
            "without its repeats, rests and amplifier."
        )


def _completed(sweep: Sweep, arrays: np.lib.npyio.NpzFile, number: int) -> Sweep:
    about = dict(json.loads(str(arrays["about"])))
    given, output = sweep.signals
    for signal, name in ((given, "input"), (output, "output")):
        if not np.array_equal(signal.values, arrays[name], equal_nan=True):
            raise ValueError("the table was edited")
    repeats = arrays["repeats"].astype(np.float64) if "repeats" in arrays else None
    if repeats is not None and repeats.shape[1:] != output.values.shape:
        raise ValueError("the repeats have another length")
    for key in ("rest_ms", "gap_ms"):
        if about.get(key) is not None:
            check_number(key, about[key], at_least=0)
    amplifier = Amplifier(**about["amplifier"]) if about.get("amplifier") else None
    return replace(
        sweep,
        signals=[given, replace(output, amplifier=amplifier)],
        stored=Stored(number, output.number, repeats, about.get("rest_ms"), about.get("gap_ms")),
    )
