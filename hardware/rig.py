"""What every rig offers, and how it plays a stimulus."""

import typing
from dataclasses import dataclass

from odesim.errors import InputError, check_number
from odesim.recording import Recording, Stimulus


class RigError(InputError):
    """The hardware is missing, busy or has failed. The message says what to do."""


class Rig(typing.Protocol):
    def record(self, stimulus: Stimulus) -> Recording:
        """Play the stimulus to the cell, and return its response with the rests before it."""


@dataclass(frozen=True)
class Repetition:
    """How a rig repeats each stimulus, before it averages the responses.

    Attributes:
        repeats: How many times the stimulus is played.
        dark_gap_ms: The time at rest after each repeat.
    """

    repeats: int = 5
    dark_gap_ms: float = 2000.0

    def __post_init__(self) -> None:
        check_number("repeats", self.repeats, at_least=1, at_most=1000, whole=True)
        check_number("dark_gap_ms", self.dark_gap_ms, at_least=0)

    def recording_s(self, stimulus: Stimulus) -> float:
        """How long the stimulus occupies a rig, in seconds."""
        return self.repeats * (stimulus.duration + self.dark_gap_ms) / 1000


#: The older name, which to an electrophysiologist means a waveform.
Protocol = Repetition
