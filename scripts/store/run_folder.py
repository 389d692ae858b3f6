"""The run folder: what a task stores, and the only thing that a report is built from."""

import io
import json
import os
import shutil
import sys
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from filelock import FileLock, Timeout

from odesim import __version__
from odesim.errors import InputError
from odesim.hardware.sweeps import RawRecording
from odesim.io import write_atomically
from odesim.io.durable import deferring, patiently, read_newest
from odesim.io.strict import strict
from odesim.recording import Amplifier, Recording, SignalLabel, Stimulus
from odesim.scripts.console import say

FORMAT = 1
MANIFEST = "run.json"
#: Where recordings that were predicted but not fitted have their own raw/ and predictions/.
VALIDATION = "validation/"


class RunFolder:
    """Reads a stored run and, inside `writing`, adds to it. Every write is atomic and durable."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self._manifest: dict[str, Any] = {}
        self._beginning: dict[str, bytes] | None = None
        self._new_config: bytes | None = None

    def holds_run(self) -> bool:
        return (self.path / MANIFEST).is_file()

    @property
    def manifest(self) -> dict[str, Any]:
        """The format version, the task, and the names of what the run has stored."""
        if not self._manifest:
            if not self.holds_run():
                raise InputError(
                    f"{self.path} holds no {MANIFEST}. Give the folder that a task wrote as out=."
                )
            manifest = self.read_json(MANIFEST)
            if manifest.get("format") != FORMAT:
                raise InputError(
                    f"{self.path} has format {manifest.get('format')}, and this odesim reads "
                    f"format {FORMAT}. Upgrade odesim."
                )
            with self._undamaged(MANIFEST):
                for name, kind in (("task", str), ("files", list), ("choices", dict)):
                    if not isinstance(manifest[name], kind):
                        raise ValueError(name)
            self._manifest = manifest
        return self._manifest

    def read_config(self) -> dict[str, Any]:
        with self._undamaged("config.yaml"):
            return dict(yaml.safe_load(read_newest(self.path / "config.yaml")))

    def read_json(self, name: str = "result.json") -> dict[str, Any]:
        with self._undamaged(name):
            return dict(json.loads(read_newest(self.path / name)))

    def read_arrays(self, name: str) -> dict[str, np.ndarray]:
        with self._undamaged(name):
            return dict(np.load(io.BytesIO(read_newest(self.path / name)), allow_pickle=False))

    def count_recordings(self) -> int:
        count = 0
        while (self.path / f"raw/{count + 1:03d}.npz").is_file():
            count += 1
        return count

    def read_recording(self, number: int, under: str = "") -> Recording:
        """Recording `number`, from 1, bit for bit as it was stored."""
        arrays = self.read_arrays(name := f"{under}raw/{number:03d}.npz")
        with self._undamaged(name):
            about = json.loads(str(arrays["about"]))
            recording = Recording(
                Stimulus(
                    arrays["input"], about["dt"], about["start"], SignalLabel(*about["input"])
                ),
                arrays["output"],
                SignalLabel(*about["output"]),
                mask=arrays.get("mask"),
                repeats=arrays.get("repeats"),
                name=about["name"],
                notes=tuple(about["notes"]),
                # Recordings from before these were stored start from rest, on an unknown rig.
                rest_ms=about.get("rest_ms"),
                gap_ms=about.get("gap_ms"),
                amplifier=Amplifier(**about["amplifier"]) if about.get("amplifier") else None,
            )
        if "sweeps" in arrays:
            return RawRecording(**vars(recording), sweeps=arrays["sweeps"])
        return recording

    def check_free(self, *, overwrite: bool) -> None:
        """Refuse a folder where a new run would destroy something."""
        nearest = next(path for path in (self.path, *self.path.parents) if path.exists())
        if not nearest.is_dir() or not os.access(nearest, os.W_OK):
            raise InputError(f"{nearest} is not a folder that you can write to. Set another out=.")
        if self.holds_run():
            if overwrite:
                _ = self.manifest  # it must be readable, since it says what to remove
            elif self.has_begun:
                raise InputError(
                    f"{self.path} already holds a run. Set another out=, or add overwrite=true to "
                    "replace it (or resume=true to go on with a closed loop)."
                )
        elif nearest == self.path and any(_is_content(entry) for entry in self.path.iterdir()):
            raise InputError(f"{self.path} holds other files. Set out= to a new or empty folder.")

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Hold the folder's lock. If nothing gets stored, no new folder is left behind."""
        made = [path for path in (self.path, *self.path.parents) if not path.exists()]
        self.path.mkdir(parents=True, exist_ok=True)
        lock = FileLock(self.path / ".lock", timeout=0)
        try:
            lock.acquire()
        except Timeout:
            raise InputError(
                f"Another odesim is writing to {self.path}. Wait for it, or set another out=."
            ) from None
        try:
            with deferring(self.path, _say_out_of_date):
                yield
        finally:
            lock.release()
            if not self.holds_run():
                with suppress(OSError):
                    (self.path / ".lock").unlink(missing_ok=True)
                    for path in made:
                        path.rmdir()

    def begin(
        self,
        task: str,
        config: dict[str, Any],
        choices: Mapping[str, Any],
        inputs: Mapping[str, bytes],
    ) -> None:
        """Start a run that keeps a copy of each file in `inputs`, given as its path and content.

        It takes effect with the first write, so a run that fails before then replaces nothing.
        """
        copies = {path: f"inputs/{n}/{Path(path).name}" for n, path in enumerate(inputs, 1)}
        self._beginning = {copy: inputs[path] for path, copy in copies.items()}
        self._beginning["config.yaml"] = _yaml(config)
        self._manifest = {
            "format": FORMAT,
            "task": task,
            "odesim": __version__,
            "started": datetime.now().astimezone().isoformat(timespec="seconds"),
            "choices": dict(choices),
            "inputs": copies,
            "files": [],
        }

    @property
    def has_begun(self) -> bool:
        """True once the run has stored more than its manifest and inputs."""
        stored = any((self.path / name).exists() for name in ("config.yaml", "raw", "result.json"))
        return self._beginning is None and self.holds_run() and stored

    def file(self, name: str) -> Path:
        """The path at which to write `name`, such as "models/opsin4.yaml"."""
        if self._beginning is not None:
            beginning, self._beginning = self._beginning, None
            self._remove_old_run()
            for first, content in beginning.items():
                write_atomically(self.file(first), content)
        if self._new_config is not None:
            config, self._new_config = self._new_config, None
            write_atomically(self.file("config.yaml"), config)
        if (top := name.split("/")[0]) not in self.manifest["files"]:
            self.manifest["files"].append(top)
            write_atomically(self.path / MANIFEST, _json(self.manifest))
        (self.path / name).parent.mkdir(parents=True, exist_ok=True)
        return self.path / name

    def write_config(self, config: dict[str, Any]) -> None:
        """It takes effect with the next write, so settings that are refused are not stored."""
        self._new_config = _yaml(config)

    def write_json(self, content: Mapping[str, Any], name: str = "result.json") -> None:
        """Strict JSON: NaN and infinity become null."""
        write_atomically(self.file(name), _json({"format": FORMAT, **content}))

    def write_arrays(self, name: str, arrays: Mapping[str, Any]) -> None:
        buffer = io.BytesIO()
        np.savez(buffer, **{key: array for key, array in arrays.items() if array is not None})
        write_atomically(self.file(name), buffer.getvalue())

    def write_recording(self, number: int, recording: Recording, under: str = "") -> None:
        stimulus = recording.stimulus
        about = {
            "name": recording.name,
            "dt": stimulus.dt,
            "start": stimulus.start,
            "input": [stimulus.channel.name, stimulus.channel.unit],
            "output": [recording.channel.name, recording.channel.unit],
            "notes": recording.notes,
            "rest_ms": recording.rest_ms,
            "gap_ms": recording.gap_ms,
            "amplifier": recording.amplifier and asdict(recording.amplifier),
        }
        arrays = {
            "about": _json(about).decode(),
            "input": stimulus.input,
            "output": recording.output,
            "mask": recording.mask,
            "repeats": recording.repeats,
            "sweeps": recording.sweeps if isinstance(recording, RawRecording) else None,
        }
        self.write_arrays(f"{under}raw/{number:03d}.npz", arrays)

    def _remove_old_run(self) -> None:
        """What the user has put beside the run's own files stays."""
        if self.holds_run():
            stored = RunFolder(self.path).manifest["files"]
            for entry in [entry for entry in self.path.iterdir() if entry.name in stored]:
                if entry.is_dir() and not entry.is_symlink():
                    patiently(partial(shutil.rmtree, entry))
                else:
                    patiently(entry.unlink)

    @contextmanager
    def _undamaged(self, name: str) -> Iterator[None]:
        damage = (ValueError, TypeError, KeyError, EOFError, zipfile.BadZipFile, yaml.YAMLError)
        try:
            yield
        except (FileNotFoundError, RecursionError, *damage) as error:
            raise InputError(
                f"{self.path / name} is missing or damaged. Restore it, or run the task again."
            ) from error


def _say_out_of_date(path: Path, newer: Path) -> None:
    say(
        f"Note: {path} is out of date, because another program has it open. Close that program, "
        f"and rename {newer.name} to {path.name}; resume=true does so too.",
        sys.stderr,
    )


def _json(content: Any) -> bytes:
    # ASCII, so that it reads right in whatever encoding a script opens it.
    return (json.dumps(strict(content), indent=2, allow_nan=False) + "\n").encode()


def _yaml(config: dict[str, Any]) -> bytes:
    return yaml.safe_dump(config, sort_keys=False, allow_unicode=True).encode()


def _is_content(entry: Path) -> bool:
    return not entry.name.startswith(".") and entry.name not in ("Thumbs.db", "desktop.ini")
