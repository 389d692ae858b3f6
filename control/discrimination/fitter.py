"""The simulations and fits of a loop."""

import time
from collections.abc import Mapping
from dataclasses import dataclass

from odesim.fitting.module import fit
from odesim.fitting.result import Fit
from odesim.fitting.settings import FitSettings
from odesim.models.base import Model
from odesim.recording import Array, Recording, Stimulus
from odesim.solvers import respond


@dataclass(eq=False)
class Fitter:
    """`fits` are those of the round before. Until there are any, start values stand in."""

    candidates: Mapping[str, Model]
    settings: FitSettings
    seed: int

    def predict(self, fits: Mapping[str, Fit], stimulus: Stimulus) -> dict[str, Array]:
        if fits:
            return {name: fits[name].predict(stimulus) for name in self.candidates}
        solver, method = self.settings.solver, self.settings.method
        return {
            name: respond(model, stimulus, solver=solver, method=method)
            for name, model in self.candidates.items()
        }

    def refit(
        self, fits: Mapping[str, Fit], recordings: list[Recording], deadline: float
    ) -> dict[str, Fit]:
        """The candidates share the time until the `deadline`, on the monotonic clock."""
        new: dict[str, Fit] = {}
        for name, model in self.candidates.items():
            share = (deadline - time.monotonic()) / (len(self.candidates) - len(new))
            new[name] = fit(
                model,
                recordings,
                self.settings,
                seed=self.seed,
                warm=fits.get(name),
                budget_s=share,
            )
        return new
