"""Recordings as an NWB 2 file of intracellular sweeps."""

import io
import json
import re
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from datetime import datetime
from typing import Any

import numpy as np

from odesim import __version__
from odesim.errors import InputError, check_choice
from odesim.io import names, write_atomically
from odesim.io.files import PathLike
from odesim.io.units import conversion
from odesim.recording import Array, Recording, SignalLabel

_GAP_S = 1.0  # the pause that stands in for an unknown one
# How NWB says that these are not known. An age of "P0D/" is 0 days or more.
_UNKNOWN_SUBJECT = {"id": "unknown", "species": None, "sex": "U", "age": "P0D/"}
_NUMBER = r"\d+(\.\d+)?"
_DURATION = "P(?=.)" + "".join(f"({_NUMBER}{u})?" for u in "YMWD") + f"(T{_NUMBER}H)?"
# What archives accept for each field, and an example.
_SUBJECT_FORMS = {
    "id": (r"[^/\\]+", "mouse12"),
    "species": (
        r"[A-Z][a-z]+ [a-z]+|http://purl\.obolibrary\.org/obo/NCBITaxon_\d+",
        "Mus musculus",
    ),
    "sex": ("[MFUO]", "M, F, U (unknown) or O (other)"),
    "age": (f"{_DURATION}(/({_DURATION})?)?", "P21D for 21 days, or P3W/P5W for a range"),
}


def write_nwb(
    path: PathLike,
    recordings: Sequence[Recording],
    *,
    predictions: Sequence[Mapping[str, Array]] = (),
    documents: Mapping[str, str] | None = None,
    description: str = "Recordings exported by odesim.",
    started: datetime | None = None,
    subject: Mapping[str, str | None] | None = None,
    cell: str | None = None,
) -> None:
    """Write each recording as a sweep. `read_recordings` gives them back, masks included.

    Sweeps start at their real distances where `rest_ms` gives them. A mean of repeats is one
    sweep, at the time of its first repeat.

    Args:
        predictions: For each recording, the outputs of models by their names.
        documents: Texts to keep beside the data by their names, such as model files.
        started: When the session began; by default, now.
        subject: The animal or donor, with any of the keys "id", "species" (in Latin), "sex" (M, F,
            U or O) and "age" (in ISO 8601, such as "P21D"). The others are written as unknown.
        cell: What the lab calls the cell.

    Raises:
        InputError: If there is no recording, or `subject` has a value that archives refuse.
    """
    import h5py
    from pynwb import NWBHDF5IO, NWBFile

    if not recordings or any(r.output.ndim > 1 or r.stimulus.input.ndim > 1 for r in recordings):
        raise InputError("An NWB file needs one or more recordings, of one input and one output.")
    nwb = NWBFile(
        session_description=description,
        identifier=str(uuid.uuid4()),
        session_start_time=(started or datetime.now()).astimezone(),
        notes=f"Written by odesim {__version__}. A pause before a sweep is nominal unless the "
        'comments of that sweep say "timed": true.',
        subject=_subject(subject or {}),
    )
    device = nwb.create_device(name="amplifier", description="Not known to odesim.")
    corner, *others = {r.amplifier.filter_hz if r.amplifier else None for r in recordings}
    electrode = nwb.create_icephys_electrode(
        name="electrode",
        description="Not known to odesim.",
        device=device,
        cell_id=str(cell or "unknown"),
        filtering=f"Low-pass at {corner:g} Hz" if corner and not others else None,
    )
    begin = 0.0
    for index, recording in enumerate(recordings):
        timed = False
        if index:
            before = recordings[index - 1]
            begin += _start_to_start(before, recording)
            # After a mean of repeats, the time since its start holds light that the file lacks.
            timed = recording.rest_ms is not None and _count_repeats(before) == 1
        sweep = _Sweep(recording, index + 1, begin, electrode, timed)
        sweep.add_to(nwb)
        if index < len(predictions):
            sweep.add_predictions(nwb, predictions[index])
    for name, text in (documents or {}).items():
        nwb.add_scratch(text, name=_object_name(name), description=name)
    buffer = io.BytesIO()
    with h5py.File(buffer, "w") as file, NWBHDF5IO(file=file, mode="w") as writer:
        writer.write(nwb)
    write_atomically(path, buffer.getvalue())


