"""The ask/tell loop with a run folder behind it, whoever makes the recordings."""

import dataclasses
import math
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from odesim.control import (
    Discrimination,
)
from odesim.errors import InputError
from odesim.fitting import Uncertainty
from odesim.hardware import Repetition
from odesim.hardware.health import Health, HealthLimits, examine, relative_response
from odesim.hardware.sweeps import RawRecording
from odesim.io import write_recording
from odesim.io.durable import remove_half_written
from odesim.models.files import load_model
from odesim.recording import Array, Recording, Stimulus
from odesim.scripts.console import say
from odesim.scripts.report.blocks import quantity
from odesim.scripts.report.sections import errors_caption, read_predictions
from odesim.scripts.settings import loop_settings
from odesim.scripts.store import results, storage
from odesim.scripts.store.run_folder import RunFolder

# A round costs more with each recording, and adds less. So past this many, it gets a budget if it
# has none, and uncertainties wait for the end.
_LONG_RUN = 20
_BUDGET_SHARE, _LEAST_BUDGET_S = 0.4, 2.0  # of the recording's time
Watcher = Callable[[dict[str, Any], Recording | None, Mapping[str, Array]], None]


def make_loop(config: Mapping[str, Any], *, blind: bool) -> Discrimination:
    """The loop of the keys in `Run`, `Loop`, `Stimulus`, `Fit` and `Design` of `conf/shared.py`."""
    candidates = [load_model(name) for name in config["candidates"]]
    return Discrimination(candidates, blind=blind, **loop_settings(config))


