"""The controller: from the newest voltage to the next current."""

import math

import numpy as np
import torch
from numpy.typing import ArrayLike

from odesim.compiler import aligned_zeros
from odesim.control.mpc.kernel import Step, take_step
from odesim.control.mpc.settings import MPCSettings
from odesim.control.mpc.solvers import SOLVERS, StepProblem
from odesim.errors import InputError
from odesim.fitting.forecast.base import Forecaster
from odesim.fitting.forecast.compiled import pack, places, shape_of
from odesim.fitting.forecast.windows import check_step
from odesim.recording import Array

_ITERATIONS = 12


class Controller:
    """Steers one cell along `target`, in mV, which has a sample every `dt` ms.

    Call `step` once a sample, from the target's first. Past its end, the last value is held. With
    `adaptive`, a private copy of the forecaster's readout learns from every sample.
    """

    def __init__(
        self,
        forecaster: Forecaster,
        target: ArrayLike,
        dt: float,
        settings: MPCSettings | None = None,
        *,
        adaptive: bool = False,
    ) -> None:
        self._settings = settings = settings or MPCSettings()
        check_step("The target", dt, forecaster.dt)
        self._target = np.array(target, dtype=np.float64)
        if self._target.ndim != 1 or not self._target.size or not np.isfinite(self._target).all():
            raise InputError(
                "The target is not one row of numbers. Give a voltage for each sample."
            )
        if not forecaster.gain > 0:
            raise InputError(
                "In this forecaster, current does not raise the voltage, so it cannot steer a "
                "cell. Train on a current with a broadband part."
            )
        shape = shape_of(forecaster)
        step = Step(shape, settings.horizon, settings.delay, adaptive)
        self._original, self._places = forecaster, places(forecaster, shape)
        self._numbers, state = aligned_zeros(shape.numbers), aligned_zeros(step.size)
        self._numbers[:] = pack(forecaster, shape)
        self._state = {name: state[part] for name, part in step.layout.items()}
        low, high = forecaster.plausible
        values = {name: getattr(settings, name) for name in ("q", "s", "r", "limit")}
        values |= {"safe": settings.safe_current, "low": low, "high": high}
        for name, value in (values | {"forgetting": 1 / settings.memory}).items():
            self._state[name][:] = value
        if adaptive:
            prior = self._state["prior"].reshape(len(self._state["features"]), -1)
            covariance = forecaster.arrays()["covariance"] / settings.memory
            prior[np.ix_(self._places, self._places)] = (covariance + covariance.T) / 2
            self._state["covariance"][:] = self._state["prior"]

        self._solver = SOLVERS.get(settings.solver)
        self._twin = self.forecaster.requires_grad_(False) if self._solver else forecaster
        self._plan = self._state["currents"][-settings.horizon :]
        self._current, self._sample = self._state["current"].data, 0
        self._run = take_step(step).bind(
            state=state,
            numbers=self._numbers,
            target=self._target,
            iterations=0 if self._solver else settings.iterations or _ITERATIONS,
        )

    def step(self, voltage: float) -> float:
        """The current to hold over the coming sample or, with a delay, over the one after it.

        If the voltage is not plausible or the solve fails, it is the safe current.
        """
        self._run(self._sample, float(voltage))
        self._sample += 1
        if self._solver and self.cost < math.inf:
            self._solve_in_torch()
        return self._current[0]

    @property
    def failures(self) -> int:
        """How many steps gave the safe current."""
        return int(self._state["failures"][0])

    @property
    def cost(self) -> float:
        """Of the last step's plan. It is infinite if that step failed."""
        return float(self._state["cost"][0])

    @property
    def plan(self) -> Array:
        """The currents that the last step chose for its horizon."""
        return self._plan.copy()

    @property
    def forecaster(self) -> Forecaster:
        """A copy of the forecaster, as adapted so far."""
        known = self._original
        arrays = known.arrays() | {"readout": self._numbers[self._places]}
        return type(known)(known.dt, known.unit, known.span, **arrays)

    def __reduce__(self) -> str:
        raise TypeError(
            "A Controller cannot be copied, as its kernel holds addresses. Make another."
        )

    def _solve_in_torch(self) -> None:
        """The kernel has taken in the voltage, and left the warm start as the plan."""
        assert self._solver
        state, settings = self._state, self._settings
        self._twin.assign(readout=self._numbers[self._places])
        settled = state["voltages"][: self._twin.length], state["currents"][: -settings.horizon]
        problem = StepProblem(self._twin, settings, *map(torch.tensor, (*settled, state["goal"])))
        plan = self._solver(problem, torch.tensor(self._plan))
        if plan is None:
            self._plan[:], state["cost"][:] = settings.safe_current, math.inf
            state["failures"] += 1
        else:
            self._plan[:], state["cost"][:] = plan.numpy(), problem.cost(plan).item()
        state["current"][:] = self._plan[0]
