"""The simulated neurons that controllers are tried on. A controller sees only their voltage."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import torch

from odesim.control.mpc.settings import Drift
from odesim.errors import SolverError, check_choice
from odesim.fitting.forecast.experiment import DT, TOLERANCE
from odesim.models.base import Model
from odesim.recording import Array
from odesim.solvers import simulate

#: From the sample's number and each trial's voltage to each trial's current.
Feedback = Callable[[int, Array], Array | list[float]]


@dataclass(frozen=True, eq=False)
class Plant:
    """Trials of one neuron, with `noise` (trials, samples) added to whatever is injected.

    With a `delay` of 1, a current reaches the cell one sample after it is asked for.
    """

    model: Model
    noise: Array
    delay: int = 0
    drift: Drift = field(default_factory=Drift)

    def __post_init__(self) -> None:
        check_choice("drift.parameter", self.drift.parameter, self.model.values())

    def repeated(self, times: int) -> Self:
        return replace(self, noise=np.tile(self.noise, (times, 1)))

    def run(self, feedback: Feedback) -> tuple[Array, Array]:
        """The voltage and the injected current, each (trials, samples)."""
        trials, samples = self.noise.shape
        values = self.model.values()
        parameters = torch.tensor(list(values.values()), dtype=torch.float64)
        drifting = list(values).index(self.drift.parameter)
        course = values[self.drift.parameter] * np.linspace(1, 1 + self.drift.by, samples)
        voltage, current = np.empty((samples, trials)), np.zeros((samples + self.delay, trials))
        held = torch.zeros(trials, 2, dtype=torch.float64)
        inputs, numbers, seen = held.numpy(), parameters.numpy(), self.model.states.index("V")
        with torch.no_grad():
            state = simulate(self.model, held, DT, states=True)[:, 0]
            for n, noise in enumerate(self.noise.T):
                voltage[n] = state.numpy()[:, seen]
                current[n + self.delay] = feedback(n, voltage[n])
                inputs[:, 0], numbers[drifting] = current[n] + noise, course[n]
                state = simulate(
                    self.model,
                    held,
                    DT,
                    tolerance=TOLERANCE,
                    parameters=parameters,
                    start=state,
                    states=True,
                )[:, 1]
        if not np.isfinite(voltage).all():
            raise SolverError(f"{self.model.name} cannot be solved under control. Lower the limit.")
        return voltage.T, current[:samples].T

    def play(self, current: Array) -> tuple[Array, Array]:
        """In open loop, where a known delay costs nothing, since the current can be sent early."""
        if self.drift.by:
            return replace(self, delay=0).run(lambda n, _: current[:, n])
        with torch.no_grad():
            voltage = simulate(self.model, current + self.noise, DT, tolerance=TOLERANCE)
        return voltage.numpy(), current
