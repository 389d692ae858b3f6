"""The predictor for many cells at once, each with its own stimuli, as tensors on any device."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from odesim.errors import InputError
from odesim.models.base import Model
from odesim.prediction.experiment import Experiment
from odesim.prediction.observation import IDEAL, Observation
from odesim.prediction.predictor import Predictor, Start
from odesim.solvers import scan
from odesim.solvers.system import System, system_of

T = TypeVar("T")


@dataclass(frozen=True)
class Engine:
    """Where, and by which solver, sweeps of one shape are simulated. Their inputs are given as
    levels that each last `hold` samples, which cost one matrix exponential on "scan".

    Trajectories are computed in `dtype`. Parameters and levels stay in float64.
    """

    device: torch.device
    dtype: torch.dtype
    solver: str
    hold: int
    samples: int
    dt: float

    def tensor(self, values: Any) -> Tensor:
        return torch.as_tensor(values, dtype=torch.float64).to(self.device)

    def adopt(self, holder: T) -> T:
        """A copy of an object, with the tensors that it holds moved to the device."""

        def moved(value: Any) -> Any:
            if type(value) is tuple:
                return tuple(map(moved, value))
            return value.to(self.device) if isinstance(value, Tensor) else value

        there = copy.copy(holder)
        vars(there).update({name: moved(value) for name, value in vars(holder).items()})
        return there


class Cells(NamedTuple):
    """Each cell's sweeps, from rest: `levels` (cells, sweeps, levels), and `target` (cells,
    sweeps, samples, outputs). `first` is the place of the first among a cell's recordings."""

    levels: Tensor
    target: Tensor
    first: int = 0

    def newest(self) -> "Cells":
        last = self.first + self.levels.shape[1] - 1
        return Cells(self.levels[:, -1:], self.target[:, -1:], last)


class BatchPredictor(Predictor):
    """A `Predictor` whose inputs are the engine's levels, and whose experiment is that of `cells`.

    The rows of theta are cell by cell, with as many for each. No value is read by the host. The
    observation may hold a delay, an offset and gains: the other artefacts need the compiled kernel.
    """

    def __init__(
        self,
        model: Model,
        engine: Engine,
        method: str,
        observation: Observation = IDEAL,
        free: Sequence[int] = (),
        cells: Cells | None = None,
    ) -> None:
        assert not observation.has_artefacts
        super().__init__(model, Experiment(()), observation, free, engine.solver, method)
        self.engine, self.cells = engine, cells
        self.theta = engine.tensor(self.theta)
        self._directions = engine.tensor(torch.eye(self.theta.shape[1])[self.places])

    def of_sweeps(self, theta: Tensor, levels: Tensor, first: int = 0) -> Tensor:
        """(rows, sweeps, samples, outputs), for levels (rows, sweeps, levels)."""
        dt, sweeps = self.engine.dt, levels.shape[1]
        if self._adjusts:  # each recording has its own gain
            pairs = enumerate(levels.unbind(1), first)
            return torch.stack([self.respond(u, dt, theta, Start(None, n, n)) for n, u in pairs], 1)
        every = theta[:, None].expand(-1, sweeps, -1).flatten(0, 1)
        return self.respond(levels.flatten(0, 1), dt, every).unflatten(0, levels.shape[:2])

    def squares(self, theta: Tensor) -> Tensor:
        assert self.cells
        (levels, target, first), owners = self.cells, self._owners(theta)
        y = self.of_sweeps(theta, levels[owners], first)
        return (y - target[owners]).square().flatten(1).sum(1).double()

    def gram(self, theta: Tensor, slopes: Tensor) -> Tensor:
        """By forward differentiation, in chunks of rows that fit the device."""
        assert self.cells
        levels, target, first = self.cells
        count = (len(self.places) + 1) * levels[0].numel()
        rows = scan.rows_at_once(linear_system(self.model), count, self.engine.hold, theta)

        def chunk(p: Tensor, owners: Tensor) -> Tensor:
            u = levels[owners]

            def along(direction: Tensor) -> tuple[Tensor, ...]:
                moved = (direction.repeat(len(p), 1),)
                return torch.func.jvp(
                    lambda at: self.of_sweeps(at, u, first).flatten(1), (p,), moved
                )

            y, moves = torch.vmap(along, out_dims=(None, 1))(self._directions)  # type: ignore[arg-type]
            v = torch.cat([moves, (y - target[owners].flatten(1))[:, None]], 1).to(theta.dtype)
            return v @ v.mT

        gram = torch.cat(list(map(chunk, theta.split(rows), self._owners(theta).split(rows))))
        scale = torch.nn.functional.pad(slopes, (0, 1), value=1.0)
        return gram * scale[:, :, None] * scale[:, None, :]

    def _owners(self, theta: Tensor) -> Tensor:
        """The cell of each row."""
        assert self.cells
        each = len(theta) // len(self.cells.levels)
        return torch.arange(len(theta), device=theta.device) // each

    def _simulate(
        self, u: Tensor, dt: float, cell: Tensor, state: Tensor | None, states: bool = False
    ) -> Tensor:
        hold, samples = self.engine.hold, self.engine.samples
        if self.solver != "scan":
            held = u[..., None].expand(-1, -1, hold).flatten(1)[:, :samples]
            return super()._simulate(held, dt, cell, state, states)
        how = hold, dt, self.method, self.engine.dtype
        y = scan.outputs(linear_system(self.model), cell, u[..., None], *how)
        return y[:, :samples].squeeze(-1)


def linear_system(model: Model) -> System:
    system = system_of(model)
    if not system or not system.is_linear:
        raise InputError(
            f"{model.name} is not linear in its states, as a batch on scan needs. Use the CPU "
            "with the default solver."
        )
    return system
