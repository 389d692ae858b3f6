"""The ask/tell loop with a run folder behind it, whoever makes the recordings."""

import dataclasses
import time
from collections.abc import Mapping
from typing import Any

from odesim.control import (
    DesignSettings,
    Discrimination,
    EvidenceRule,
    StimulusSpace,
    ThresholdRule,
)
from odesim.errors import InputError, check_choice
from odesim.fitting import FitSettings
from odesim.hardware import Protocol
from odesim.io import write_recording
from odesim.models.files import load_model
from odesim.recording import Recording, Stimulus
from odesim.scripts import results
from odesim.scripts.console import say
from odesim.scripts.report.sections import errors_caption
from odesim.scripts.run_folder import RunFolder

_RULES: dict[str, Any] = {"evidence": EvidenceRule, "threshold": ThresholdRule}


def make_loop(config: Mapping[str, Any], *, blind: bool) -> Discrimination:
    """The loop of the keys in `conf/keys/{run,loop,stimulus,fit,design}.yaml`."""
    verdict = config["verdict"]
    check_choice("verdict.rule", verdict["rule"], _RULES)
    rule = _RULES[verdict["rule"]]
    return Discrimination(
        [load_model(name) for name in config["candidates"]],
        space=StimulusSpace(**config["stimulus"]),
        fitting=FitSettings(**config["fit"]),
        design=DesignSettings(**config["design"]),
        rule=rule(**{field.name: verdict[field.name] for field in dataclasses.fields(rule)}),
        max_rounds=config["max_rounds"],
        first=config["first"],
        blind=blind,
        budget_s=config["budget_s"],
        seed=config["seed"],
    )


class StoredLoop:
    """Stores each recording before it is fitted, and keeps result.json up to date.

    Call `start` once, then `ask` and `tell` until `finished`. `cell` says what is recorded.
    """

    def __init__(
        self, loop: Discrimination, folder: RunFolder, protocol: Protocol, cell: str
    ) -> None:
        self.loop = loop
        self.folder = folder
        self.protocol = protocol
        self.cell = cell
        self.rounds: list[dict[str, Any]] = []
        self._notes: list[str] = []

    @property
    def finished(self) -> bool:
        return self.loop.finished

    @property
    def summary(self) -> str:
        return self.loop.verdict.sentence

    def start(self) -> None:
        """Get the next stimulus ready. A resumed run first goes through its recordings again."""
        say(f"Preparing {', '.join(self.loop.candidates)}.")
        self.loop.ask()
        if self.folder.has_begun:
            self._replay()

    def ask(self) -> Stimulus:
        return self.loop.ask()

    def tell(self, recording: Recording) -> None:
        """Store the recording, then fit it and get the next stimulus or the verdict ready."""
        began, number = time.perf_counter(), len(self.rounds) + 1
        # A recording counts as stored once its arrays are: the table can be made from them.
        self.folder.write_recording(number, recording)
        write_recording(self.folder.file(f"recordings/{number:03d}.csv"), recording)
        self._advance(recording, began)
        self._store_result()

    def stop(self, reason: str) -> None:
        """End the loop early, as when the cell is lost. `reason` begins the verdict's sentence."""
        self.loop.stop(reason)
        if self.rounds:
            self._store_result()

    def result(self) -> dict[str, Any]:
        """The content of result.json."""
        verdict, fits = self.loop.verdict, self.loop.fits
        return {
            "summary": verdict.sentence,
            "outcome": verdict.outcome,
            "winner": verdict.winner,
            "ranking": verdict.ranking,
            "finished": self.finished,
            "cell": self.cell,
            "unit": self.loop.rounds[0].recording.channel.unit,
            "candidates": {name: results.describe_fit(fit) for name, fit in fits.items()},
            "rounds": self.rounds,
            "notes": self._notes,
        }

    def _replay(self) -> None:
        stored = self.folder.count_recordings()
        if (self.folder.path / f"recordings/{stored + 1:03d}.csv").exists():
            raise InputError(
                f"{self.folder.path / 'raw'} lacks {stored + 1:03d}.npz. Restore it to resume."
            )
        say(f"Resuming with {stored} stored recording{'s' * (stored != 1)}.")
        had_result = (self.folder.path / "result.json").is_file()
        times = (
            [one["compute_s"] for one in self.folder.read_json()["rounds"]] if had_result else []
        )
        for number in range(1, stored + 1):
            recording = self.folder.read_recording(number)
            if not (self.folder.path / f"recordings/{number:03d}.csv").is_file():
                write_recording(self.folder.file(f"recordings/{number:03d}.csv"), recording)
            if self.finished:
                self._notes.append(f"Recording {number} came after the end, and was not used.")
                continue
            self._advance(recording, time.perf_counter(), design=number == stored)
            if number <= len(times):
                self.rounds[-1]["compute_s"] = times[number - 1]
        if stored:
            self._store_result()

    def _advance(self, recording: Recording, began: float, *, design: bool = True) -> None:
        one = self.loop.tell(recording, design=design)
        number = len(self.rounds) + 1
        results.store_predictions(self.folder, f"{number:03d}", one.predictions)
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
                "parameters": one.parameters,
                "notes": notes,
            }
        )
        errors = errors_caption(one.prediction_rmse, recording.channel.unit)
        say(f"Round {number}: prediction RMSE {errors}; noise {one.noise:.3g} ({compute_s:.1f} s)")
        results.announce(notes)
        self._notes += [f"Round {number}: {note}" for note in notes]

    def _store_result(self) -> None:
        results.store_models(self.folder, self.loop.fits)
        self.folder.write_json(self.result())
