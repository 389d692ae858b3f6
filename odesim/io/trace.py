"""One sweep on its way to a recording: cut, checked, masked and downsampled."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from odesim.errors import InputError
from odesim.io.clock import first_sample_at
from odesim.io.dark import Floor
from odesim.io.padding import recorded_length
from odesim.io.settings import ReadSettings
from odesim.io.sizes import likelier_unit
from odesim.io.sweeps import Signal, Source, Sweep, quote
from odesim.io.units import GuessedUnit
from odesim.recording import Array, SignalLabel

LARGEST = 1e150  # beyond it, a square overflows


@dataclass(eq=False)
class Trace:
    """Like a recording, but either signal may be missing. Both are keyed by their role."""

    source: Source
    sweep: Sweep
    name: str
    dt: float
    start: float
    count: int
    level: float  # of a digital output or a pulse
    first: int = 0  # the sweep's sample at which the trace now begins
    values: dict[str, Array] = field(default_factory=dict)
    channels: dict[str, SignalLabel] = field(default_factory=dict)
    signals: dict[str, Signal] = field(default_factory=dict)
    mask: NDArray[np.bool_] | None = None
    notes: list[str] = field(default_factory=list)
    is_light: bool = False
    dark: Floor | None = None  # what was subtracted from the input
    whole_input: Array | None = None  # over all of the sweep, and NaN where it is not known
    rest_ms: float | None = None
    gap_ms: float | None = None
    repeats: Array | None = None
    cut_off: int = 0  # how many of the sweep's samples lie after the trace's end
    stated_rest_ms: float | None = None  # the `read.rest_ms` that it was read with

    def take(self, role: str, signal: Signal, settings: ReadSettings) -> None:
        self.signals[role] = signal
        if role == "output" and signal.remark:
            self.source.note(signal.remark)
        if role == "output" and self.sweep.stored and signal.number == self.sweep.stored.output:
            self.repeats = self.sweep.stored.repeats
        values = np.asarray(signal.values, dtype=np.float64)
        if signal.kind == "digital":
            values = values * self.level
            if settings.level == 1:
                self.source.note(
                    f"The input is {signal.channel.name}, at 1 while it is on. read.level sets the "
                    "light's real intensity."
                )
        self.put(role, signal.channel, values, settings)

    def put(self, role: str, channel: SignalLabel, values: Array, settings: ReadSettings) -> None:
        given = getattr(settings, f"{role}_unit")
        likelier = likelier_unit(channel, values)
        unit = str(channel.unit)
        if given and (not unit or likelier or isinstance(channel.unit, GuessedUnit)):
            unit = given
        elif given and given != unit:
            self.source.note(
                f"read.{role}_unit is not used where a file states its own unit, here "
                f"{quote(unit)}."
            )
        elif likelier:
            self.source.note(
                f"{quote(channel.name)} is stated to be in {unit}, but no cell has such values. If "
                f"they are in {likelier}, set read.{role}_unit."
            )
        self.channels[role] = SignalLabel(channel.name, unit)
        self.values[role] = values

    def keep_whole_input(self) -> None:
        """Remember the input before a window cuts it, to tell later whether the cell rested."""
        if "input" in self.values:
            values, missing = self.values["input"], len(self.sweep) - self.count
            # Past the end of an aborted sweep, only a command still says what was played.
            signal = self.signals["input"]
            tail = signal.values[self.count :] * (self.level if signal.kind == "digital" else 1)
            known = tail if not self.dark else np.full(missing, np.nan)
            self.whole_input = np.r_[values, known] if missing else values

    def span(self, begin: float, end: float) -> slice:
        return slice(*(first_sample_at(t, self.dt, self.start, self.count) for t in (begin, end)))

    def cut(self, begin: int, end: int) -> None:
        # Copies, so that what is cut off does not stay in memory.
        self.values = {role: values[begin:end].copy() for role, values in self.values.items()}
        self.mask = None if self.mask is None else self.mask[begin:end]
        self.repeats = None if self.repeats is None else self.repeats[:, begin:end]
        self.cut_off += self.count - end
        self.first, self.count = self.first + begin, end - begin
        if begin:
            self.start = round(self.start + begin * self.dt, 9)

    def drop_padding(self, settings: ReadSettings) -> None:
        if "output" not in self.values:
            return
        end = recorded_length(self.values["output"], self.values.get("input"), settings.keep_zeros)
        word = self.signals["output"].word
        if end < self.count and not (word and word[0] >= end):
            zeros = self.values["output"][end] == 0
            self.notes.append(
                f"{self.name} ends early, at {self.start + end * self.dt:g} ms. Its padding of "
                f"{self.count - end} {'zeros' if zeros else 'missing values'} is left out."
                + " If they are data, set read.keep_zeros=true."
                * bool(zeros)
            )
            self.cut(0, end)

    def select(self, settings: ReadSettings) -> None:
        """Apply the mask, the baseline and the window. The baseline may lie outside the window."""
        for begin, end, *_ in (*self.sweep.mask, *settings.mask):
            span = self.span(begin, end)
            if span.start < span.stop:
                self.mask = np.ones(self.count, dtype=bool) if self.mask is None else self.mask
                self.mask[span] = False
            elif (begin, end) in settings.mask:
                self.source.note(f"read.mask [{begin:g}, {end:g}] covers no sample of {self.name}.")
        if settings.baseline and "output" in self.values:
            span = self._inside("baseline", *settings.baseline)
            self._check("output", span)
            quiet = self.values["output"][span][
                slice(None) if self.mask is None else self.mask[span]
            ]
            if not len(quiet):
                raise InputError(f"read.mask hides all of read.baseline in {self.name}. Move one.")
            self.values["output"] = self.values["output"] - quiet.mean()
            self.repeats = None if self.repeats is None else self.repeats - quiet.mean()
        if settings.window:
            span = self._inside("window", *settings.window)
            self.cut(span.start, span.stop)
        for role in self.values:
            self._check(role, slice(0, self.count))

    def _inside(self, key: str, begin: float, end: float) -> slice:
        span = self.span(begin, end)
        if span.start >= span.stop:
            raise InputError(
                f"read.{key} [{begin:g}, {end:g}] covers no sample of {self.name}. Give times "
                f"between {self.start:g} and {self.start + self.count * self.dt:g} ms."
            )
        return span

    def _check(self, role: str, span: slice) -> None:
        bad = ~(np.abs(self.values[role][span]) < LARGEST)
        if role == "output" and self.mask is not None:
            bad &= self.mask[span]
        if not bad.any():
            return
        at = span.start + int(bad.argmax())
        word = self.signals[role].word if role in self.signals else None
        value = self.values[role][at]
        what = "missing or NaN" if np.isnan(value) else f"{value:g}"
        remedy = f"leave that stretch out with read.{'mask' if role == 'output' else 'window'}"
        if word and word[0] == self.first + at:
            what = f"{quote(word[1])}, not a number,"
            remedy = "set read.decimal" if word[1].strip("+-0123456789.,") == "" else remedy
        raise self.source.error(
            f"{quote(self.channels[role].name)} is {what} at {self.start + at * self.dt:g} ms"
            f"{self.name.removeprefix(self.source.path.name).replace(' sweep', ' of sweep', 1)}. "
            f"Mend it, or {remedy}.",
            None if self.sweep.lines is None else int(self.sweep.lines[self.first + at]),
        )

    def downsample(self, factor: int) -> None:
        """Low-pass the output without a delay, and average the input, which keeps its dose."""
        count = self.count // factor
        if count < 2:
            raise InputError(
                f"read.downsample is {factor}, but {self.name} has {self.count} samples. Lower it."
            )
        if "output" in self.values:
            self.values["output"] = self._decimated(self.values["output"], factor)
        if self.repeats is not None:
            self.repeats = np.array([self._decimated(repeat, factor) for repeat in self.repeats])
        if "input" in self.values:
            blocks = self.values["input"][: count * factor].reshape(count, factor)
            self.values["input"] = blocks[:, 0] + (blocks - blocks[:, :1]).mean(axis=1)
        if self.mask is not None:
            self.mask = np.asarray(self.mask[: count * factor].reshape(count, factor).all(axis=1))
        self.count, self.dt = count, float(f"{self.dt * factor:.15g}")

    def _decimated(self, output: Array, factor: int) -> Array:
        """Every `factor`th sample from the first on, after a symmetric filter, which has no lag."""
        from scipy.signal import firwin, resample_poly

        if self.mask is not None and self.mask.any():  # an artefact must not ring past its mask
            output = np.interp(np.arange(self.count), np.flatnonzero(self.mask), output[self.mask])
        taps = firwin(24 * factor + 1, 0.8 / factor, window=("kaiser", 6.0))
        filtered = resample_poly(output, 1, factor, window=taps, padtype="edge")
        return np.asarray(filtered[: self.count // factor])
