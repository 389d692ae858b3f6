"""Recordings as an NWB 2 file of intracellular sweeps."""

import io
import json
import uuid
from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any

import numpy as np

from odesim import __version__
from odesim.errors import InputError
from odesim.io import names, write_atomically
from odesim.io.files import PathLike
from odesim.io.units import conversion
from odesim.recording import Array, Channel, Recording

_GAP_S = 1.0


def write_nwb(
    path: PathLike,
    recordings: Sequence[Recording],
    *,
    predictions: Sequence[Mapping[str, Array]] = (),
    documents: Mapping[str, str] | None = None,
    description: str = "Recordings exported by odesim.",
    started: datetime | None = None,
) -> None:
    """Write each recording as a sweep. `read_recordings` gives them back, masks included.

    Args:
        predictions: For each recording, the outputs of models by their names.
        documents: Texts to keep beside the data by their names, such as model files.
        started: When the session began; by default, now.
    """
    import h5py
    from pynwb import NWBHDF5IO, NWBFile

    if not recordings or any(r.output.ndim > 1 or r.stimulus.input.ndim > 1 for r in recordings):
        raise InputError("An NWB file needs one or more recordings, of one input and one output.")
    nwb = NWBFile(
        session_description=description,
        identifier=str(uuid.uuid4()),
        session_start_time=(started or datetime.now()).astimezone(),
        notes=f"Written by odesim {__version__}. The pauses between sweeps are nominal.",
    )
    device = nwb.create_device(name="amplifier", description="Not known to odesim.")
    electrode = nwb.create_icephys_electrode(
        name="electrode", description="Not known to odesim.", device=device
    )
    begin = 0.0
    for index, recording in enumerate(recordings):
        sweep = _Sweep(recording, index + 1, begin, electrode)
        sweep.add_to(nwb)
        if index < len(predictions):
            sweep.add_predictions(nwb, predictions[index])
        begin += float(np.ceil(recording.stimulus.duration / 1000)) + _GAP_S
    for name, text in (documents or {}).items():
        nwb.add_scratch(text, name=_object_name(name), description=name)
    buffer = io.BytesIO()
    with h5py.File(buffer, "w") as file, NWBHDF5IO(file=file, mode="w") as writer:
        writer.write(nwb)
    write_atomically(path, buffer.getvalue())


def _object_name(name: str) -> str:
    return name.replace("/", "_").replace(":", "_")


class _Sweep:
    def __init__(self, recording: Recording, number: int, begin: float, electrode: Any) -> None:
        self.recording, self.number, self.begin = recording, number, begin
        self.patch = {"electrode": electrode, "sweep_number": np.uint32(number)}

    def _fields(self, name: str, values: Array, channel: Channel) -> dict[str, Any]:
        """Values stay as they are, with a conversion to NWB's SI units."""
        stimulus = self.recording.stimulus
        factors = {unit: conversion(channel.unit, unit) for unit in ("amperes", "volts", "watts")}
        unit = next((unit for unit, factor in factors.items() if factor), channel.unit or "n.a.")
        remarks = {"name": channel.name, "unit": channel.unit, "start_ms": stimulus.start}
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
