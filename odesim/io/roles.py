"""Which channel is the input and which the output: from settings, then names, then shapes."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from odesim.io import names
from odesim.io.settings import ReadSettings
from odesim.io.sweeps import Source, Sweep, list_choices, quote
from odesim.io.units import dimension
from odesim.recording import SignalLabel

_OTHER_INPUTS = "read.stimulus to its file, or read.pulses to its times"


@dataclass(frozen=True)
class Roles:
    """Places in a sweep's signals. Each output makes a recording of its own."""

    input: int | None
    outputs: list[int]


def is_held(values: np.ndarray) -> bool:
    """Whether a signal stays at a few exact levels, as a command does and no cell's response."""
    values = values[np.isfinite(values)]
    changes = int(np.count_nonzero(values[1:] != values[:-1]))
    return 0 < changes <= max(0.02 * len(values), min(4, len(values) / 4))


def _varies(values: np.ndarray) -> bool:
    return bool(np.fmax.reduce(values) > np.fmin.reduce(values))


class Chooser:
    """Decides for all sweeps that have the same channels, so that a dark sweep changes nothing."""

    def __init__(self, source: Source, sweeps: list[Sweep], settings: ReadSettings) -> None:
        self.source, self.sweeps, self.settings = source, sweeps, settings
        self.signals = sweeps[0].signals
        self.places = list(range(len(self.signals)))
        self.recorded = [p for p in self.places if self.signals[p].kind == "recorded"]

    def recording(self) -> Roles:
        settings = self.settings
        elsewhere = bool(settings.pulses or settings.stimulus)
        given = None if elsewhere else self._given_input()
        if settings.output is not None:
            outputs = [p for p in self._find("output", settings.output) if p != given]
            if not outputs:
                raise self.source.error("read.input and read.output are the same. Change one.")
            if len(outputs) > 1 and "*" not in str(settings.output):
                outputs = [self._ask("output", outputs)]
        else:
            outputs = self._outputs([p for p in self.recorded if p != given])
        if elsewhere or given is not None:
            return Roles(given, outputs)
        return Roles(self._input(outputs), outputs)

    def stimulus(self) -> int:
        """The input of a file that need not have an output."""
        if (given := self._given_input()) is not None:
            return given
        if len(self.signals) == 1:
            return 0
        named = [p for p in self.places if names.is_input(self._channel(p))]
        if self.source.plain and len(self.signals) > 2 and len(named) < 2:
            return (named or [0])[0]  # a trace with a model's states after its output
        before = len(self.source.questions)
        found = self.recording().input
        if found is None:
            del self.source.questions[before:]
            return self.recorded[0] if len(self.recorded) == 1 else self._ask("input", self.places)
        if len(named) == 1:  # it does not matter which of the others is the output
            self.source.questions[before:] = [
                q for q in self.source.questions[before:] if "read.output" not in q
            ]
        return found

    def _channel(self, place: int) -> SignalLabel:
        return self.signals[place].channel

    def _any(self, test: Callable[[np.ndarray], bool], place: int) -> bool:
        return any(test(sweep.signals[place].values) for sweep in self.sweeps)

    def _list(self, places: list[int]) -> str:
        return list_choices([(self.signals[p].number, self._channel(p)) for p in places])

    def _find(self, key: str, wanted: str | int) -> list[int]:
        if found := names.matches(wanted, [(s.number, s.channel) for s in self.signals]):
            return found
        raise self.source.error(
            f"there is no channel {quote(str(wanted))}. Set read.{key} to one of "
            f"{self._list(self.places)}."
        )

    def _ask(self, key: str, places: list[int]) -> int:
        """The first of the places, as the best reading."""
        if len(places) > 1:
            self.source.ask(
                f"the {key} could be {self._list(sorted(places))}. Set read.{key} to its name or "
                "number."
            )
        return places[0]

    def _assume(self, key: str, place: int, reason: str) -> int:
        self.source.note(
            f"{quote(self._channel(place).name)} is read as the {key}, {reason}. If that is wrong, "
            f"set read.{key}."
        )
        return place

    def _given_input(self) -> int | None:
        wanted = self.settings.input
        return None if wanted is None else self._ask("input", self._find("input", wanted))

    def _outputs(self, places: list[int]) -> list[int]:
        pair = self.source.plain and len(self.signals) == 2
        left = [p for p in places if not names.is_input(self._channel(p))]
        if not left and len(places) == 1 and self.signals[places[0]].kind == "recorded":
            # One channel that is named as an input, and yet does not look like one.
            left = [p for p in places if len(self.signals) > 1 and not self._any(is_held, p)]
        left = left or (places if len(places) > 1 else [])
        if not left:
            self.source.ask(
                f"no output lies beside {self._list(self.places)}. Add one, or set read.output."
            )
            return []
        left = _narrow(left, lambda p: names.is_output(self._channel(p)))
        if not pair:
            left = _narrow(left, lambda p: names.is_electrical(self._channel(p)))
        if len(left) == 1:
            return left
        moving = _narrow(left, lambda p: self._any(_varies, p) and not self._any(is_held, p))
        if pair and (moving != [0] or not self._any(is_held, 1)):
            if moving != [1]:
                self._assume("output", 1, "by the order time, input, output")
            return [1]
        if len(moving) == 1:
            return [self._assume("output", moving[0], "since the others hold fixed levels")]
        if len({dimension(self._channel(p).unit) for p in moving}) > 1 and len(self.places) == 2:
            moving.sort(key=self._abruptness)
        return [self._ask("output", moving)]

    def _abruptness(self, place: int) -> float:
        """A recorded step crosses its range at once, while the cell's answer takes time."""
        values = np.nan_to_num(self.sweeps[-1].signals[place].values[:1_000_000].astype(float))
        return float(np.abs(np.diff(values)).max(initial=0) / (np.ptp(values) or 1))

    def _input(self, outputs: list[int]) -> int | None:
        others = [p for p in self.places if p not in outputs]
        recorded = [p for p in others if p in self.recorded]
        named = [p for p in recorded if names.is_input(self._channel(p))]
        driven = [p for p in others if p not in recorded and self._drives(p)]
        if found := _narrow(driven + named, lambda p: p in driven or self._drives(p)):
            return self._ask("input", found)
        if len(others) == 1 and (self.source.plain or self.source.format == "NWB"):
            return others[0]
        held = [p for p in recorded if self._any(is_held, p)]
        if len(held) == 1:
            return self._assume("input", held[0], "since it alone steps between fixed levels")
        units = {self._channel(p).unit for p in outputs} - {""}
        if len(recorded) == 1 and self._channel(recorded[0]).unit not in units:
            return self._assume("input", recorded[0], "since it is the only other channel")
        choices = f"read.input to one of {self._list(others)}, " if others else ""
        self.source.ask(f"no input was found. Set {choices}{_OTHER_INPUTS}.")
        return None

    def _drives(self, place: int) -> bool:
        """Whether a signal changes, within a sweep or from one to the next."""
        firsts = np.array([sweep.signals[place].values[0] for sweep in self.sweeps], dtype=float)
        return _varies(firsts) or self._any(_varies, place)


def _narrow(places: list[int], test: Callable[[int], bool]) -> list[int]:
    return [place for place in places if test(place)] or places
