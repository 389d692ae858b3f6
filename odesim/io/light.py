"""From a recorded input to light: whether it is light, where its darkness lies, and its unit."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from odesim.errors import InputError
from odesim.io import names
from odesim.io.calibration import read_calibration
from odesim.io.dark import CLEAR, Floor, find_floor, remove_floor
from odesim.io.settings import ReadSettings
from odesim.io.sizes import MEMBRANE_VOLTS
from odesim.io.sweeps import quote
from odesim.io.trace import LARGEST, Trace
from odesim.io.units import conversion, dimension, format_title
from odesim.recording import Array, SignalLabel, Stimulus

# As fractions of the signal's range over all sweeps. Detectors' offsets are some percent of it.
_LARGEST_OFFSET = 0.1  # a floor above this is a background light
_LARGEST_SHIFT = 0.02  # the dark level moves no further from one sweep to another
_MOST_NOISE = 0.1  # with more, no light stands clear of the floor: it is a noise stimulus
# A fall within the first time moves a closing rate by under 3%, and a 2 kHz filter takes 0.17 ms.
# One that takes longer than the second is meant.
_SLOW_FALL_MS, _RAMP_MS = 0.25, 5.0
_DIGITISED = ("ABF1", "ABF2", "HEKA", "WinWCP", "WaveSurfer")
_GAIN_ERROR = 0.01  # a recorded copy of a drive may read this fraction above or below the drive


def clean_light(traces: Sequence[Trace], settings: ReadSettings) -> None:
    """Remove the dark level from the inputs that are light, and note what was done.

    Sweeps of one channel are judged together, so that those that are dark or lit throughout are
    understood from the others. Call it on whole sweeps, since a window may hold no darkness.
    """
    groups: dict[SignalLabel, list[Trace]] = {}
    for trace in traces:
        if trace.sweep.stored and settings.dark == "auto" and not settings.invert:
            continue  # a run's input is what was played, and was not measured
        if "input" in trace.signals and trace.signals["input"].kind != "digital":
            if settings.invert:
                trace.values["input"] = 0.0 - trace.values["input"]
            if (np.abs(trace.values["input"]) < LARGEST).any():
                groups.setdefault(trace.channels["input"], []).append(trace)
    for group in groups.values():
        channel = _InputChannel(group, settings)
        if settings.dark != "none":
            channel.clean()
        channel.note_negative_light()
        channel.note_slow_edges()
        for trace in group:
            trace.is_light = channel.is_light


def calibrate_light(traces: Sequence[Trace], settings: ReadSettings) -> None:
    """Turn inputs that are an LED's drive in volts into light, by `read.calibration`.

    Raises:
        InputError: If an input is no voltage, or goes beyond the table.
    """
    if not settings.calibration:
        return
    path = Path(os.path.expanduser(settings.calibration))
    volts, light, channel = read_calibration(path, settings)
    for trace in (trace for trace in traces if "input" in trace.values):
        given = trace.channels["input"]
        if (factor := conversion(given.unit or "V", "V")) is None:
            raise trace.source.error(
                f"read.calibration turns volts into light, but the input {quote(given.name)} is in "
                f"{quote(given.unit)}. Set read.input to the LED's drive, or drop read.calibration."
            )
        drive = trace.values["input"] * factor
        if drive.max() > volts[-1] * (1 + _GAIN_ERROR):
            raise InputError(
                f"The drive of {trace.name} reaches {drive.max():.4g} V, but {path} ends at "
                f"{volts[-1]:g} V. Extend the table, or leave that sweep out with read.sweeps."
            )
        trace.values["input"], trace.channels["input"] = np.interp(drive, volts, light), channel
        note = trace.source.note
        note(
            f"The input{' is taken to be in volts, and' * (not given.unit)} is turned into light "
            f"by {quote(format_title(channel))} of {path.name}, with straight lines between rows."
        )
        if drive.max() > volts[-1]:
            note(f"A drive just above the table's last row, {volts[-1]:g} V, is given its light.")
        if light[1] > 0 and ((drive > 0) & (drive < volts[1] * (1 - _GAIN_ERROR))).any():
            note(
                f"Some of the drive lies below the table's first row, {volts[1]:g} V. Its light is "
                "taken to rise in a straight line from 0 V, though an LED may have a threshold."
            )


def drive_for(light: Stimulus, settings: ReadSettings) -> Stimulus:
    """The LED's drive in V that gives this light, by the table of `read.calibration`.

    Raises:
        InputError: If the light goes beyond the table.
    """
    path = Path(os.path.expanduser(settings.calibration or ""))
    volts, levels, _ = read_calibration(path, settings)
    if light.input.min() < 0 or light.input.max() > levels[-1]:
        raise InputError(
            f"{path} gives light from 0 to {levels[-1]:g}, and the stimulus goes beyond that. Keep "
            "stimulus.low and stimulus.high within it, or extend the table."
        )
    threshold = np.count_nonzero(levels == 0) - 1  # the last row that is still dark
    drive = np.interp(light.input, levels[threshold:], volts[threshold:]) * (light.input > 0)
    return replace(light, input=drive, channel=SignalLabel("LED drive", "V"))


def _is_named_as_light(channel: SignalLabel) -> bool:
    """An "intensity" in pA is that of a current, while a "photodiode" in pA is light."""
    others = [word for word in names.words(channel.name) if word != "intensity"]
    if dimension(channel.unit) in ("A", "V") and channel.unit != "V":
        return names.is_light(SignalLabel(" ".join(others)))
    return names.is_light(channel)


def _without_gaps(values: Array) -> Array:
    """Values that are no numbers are bridged. They are refused later, if the window holds them."""
    known = np.abs(values) < LARGEST
    if known.all():
        return values
    return np.interp(np.arange(len(values)), np.flatnonzero(known), values[known])


def _quickest_fall(light: Array) -> float:
    """The fewest samples that lie between 90% and 10% of the peak on a way down. It is infinite
    if the light never falls so far."""
    light = np.nan_to_num(light, nan=0, posinf=0, neginf=0)
    bright = light > 0.9 * light.max()
    outer = np.flatnonzero(bright | (light < 0.1 * light.max()))
    falls = bright[outer[:-1]] & ~bright[outer[1:]]
    return float(np.diff(outer)[falls].min() - 1) if falls.any() else np.inf


class _InputChannel:
    """All sweeps of one input channel."""

    def __init__(self, traces: list[Trace], settings: ReadSettings) -> None:
        self.traces, self.settings = traces, settings
        self.channel = traces[0].channels["input"]
        self.name = quote(self.channel.name)
        self.sweeps = [_without_gaps(trace.values["input"]) for trace in traces]
        self.low = min(float(values.min()) for values in self.sweeps)
        self.high = max(float(values.max()) for values in self.sweeps)
        self.span = self.high - self.low
        declared = settings.dark not in ("auto", "none") or settings.invert
        self.is_light = declared or bool(settings.calibration) or _is_named_as_light(self.channel)

    def clean(self) -> None:
        """Remove the dark level, or say why it stays."""
        if not self.is_light and not self._could_be_light():
            return
        floors = [find_floor(values, self.span) for values in self.sweeps]
        if not isinstance(self.settings.dark, str):
            self._remove_stated(floors, self.settings.dark * (-1 if self.settings.invert else 1))
            return
        found = [floor for floor in floors if floor is not None]
        lowest = min(found, key=lambda floor: floor.level, default=None)
        if self.is_light and self._looks_inverted():
            self.traces[0].source.ask(
                f"the light {self.name} falls from {self._show(self.sweeps[0][0])} to "
                f"{self._show(self.low)}. If its detector is inverted, set read.invert=true; "
                "otherwise set read.dark to its reading in the dark, or to none."
            )
        elif lowest and self._is_darkness(lowest) and (self.is_light or self._is_drive(lowest)):
            self._remove(self._dark_floors(floors, lowest), "reads")

    def note_negative_light(self) -> None:
        """Warn of light below 0, at which a model's rates have no value."""
        for trace in self.traces if self.is_light else ():
            if (trace.values["input"] < 0).any():
                trace.source.note(
                    f"The light {self.name} goes below 0, down to {self._show(self.low)}, which no "
                    "light can. Set read.dark to its reading in the dark, and read.invert=true if "
                    "light lowers the reading."
                )

    def note_slow_edges(self) -> None:
        """Warn of measured light that switches slowly. A fit can delay the response, as a rig
        does, but cannot undo the lag of a detector."""
        measured = [t for t in self.traces if t.dark and t.dark.noise and self.is_light]
        fall_ms = min((_quickest_fall(t.values["input"]) * t.dt for t in measured), default=0.0)
        if _SLOW_FALL_MS < fall_ms < _RAMP_MS:
            self._note(
                f"The light {self.name} takes about {fall_ms:.2g} ms to fall from 90% to 10%. If "
                "that is its detector's lag and not the light's own, fast rates will be biased and "
                "larger schemes favoured. Then use the LED's drive, or give read.pulses."
            )

    def _show(self, value: float, digits: int = 3) -> str:
        return f"{value + 0.0:.{digits}g} {self.channel.unit}".strip()

    def _note(self, text: str) -> None:
        for trace in self.traces:
            trace.source.note(text)

    def _could_be_light(self) -> bool:
        """A channel such as "IN 2 (V)" may be light. A command or a current is not."""
        nameless = SignalLabel(self.channel.name)
        electrical = names.is_electrical(nameless) or names.is_command(nameless)
        return self.channel.unit in ("", "V") and not electrical

    def _is_drive(self, floor: Floor) -> bool:
        """Whether a channel that is not named as light can hardly be anything else."""
        one_way = floor.level - self.low <= max(2 * CLEAR * floor.noise, 0.2 * self.span)
        if not (floor.noise and one_way and abs(floor.level) <= _LARGEST_OFFSET * self.span):
            return False
        # Under voltage clamp nothing injects a current, so volts this large drive something else.
        outputs = [trace.channels.get("output", SignalLabel("")).unit for trace in self.traces]
        clamped = all(dimension(unit) == "A" for unit in outputs)
        self.is_light = clamped and self.channel.unit == "V" and self.high > MEMBRANE_VOLTS
        if not self.is_light:
            self._note(
                f"{self.name} rests at {self._show(floor.level)} with noise, and is used as it is. "
                "If it is light, set read.dark=find to make that exactly dark."
            )
        return self.is_light

    def _looks_inverted(self) -> bool:
        """Whether a measured signal begins each sweep near its top, and goes mostly below 0."""
        starts = [float(np.median(values[:8])) for values in self.sweeps]
        if not (heads := [values[:1000] for values in self.sweeps if len(values) >= 64]):
            return False
        noise = max(float(np.median(np.abs(np.diff(head)))) for head in heads)
        falls = min(starts) - self.low > max(0.7 * self.span, 2 * CLEAR * noise)
        return noise > 0 and falls and -self.low > abs(self.high) and not self.settings.invert

    def _is_darkness(self, floor: Floor) -> bool:
        """Whether the lowest floor is an offset to remove, and not light or already 0."""
        if floor.noise > _MOST_NOISE * self.span:
            return self.is_light and self.high < 0  # no sweep is lit, or it is a noise stimulus
        if floor == Floor(0.0):
            return False
        small = abs(floor.level) <= _LARGEST_OFFSET * self.span
        if self.settings.dark == "find" or self.settings.invert:
            return True
        if floor.level <= 0:
            return bool(floor.noise or small or self.sweeps[0][0] == floor.level == self.low)
        # Without noise, only a digitiser's own file shows that a signal was measured.
        first = self.traces[0]
        digitised = first.source.format in _DIGITISED and first.signals["input"].kind == "recorded"
        if small and (floor.noise or digitised):
            return True
        if self.is_light and (floor.noise or (small and self.sweeps[0][0] == floor.level)):
            self._note(
                f"The light {self.name} never stays below {self._show(floor.level)}, which is kept "
                "as a background light. If it is the reading in the dark, set read.dark=find."
                + " If light lowers the reading, set read.invert=true as well."
                * bool(self.sweeps[0][0] > floor.level + self.span / 2)
            )
        return False

    def _dark_floors(self, floors: list[Floor | None], lowest: Floor) -> list[Floor]:
        """Each sweep's dark level. One that is never dark takes that of the nearest that is."""
        shift = max(_LARGEST_SHIFT * self.span, CLEAR * lowest.noise)
        home = self.traces[floors.index(lowest)].source
        dark = {}
        for k, floor in enumerate(floors):
            if floor is None or floor.noise > max(5 * lowest.noise, _LARGEST_SHIFT * self.span):
                continue
            # Another file may have another offset, if there is light above it to show that.
            flashes = self.sweeps[k].max() - floor.level > 2 * CLEAR * floor.noise
            own = self.traces[k].source is not home and flashes
            small = floor.level <= _LARGEST_OFFSET * self.span
            if floor.level <= lowest.level + shift or (own and small):
                dark[k] = floor
        nearest = [dark[min(dark, key=lambda j: abs(j - k))] for k in range(len(floors))]
        return [dark.get(k) or Floor(other.level, other.noise) for k, other in enumerate(nearest)]

    def _remove_stated(self, floors: list[Floor | None], level: float) -> None:
        quiet = [f.noise for f in floors if f is not None and f.noise <= _MOST_NOISE * self.span]
        # Where no sweep is lit, all of the range is noise.
        unlit = [f.noise for f in floors if f is not None and abs(f.level - level) < f.noise]
        noise = float(np.median(quiet or unlit or [0.0]))
        self._remove([Floor(level, noise)] * len(floors), "is stated to read")
        below = [f.level for f in floors if f and f.level < level - max(f.noise, 1e-3 * self.span)]
        if below:
            self._note(
                f"{self.name} stays {self._show(level - min(below))} below read.dark, and all "
                "below read.dark is taken as dark. Check that value."
            )

    def _remove(self, floors: list[Floor], verb: str) -> None:
        for trace, values, floor in zip(self.traces, self.sweeps, floors, strict=True):
            given = trace.values["input"]
            light = remove_floor(values, floor, trace.dt)
            trace.values["input"] = np.where(np.abs(given) < LARGEST, light, given)
            trace.dark = floor
        sign = -1 if self.settings.invert else 1
        levels = [sign * (f.level + side * f.drift) for f in floors for side in (-0.5, 0.5)]
        noise = float(np.median([floor.noise for floor in floors]))
        level, scatter = self._show(float(np.median(levels))), ""
        if np.ptp(levels) > noise:
            level = f"{min(levels):.3g} to {self._show(max(levels))}"
        done = "That level is subtracted."
        if noise:
            scatter = f", with noise of {self._show(noise, 2)} (SD)"
            done = "That level is subtracted, darkness is set to exactly 0, and steady light to "
            done += "its mean."
        if self.settings.dark == "auto" and min(levels) > noise:
            done += " If it is a real background light, set read.dark=0."
        self._note(
            f"The light {self.name} {verb} {level} in the dark{scatter}. {done} read.dark=none "
            "keeps the input as recorded."
        )