def _subject(given: Mapping[str, str | None]) -> Any:
    from pynwb.file import Subject

    fields = dict(_UNKNOWN_SUBJECT)
    for key, value in given.items():
        check_choice("key of the subject", key, fields)
        pattern, example = _SUBJECT_FORMS[key]
        if value is not None and not re.fullmatch(pattern, str(value)):
            raise InputError(f"subject.{key} is {value!r}. Set it to one such as {example}.")
        fields[key] = fields[key] if value is None else str(value)
    return Subject(subject_id=fields.pop("id"), **fields)


def _count_repeats(recording: Recording) -> int:
    return 1 if recording.repeats is None else len(recording.repeats)


def _start_to_start(before: Recording, recording: Recording) -> float:
    """The seconds from the start of one recording to that of the next."""
    count, duration = _count_repeats(before), before.stimulus.duration
    if recording.rest_ms is None or (count > 1 and before.gap_ms is None):
        return float(np.ceil(duration / 1000)) + _GAP_S
    return (count * duration + (count - 1) * (before.gap_ms or 0) + recording.rest_ms) / 1000


def _object_name(name: str) -> str:
    return name.replace("/", "_").replace(":", "_")


class _Sweep:
    def __init__(
        self, recording: Recording, number: int, begin: float, electrode: Any, timed: bool
    ) -> None:
        self.recording, self.number, self.begin, self.timed = recording, number, begin, timed
        self.patch = {"electrode": electrode, "sweep_number": np.uint32(number)}

    def _fields(self, name: str, values: Array, channel: SignalLabel) -> dict[str, Any]:
        """Values stay as they are, with a conversion to NWB's SI units."""
        stimulus = self.recording.stimulus
        factors = {unit: conversion(channel.unit, unit) for unit in ("amperes", "volts", "watts")}
        unit = next((unit for unit, factor in factors.items() if factor), channel.unit or "n.a.")
        remarks = {"name": channel.name, "unit": channel.unit, "start_ms": stimulus.start}
        remarks["timed"] = self.timed
        # NWB's own fields are the compensation's dials, which odesim does not know.
        if name == "response" and self.recording.amplifier:
            remarks["amplifier"] = asdict(self.recording.amplifier)
        return {
            "name": f"{name}_{self.number:03d}",
            "data": values,
            "unit": unit,
            "conversion": factors.get(unit) or 1.0,
            "rate": 1000 / stimulus.dt,
            "starting_time": self.begin,
            "description": self.recording.name,
            "comments": json.dumps({"odesim": remarks}),
        }

    def add_to(self, nwb: Any) -> None:
        from pynwb import TimeSeries, icephys

        recording, stimulus = self.recording, self.recording.stimulus
        output = self._fields("response", recording.output, recording.channel)
        input = self._fields("stimulus", stimulus.input, stimulus.channel)
        kinds = {"amperes": icephys.VoltageClampSeries, "volts": icephys.CurrentClampSeries}
        response = kinds.get(output["unit"], icephys.PatchClampSeries)(**output, **self.patch)
        command = {
            ("volts", "amperes"): icephys.VoltageClampStimulusSeries,
            ("amperes", "volts"): icephys.CurrentClampStimulusSeries,
        }.get((input["unit"], output["unit"]))
        if command and not names.is_light(stimulus.channel):  # an LED's drive is in volts too
            pair = {"stimulus": command(**input, **self.patch), "response": response}
        else:
            nwb.add_stimulus(TimeSeries(**input, continuity="step"))
            pair = {"response": response}
        nwb.add_intracellular_recording(electrode=self.patch["electrode"], **pair)
        edges = np.flatnonzero(np.diff(np.r_[True, recording.counted, True]))
        for on, off in (self.begin + edges * stimulus.dt / 1000).reshape(-1, 2).tolist():
            nwb.add_invalid_time_interval(start_time=on, stop_time=off)

    def add_predictions(self, nwb: Any, predictions: Mapping[str, Array]) -> None:
        from pynwb import TimeSeries

        if predictions and "predictions" not in nwb.processing:
            nwb.create_processing_module("predictions", "Each model's output for each sweep.")
        for model, values in predictions.items():
            fields = self._fields(_object_name(model), values, self.recording.channel)
            nwb.processing["predictions"].add(TimeSeries(**fields))
