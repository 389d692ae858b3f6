"""A loop's fitter that hands on what the batch has computed for it."""

from collections.abc import Mapping, Sequence

from torch import Tensor

from odesim.control.discrimination.fitter import Fitter
from odesim.control.discrimination.loop import Discrimination
from odesim.fitting.result import Fit, rmse
from odesim.recording import Array, Recording


class Member(Fitter):
    """Each `tell` of the loop needs a `receive` for every candidate first."""

    def __init__(self, loop: Discrimination) -> None:
        super().__init__(loop.candidates, loop.fitting, loop.seed)
        self._rounds = loop.rounds
        self._received: dict[str, tuple[Sequence[str], Array, Array, Tensor]] = {}

    def receive(
        self, name: str, free: Sequence[str], predicted: Array, fitted: Array, minima: Tensor
    ) -> None:
        """A candidate's prediction of the new recording, its fitted trace of each recording, and
        the values of its `free` parameters at the best minima, best first."""
        self._received[name] = free, predicted.copy(), fitted, minima

    def predict(self, fits: Mapping[str, Fit], recording: Recording) -> dict[str, Array]:
        return {name: self._received[name][1] for name in self.candidates}

    def refit(
        self, fits: Mapping[str, Fit], recordings: list[Recording], deadline: float
    ) -> dict[str, Fit]:
        counted = [bool(one.evidence) for one in self._rounds] + [True]
        new = {}
        for name, model in self.candidates.items():
            free, _, fitted, minima = self._received.pop(name)
            traces = tuple(fitted[counted])
            new[name] = Fit(
                model=model.with_values(dict(zip(free, minima[0].tolist(), strict=True))),
                rmse=rmse(recordings, traces),
                flags={},
                delay_ms=0.0,
                offset=0.0,
                gains=(1.0,) * len(recordings),
                predictions=traces,
                notes=(),
                settings=self.settings,
                minima=minima,
            )
        return new
