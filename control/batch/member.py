"""A loop whose simulations and fits are done for it."""

from collections.abc import Sequence

from torch import Tensor

from odesim.control.loop import Discrimination
from odesim.fitting.result import Fit, rmse
from odesim.recording import Array, Recording, Stimulus


class Member(Discrimination):
    """Takes the place of a new loop. Each `tell` needs a `receive` for every candidate first."""

    def __init__(self, loop: Discrimination) -> None:
        vars(self).update(vars(loop))
        self._received: dict[str, tuple[Sequence[str], Array, Array, Tensor]] = {}

    def receive(
        self, name: str, free: Sequence[str], predicted: Array, fitted: Array, minima: Tensor
    ) -> None:
        """A candidate's prediction of the new recording, its fitted trace of each recording, and
        the values of its `free` parameters at the best minima, best first."""
        self._received[name] = free, predicted.copy(), fitted, minima

    def first_stimulus(self) -> Stimulus:
        return self._propose(0)[0]

    def _predict(self, name: str, stimulus: Stimulus) -> Array:
        return self._received[name][1]

    def _refit(self, recordings: list[Recording], deadline: float) -> dict[str, Fit]:
        counted = [bool(one.evidence) for one in self.rounds] + [True]
        fits = {}
        for name, model in self.candidates.items():
            free, _, fitted, minima = self._received.pop(name)
            traces = tuple(fitted[counted])
            fits[name] = Fit(
                model=model.with_values(dict(zip(free, minima[0].tolist(), strict=True))),
                rmse=rmse(recordings, traces),
                flags={},
                delay_ms=0.0,
                offset=0.0,
                gains=(1.0,) * len(recordings),
                predictions=traces,
                notes=(),
                settings=self.fitting,
                _minima=minima,
            )
        return fits
