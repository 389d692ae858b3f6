"""The simulations and fits of a loop."""

from collections.abc import Mapping
from dataclasses import dataclass

from odesim.fitting.result import Fit
from odesim.fitting.rivals import fit_rivals
from odesim.fitting.settings import FitSettings
from odesim.models.base import Model
from odesim.prediction.observation import IDEAL
from odesim.prediction.replay import Replay
from odesim.recording import Array, Recording


@dataclass(eq=False)
class Fitter:
    """`fits` are those of the round before. Until there are any, start values stand in."""

    candidates: Mapping[str, Model]
    settings: FitSettings
    seed: int

    def predict(self, fits: Mapping[str, Fit], recording: Recording) -> dict[str, Array]:
        """What each candidate expects of a recording that it has not been fitted to. Only the
        baseline of each sweep is taken from the recording, since no model could foresee it."""
        how = IDEAL, self.settings.solver, self.settings.method
        replays = {
            n: fits[n].replay if fits else Replay(m, *how) for n, m in self.candidates.items()
        }
        return {name: one.through([recording])[1][0].prediction for name, one in replays.items()}

    def refit(
        self, fits: Mapping[str, Fit], recordings: list[Recording], deadline: float
    ) -> dict[str, Fit]:
        """The candidates share the time until the `deadline`, on the monotonic clock."""
        models = list(self.candidates.values())
        return fit_rivals(
            models, recordings, self.settings, seed=self.seed, warm=fits, deadline=deadline
        )
