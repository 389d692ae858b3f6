"""`odesim rig`: list the devices, play a pulse of light, and test the membrane."""

from contextlib import closing
from typing import Any

import numpy as np

from odesim.errors import InputError, check_number
from odesim.hardware.health import examine
from odesim.hardware.nidaq.driver import Driver
from odesim.io import write_recording
from odesim.recording import Recording, Stimulus
from odesim.scripts.cli.job import Job
from odesim.scripts.console import say
from odesim.scripts.report.blocks import quantity
from odesim.scripts.rigs.nidaq import card_for, describe_membrane, make_rig

_LEAD_MS, _DT_MS = 50.0, 0.1
_CLEAR = 6  # standard deviations of the noise


def run(job: Job) -> None:
    config = job.config
    if config["hardware"]["rig"] != "nidaq":
        raise InputError("Only an NI card has wiring to check. Use hardware=nidaq.")
    check_number("pulse", config["pulse"], at_least=0, at_most=1)
    check_number("pulse_ms", config["pulse_ms"], at_least=_DT_MS, at_most=10_000)
    rig = make_rig(config)
    lead = np.zeros(round(_LEAD_MS / _DT_MS))
    light = np.full(round(config["pulse_ms"] / _DT_MS), config["pulse"] * rig.led.brightest)
    with job.folder() as folder:
        with card_for(rig, config):
            with closing(Driver(rig.settings.server)) as driver:
                devices = driver.devices()
            for device in devices:
                channels = ", ".join(
                    filter(None, map(_span, (device["inputs"], device["outputs"])))
                )
                say(f"{device['name']}: {device['product']}; {channels or 'no analog channel'}")
            with rig:
                recording = rig.record(Stimulus(np.r_[lead, light, lead, lead], _DT_MS))
                membrane = rig.test_membrane()
        found = _measure(recording)
        folder.write_recording(1, recording)
        write_recording(folder.file("pulse.csv"), recording)
        notes = list(dict.fromkeys([*recording.notes, *describe_membrane(membrane, config)]))
        found["series_mohm"] = membrane and membrane.series_mohm
        found["membrane_pf"] = membrane and membrane.membrane_pf
        folder.write_json({**found, "devices": devices, "notes": notes})
        say("\n".join([found["summary"], *notes, "The LED is dark."]))


def _span(channels: list[str]) -> str:
    return " to ".join(dict.fromkeys(channels[:1] + channels[-1:]))


def _measure(recording: Recording) -> dict[str, Any]:
    stimulus, unit, health = recording.stimulus, recording.channel.unit, examine(recording)
    onset = int(stimulus.input.argmax())
    trace = recording.output - recording.output[: onset or None].mean()
    response = float(trace[onset:][np.abs(trace[onset:]).argmax()])
    seen = onset > 0 and abs(response) > _CLEAR * trace[:onset].std()
    delay = float((np.abs(trace[onset:]) >= abs(response) / 2).argmax() * stimulus.dt)
    finding = (
        f"The input follows the pulse by {quantity(response, unit)}, and is half way there after "
        f"{delay:.3g} ms."
        if seen
        else "The input does not follow the pulse. That is right for a model cell, so look whether "
        "the LED flashed. With a photodiode or a cable on the input, check the wiring."
    )
    finding = finding if onset else "No light was played."
    at_rest = f"{quantity(health.holding, unit)}, with a noise of {quantity(health.noise, unit)}"
    return {
        "summary": f"At {1000 / stimulus.dt:.7g} Hz the input rests at {at_rest}. {finding}",
        "rate_hz": 1000 / stimulus.dt,
        "unit": unit,
        "holding": health.holding,
        "noise": health.noise,
        "clipped": health.clipped,
        "response": response if seen else None,
        "half_rise_ms": delay if seen else None,
    }