class StoredLoop:
    """Stores each recording before it is fitted, and keeps result.json up to date.

    Call `start` once, then `ask` and `tell` until `finished`. `cell` says what is recorded. A
    rig's raw recordings are held to the `limits` of health. `watcher` is given each result, with
    the newest recording and its predictions.
    """

    def __init__(
        self,
        loop: Discrimination,
        folder: RunFolder,
        protocol: Repetition,
        cell: str,
        limits: HealthLimits | None = None,
        watcher: Watcher | None = None,
    ) -> None:
        self.loop = loop
        self.folder = folder
        self.protocol = protocol
        self.cell = cell
        self.limits = limits or HealthLimits()
        self.watcher = watcher
        self.rounds: list[dict[str, Any]] = []
        self._notes: list[str] = []
        self._rejected: list[dict[str, Any]] = []
        self._newest: tuple[Recording | None, Mapping[str, Array]] = (None, {})

    @property
    def finished(self) -> bool:
        return self.loop.finished

    @property
    def summary(self) -> str:
        return self.loop.verdict.sentence

    @property
    def number(self) -> int:
        """Of the next recording."""
        return len(self.rounds) + 1

    def start(self) -> None:
        """Get the next stimulus ready. A resumed run first takes up its stored recordings."""
        say(f"Preparing {', '.join(self.loop.candidates)}.")
        self.loop.ask()
        if self.folder.has_begun:
            self._resume()

    def ask(self) -> Stimulus:
        stimulus = self.loop.ask()
        storage.check_room(self.folder, stimulus, self.protocol)
        return stimulus

    def tell(self, recording: Recording, stored: Callable[[], None] | None = None) -> None:
        """Store the recording and call `stored`. Then fit it, and get the next stimulus ready."""
        began, rounds = time.perf_counter(), len(self.rounds)
        gap_ms = self.protocol.dark_gap_ms if recording.gap_ms is None else recording.gap_ms
        recording = dataclasses.replace(recording, name=f"recording {self.number}", gap_ms=gap_ms)
        # A recording counts as stored once its arrays are: the table can be made from them.
        storage.store(self.folder, self.number, recording)
        if stored:
            stored()
        self._advance(recording, began)
        self._store_result()
        if len(self.rounds) > rounds and not self.finished:  # the stimulus waited for that too
            self.rounds[-1]["compute_s"] = time.perf_counter() - began

    def stop(self, reason: str) -> None:
        """End the loop early. `reason` begins the verdict's sentence, unless there is a winner."""
        self._stop(reason)
        self._store_result()

    def result(self) -> dict[str, Any]:
        """The content of result.json."""
        verdict, fits, newest = self.loop.verdict, self.loop.fits, self._newest[0]
        uncertainties = self._uncertainties()
        return {
            "summary": verdict.sentence,
            "outcome": verdict.outcome,
            "winner": verdict.winner,
            "ranking": verdict.ranking,
            "finished": self.finished,
            "cell": self.cell,
            "unit": "" if newest is None else newest.channel.unit,
            "candidates": {
                name: results.describe_fit(fit, uncertainties.get(name))
                for name, fit in fits.items()
            },
            "rounds": self.rounds,
            "rejected": self._rejected,
            "notes": self._notes,
        }

    def _stop(self, reason: str) -> None:
        self.loop.stop(reason)
        if not self.summary.startswith(reason.rstrip(".")):
            self._notes.append(f"{reason.rstrip('.')}. The verdict is from the rounds until then.")
            results.announce(self._notes[-1:])

    def _resume(self) -> None:
        folder, count = self.folder, self.folder.count_recordings()
        if (folder.path / f"recordings/{count + 1:03d}.csv").exists():
            raise InputError(
                f"{folder.path / 'raw'} lacks {count + 1:03d}.npz. Restore it to resume."
            )
        say(f"Resuming with {count} stored recording{'s' * (count != 1)}.")
        remove_half_written(folder.path)
        self._rejected = storage.rejected(folder)
        recordings = [folder.read_recording(number) for number in range(1, count + 1)]
        self._restore(recordings)
        for number, recording in enumerate(recordings, 1):
            if number < self.number:
                self._write_table(number, recording)
            elif self.finished:
                self._notes.append(f"Recording {number} came after the end, and was not used.")
            else:
                self._advance(recording, time.perf_counter(), design=number == count)
        if count:
            self._store_result()

    def _restore(self, recordings: list[Recording]) -> None:
        """Take up the rounds that were fitted before. Failing that, they are fitted again."""
        try:
            state = self.folder.read_json("state.json")
            rounds, notes = list(state["rounds"]), list(state["notes"])
            predictions = [read_predictions(self.folder, f"{r['number']:03d}") for r in rounds]
            fitted = [_without_sweeps(recording) for recording in recordings[: len(rounds)]]
            self.loop.restore(state["loop"], fitted, predictions)
        except (InputError, KeyError, TypeError):
            return
        self.rounds, self._notes = rounds, notes
        if rounds:
            self._newest = recordings[len(rounds) - 1], predictions[-1]

    def _advance(self, recording: Recording, began: float, *, design: bool = True) -> None:
        number, health = self.number, self._examine(recording)
        # Only the newest can be set aside: any before it passed when it was made.
        if health.problem and design and not self._table(number).exists():
            return self._reject(recording, health)
        self._write_table(number, recording)
        bands = {n: u.band(recording.stimulus) for n, u in self._uncertainties().items()}
        budget_s = None
        if number > _LONG_RUN and self.loop.budget_s == math.inf:
            recording_s = self.protocol.recording_s(recording.stimulus)
            budget_s = max(_BUDGET_SHARE * recording_s, _LEAST_BUDGET_S)
        one = self.loop.tell(_without_sweeps(recording), design=design, budget_s=budget_s)
        results.store_predictions(self.folder, f"{number:03d}", one.predictions, bands)
        self._newest = recording, one.predictions
        compute_s = time.perf_counter() - began
        notes = list(dict.fromkeys(one.notes))
        self.rounds.append(
            {
                "number": number,
                "prediction_rmse": one.prediction_rmse,
                "fit_rmse": one.fit_rmse,
                "noise": one.noise,
                "compute_s": compute_s,
                "recording_s": self.protocol.recording_s(recording.stimulus),
                "health": dataclasses.asdict(health),
                "parameters": one.parameters,
                "notes": notes,
            }
        )
        errors = errors_caption(one.prediction_rmse, recording.channel.unit)
        noise = quantity(one.noise, recording.channel.unit)
        say(f"Round {number}: prediction RMSE {errors}; noise {noise} ({compute_s:.1f} s)")
        news = [note for note in notes if number == 1 or note not in self.rounds[-2]["notes"]]
        results.announce(news)
        self._notes += [f"Round {number}: {note}" for note in news]

    def _uncertainties(self) -> dict[str, Uncertainty]:
        return self.loop.uncertainties if self.finished or len(self.rounds) < _LONG_RUN else {}

    def _examine(self, recording: Recording) -> Health:
        first = next((one.recording for one in self.loop.rounds if one.evidence), None)
        models = [fit.predict for fit in self.loop.fits.values()]
        return examine(
            recording,
            [Health(**one["health"]) for one in self.rounds],
            self.limits if isinstance(recording, RawRecording) else None,
            None if first is None else relative_response(recording, first, models),
        )

    def _reject(self, recording: Recording, health: Health) -> None:
        storage.set_aside(self.folder, self.number, recording, health)
        self._rejected = storage.rejected(self.folder)
        fits = self.loop.fits
        self._newest = recording, {n: fit.predict(recording.stimulus) for n, fit in fits.items()}
        where = self._rejected[-1]["file"]
        self._notes.append(f"Recording {self.number} is left out, and kept as {where}.")
        results.announce(self._notes[-1:])
        self._stop(f"The cell is lost in round {self.number}: {health.problem}")

    def _table(self, number: int) -> Path:
        return self.folder.path / f"recordings/{number:03d}.csv"

    def _write_table(self, number: int, recording: Recording) -> None:
        if not self._table(number).is_file():
            write_recording(self.folder.file(f"recordings/{number:03d}.csv"), recording)

    def _store_result(self) -> None:
        state = {"loop": self.loop.state(), "rounds": self.rounds, "notes": self._notes}
        self.folder.write_json(state, "state.json")
        results.store_models(self.folder, self.loop.fits)
        self.folder.write_json(result := self.result())
        if self.watcher:
            self.watcher(result, *self._newest)


def _without_sweeps(recording: Recording) -> Recording:
    """The raw sweeps are on disk, and would double the memory of a long run."""
    return Recording(**{k: v for k, v in vars(recording).items() if k != "sweeps"})
