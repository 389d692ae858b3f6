"""Which stimuli may be played, and how the search among them is set."""

from collections.abc import Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from odesim.errors import InputError, SettingError, check_choice, check_number
from odesim.recording import Array, Recording, SignalLabel, Stimulus

MAX_SAMPLES = 2_000_000
_MOST_STEPS_LIKE_DATA = 500
_SIZES = np.array([1, 1, 0.5, 0.2, 0.05])  # of graded levels


@dataclass(frozen=True)
class StimulusSpace:
    """Stimuli that stay at `rest` for `lead_ms`, then take a new level every `step_ms`.

    Attributes:
        duration_ms: The whole length, lead included.
        dt_ms: The sample step of the recording. `step_ms` is rounded to a multiple of it.
        low, high: The range of the input, in its own unit.
        rest: The input between stimuli: darkness, or the holding potential.
        energy_floor: The least mean of (u − rest)², as a share of its largest possible value.
    """

    duration_ms: float = 200.0
    dt_ms: float = 0.1
    step_ms: float = 2.0
    lead_ms: float = 20.0
    low: float = 0.0
    high: float = 10.0
    rest: float = 0.0
    energy_floor: float = 0.01
    channel: SignalLabel = SignalLabel("input")  # noqa: RUF009 (it is frozen)

    def __post_init__(self) -> None:
        check_number("dt_ms", self.dt_ms, above=0)
        longest = MAX_SAMPLES * self.dt_ms
        check_number("duration_ms", self.duration_ms, at_least=2 * self.dt_ms, at_most=longest)
        check_number("step_ms", self.step_ms, above=0, at_most=self.duration_ms)
        check_number("lead_ms", self.lead_ms, at_least=0, at_most=self.duration_ms - 2 * self.dt_ms)
        check_number("low", self.low)
        check_number("high", self.high, above=self.low)
        check_number("rest", self.rest, at_least=self.low, at_most=self.high)
        check_number("energy_floor", self.energy_floor, at_least=0)
        if self.energy_floor > (most := 1 - self.lead / self.samples):
            raise SettingError(
                "energy_floor",
                f" is {self.energy_floor:g}, but even the strongest input throughout "
                f"gives only {most:.3g}. Lower it.",
            )

    @classmethod
    def like(cls, recordings: Sequence[Recording], **overrides: Any) -> "StimulusSpace":
        """With the sample step, length and range of input of those recordings."""
        stimuli = [recording.stimulus for recording in recordings]
        dt = overrides.get("dt_ms", min(stimulus.dt for stimulus in stimuli))
        check_number("dt_ms", dt, above=0)
        longest = min(max(stimulus.duration for stimulus in stimuli), MAX_SAMPLES * dt)
        duration = overrides.get("duration_ms", longest)
        check_number("duration_ms", duration, above=0)
        low = overrides.get("low", min(float(stimulus.input.min()) for stimulus in stimuli))
        high = overrides.get("high", max(float(stimulus.input.max()) for stimulus in stimuli))
        check_number("low", low)
        check_number("high", high)
        if low >= high and "low" not in overrides:  # light that was on from the first sample
            low = 0.0
        ends = np.concatenate([stimulus.input[[0, -1]] for stimulus in stimuli])
        settings = {
            "duration_ms": duration,
            "dt_ms": dt,
            "step_ms": max(min(cls.step_ms, duration / 10), duration / _MOST_STEPS_LIKE_DATA),
            "lead_ms": min(cls.lead_ms, duration / 10),
            "low": low,
            "high": high,
            "rest": 0.0 if low == 0 else float(np.clip(np.median(ends), low, high)),
            "channel": stimuli[0].channel,
        }
        return cls(**{**settings, **overrides})

    @property
    def samples(self) -> int:
        return round(self.duration_ms / self.dt_ms)

    @property
    def lead(self) -> int:
        """In samples."""
        return round(self.lead_ms / self.dt_ms)

    @property
    def hold(self) -> int:
        """The samples in one step."""
        return max(1, round(self.step_ms / self.dt_ms))

    @property
    def steps(self) -> int:
        return -(-(self.samples - self.lead) // self.hold)

    @property
    def strongest(self) -> float:
        """The end of the range that is further from rest."""
        return max(self.high, self.low, key=lambda end: abs(end - self.rest))

    def stimulus(self, levels: Array) -> Stimulus:
        """From a level for each step, in the input's unit."""
        u = np.full(self.samples, float(self.rest))
        u[self.lead :] = np.repeat(levels, self.hold)[: self.samples - self.lead]
        return Stimulus(u.clip(self.low, self.high), self.dt_ms, channel=self.channel)

    def box(self) -> Array:
        """Levels of the usual protocol: one long pulse."""
        return np.where(np.arange(self.steps) < self.steps / 2, self.strongest, self.rest)

    def telegraph(self, random: np.random.Generator, graded: ArrayLike) -> Array:
        """Levels that leave rest and return at random times: to the ends of the range, or if
        `graded` to levels of every size, as saturation needs. Several flags give several rows."""
        flags, steps = np.reshape(graded, (-1, 1)), self.steps
        mean_length = np.sqrt(steps) * 2 ** random.uniform(-2, 0.5, flags.shape)
        switches = random.random((len(flags), steps)) < 1 / np.maximum(mean_length, 1.5)
        stretch, shape = switches.cumsum(axis=1), (len(flags), steps + 1)
        ends = np.array([end - self.rest for end in (self.low, self.high) if end != self.rest])
        sizes = np.where(flags, _SIZES[random.integers(len(_SIZES), size=shape)], 1)
        away = ends[random.integers(len(ends), size=shape)] * sizes
        away = away[np.arange(len(flags))[:, None], stretch] * ((stretch - stretch[:, :1] + 1) % 2)
        return (self.rest + away).reshape(*np.shape(graded), steps)


@dataclass(frozen=True)
class DesignSettings:
    """
    Attributes:
        method: "gradient" is projected gradient ascent from many starts, and "ipopt" uses cyipopt.
            "auto" begins with coordinate exchange if the models are linear in their states. That
            solves Eq. 7 for two models, and gives "gradient" its starts in every other case.
        criterion: What a stimulus maximises. "separation" is the difference of the predictions
            (Eq. 7). "refit" is what would be left of it after refitting (T-optimality).
            "precision" is the information on the parameters (D-optimality).
        amplitude_cost: c1 of Eq. 7, as the share of the gain that full power throughout costs.
        memory_cost: c2 of Eq. 7, likewise, for the overlap with each remembered stimulus.
        memory: How many earlier stimuli are remembered.
        starts: Random stimuli to start from. Only the best few go on to Ipopt, or to another
            criterion than "separation".
        iterations: Of each start.
        contest: In a loop, "joint" designs for all unbeaten candidates at once. In a "tournament"
            they meet two at a time, in the order given, and the winner stays on.
        sharpen: In a loop, further recordings after a win, for the "precision" of the winner.
    """

    method: str = "auto"
    amplitude_cost: float = 0.05
    memory_cost: float = 0.1
    memory: int = 5
    starts: int = 16
    iterations: int = 60
    criterion: str = "refit"
    contest: str = "joint"
    sharpen: int = 0

    def __post_init__(self) -> None:
        check_choice("design method", self.method, ("auto", "gradient", "ipopt"))
        check_choice("design criterion", self.criterion, ("separation", "refit", "precision"))
        check_choice("design contest", self.contest, ("joint", "tournament"))
        check_number("sharpen", self.sharpen, at_least=0, whole=True)
        check_number("amplitude_cost", self.amplitude_cost, at_least=0)
        check_number("memory_cost", self.memory_cost, at_least=0)
        check_number("memory", self.memory, at_least=0, whole=True)
        check_number("starts", self.starts, at_least=1, at_most=10_000, whole=True)
        check_number("iterations", self.iterations, at_least=1, whole=True)
        if self.method == "ipopt":
            require_ipopt()


def require_ipopt() -> None:
    if not find_spec("cyipopt"):
        raise InputError(
            'Ipopt is not installed. Run "conda install -c conda-forge cyipopt" (or "make setup", '
            "which prints the apt command), or use the default method."
        )
