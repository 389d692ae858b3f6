"""A loop's fitter that hands on what the batch has computed for it."""

from collections.abc import Mapping
from itertools import compress
from typing import NamedTuple

from torch import Tensor

from odesim.control.discrimination.fitter import Fitter
from odesim.control.discrimination.loop import Discrimination
from odesim.fitting.outcome import Status
from odesim.fitting.result import Fit, rmse
from odesim.prediction.observation import Observation
from odesim.recording import Array, Recording


class Received(NamedTuple):
    """A candidate's prediction of the new recording, and its fit to all of them.

    Attributes:
        fitted: Its trace of each recording.
        values: Of its free parameters, by name.
        minima, status, starts, agreeing: As in a `Fit`.
    """

    predicted: Array
    fitted: Array
    values: dict[str, float]
    minima: Tensor
    rig: Observation
    status: Status
    starts: int
    agreeing: int


class Member(Fitter):
    """Each `tell` of the loop needs every candidate in `received` first."""

    def __init__(self, loop: Discrimination) -> None:
        super().__init__(loop.candidates, loop.fitting, loop.seed)
        self._rounds, self.received = loop.rounds, dict[str, Received]()

    def predict(self, fits: Mapping[str, Fit], recording: Recording) -> dict[str, Array]:
        return {name: self.received[name].predicted for name in self.candidates}

    def refit(
        self, fits: Mapping[str, Fit], recordings: list[Recording], deadline: float
    ) -> dict[str, Fit]:
        counted = [bool(one.evidence) for one in self._rounds] + [True]
        new = {}
        for name, model in self.candidates.items():
            one = self.received.pop(name)
            traces = tuple(one.fitted[counted])
            new[name] = Fit(
                model=model.with_values(one.values),
                rmse=rmse(recordings, traces),
                flags={},
                delay_ms=one.rig.delay_ms,
                offset=one.rig.offset,
                gains=tuple(compress(one.rig.gains, counted)),
                predictions=traces,
                notes=(),
                settings=self.settings,
                minima=one.minima,
                status=one.status,
                starts=one.starts,
                agreeing=one.agreeing,
            )
        return new
