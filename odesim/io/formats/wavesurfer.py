"""WaveSurfer's HDF5 files, through h5py: the recorded channels, in their own units.

Its stimuli are MATLAB expressions, which odesim does not evaluate.
"""

import math
import re
from typing import Any

import numpy as np

from odesim.io import limits
from odesim.io.files import natural_key
from odesim.io.formats.hdf5 import check_hdf5, text_of
from odesim.io.settings import ReadSettings
from odesim.io.sweeps import Signal, Source, Sweep
from odesim.io.units import usual_spelling
from odesim.recording import SignalLabel

# Each field of the header, and where older versions keep it.
_OLDER = {
    "AIChannelNames": "Acquisition/AnalogChannelNames",
    "AIChannelUnits": "Acquisition/AnalogChannelUnits",
    "AIChannelScales": "Acquisition/AnalogChannelScales",
    "AIScalingCoefficients": "Acquisition/AnalogScalingCoefficients",
    "IsAIChannelActive": "Acquisition/IsAnalogChannelActive",
    "DIChannelNames": "Acquisition/DigitalChannelNames",
    "IsDIChannelActive": "Acquisition/IsDigitalChannelActive",
    "AcquisitionSampleRate": "Acquisition/SampleRate",
    "IsStimulationEnabled": "Stimulation/IsEnabled",
}
_TIMEBASE_HZ = 1e8  # of NI's X Series; early versions stored the rate that was asked for
_SWEEP = re.compile(r"(sweep|trial)_\d+")


def is_wavesurfer(file: Any) -> bool:
    """Whether an open HDF5 file is one of WaveSurfer's."""
    return any(f"header/{name}" in file for name in ("AIChannelNames", "Acquisition"))


def load(source: Source, settings: ReadSettings) -> None:
    import h5py

    source.format = "WaveSurfer"
    with h5py.File(source.path, "r") as file:
        check_hdf5(source, file)

        def field(name: str) -> np.ndarray:
            found = [f"header/{key}" for key in (name, _OLDER[name]) if f"header/{key}" in file]
            if not found:
                raise NotImplementedError(f"its header has no {name}")
            return np.asarray(file[found[0]][()])

        def active(name: str, flags: str) -> np.ndarray:
            values, on = field(name).ravel(), field(flags).ravel() == 1
            return values[on] if len(values) == len(on) else values[:0]

        called, units, scales = (
            active(f"AIChannel{name}", "IsAIChannelActive") for name in ("Names", "Units", "Scales")
        )
        coefficients = field("AIScalingCoefficients")
        if len(coefficients) != len(called):  # some versions keep those of idle channels too
            coefficients = coefficients[field("IsAIChannelActive").ravel() == 1]
        ticks = _TIMEBASE_HZ / field("AcquisitionSampleRate").item()
        dt = float(f"{1000 * math.floor(ticks + 1e-6) / _TIMEBASE_HZ:.12g}")
        sweeps = sorted(filter(_SWEEP.fullmatch, file), key=natural_key)
        limits.check_size(source.path, len(sweeps), limits.SWEEPS, "sweeps")
        for sweep in (file[name] for name in sweeps):
            signals = []
            for k, counts in enumerate(sweep["analogScans"][()] if "analogScans" in sweep else ()):
                volts = np.polynomial.polynomial.polyval(counts.astype(float), coefficients[k])
                channel = SignalLabel(text_of(called[k]), usual_spelling(text_of(units[k])))
                signals.append(Signal(channel, volts / scales[k], k + 1))
            lines = active("DIChannelNames", "IsDIChannelActive") if "digitalScans" in sweep else ()
            for bit, name in enumerate(lines):
                values = sweep["digitalScans"][()].ravel() >> bit & 1
                signals.append(
                    Signal(SignalLabel(text_of(name)), values, len(signals) + 1, "digital")
                )
            began = 1000 * sweep["timestamp"][()].item() if "timestamp" in sweep else None
            source.sweeps.append(Sweep(signals, dt, began=began))
        if field("IsStimulationEnabled").any() and not (settings.pulses or settings.stimulus):
            source.note(
                "WaveSurfer's stimuli are not rebuilt. Take the input from a recorded channel, "
                "read.stimulus or read.pulses."
            )
