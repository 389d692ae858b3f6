"""Many closed loops against virtual cells, advanced round by round as one batch of tensors.

Simulation, fit and design run on the device for all loops at once. Between them, once a round, the
host draws random numbers and gives each loop its results, which it judges by its own rule.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from odesim.control.discrimination.batch.design import BatchCriterion
from odesim.control.discrimination.batch.member import Member, Received
from odesim.control.discrimination.loop import Discrimination, undesigned_stimulus
from odesim.errors import InputError
from odesim.fitting.artefacts.limits import RigLimits
from odesim.fitting.batch import BatchProblem, normal_draws
from odesim.fitting.coordinates import Coordinates
from odesim.fitting.outcome import STATUSES
from odesim.models.base import Model
from odesim.models.layout import Layout
from odesim.prediction.batch import BatchPredictor, Cells, Engine
from odesim.prediction.observation import IDEAL, SCALARS, Observation
from odesim.recording import Array, Recording, Stimulus

# The rows of a design that stay in a processor's cache. A GPU takes all at once.
_CPU_DESIGN_ROWS = 64


class Batch:
    """The loops are new and blind, and differ only in their candidates and seeds. A name means one
    model throughout. Its cells are ideal, so its fits look for no artefact.

    Args:
        references: The model of each loop's cell, which steps by `reference_method`.
        solver: "scan", or on the CPU "compiled", which has no batched Levenberg-Marquardt.
    """

    def __init__(
        self,
        loops: Sequence[Discrimination],
        references: Sequence[Model],
        reference_method: str,
        solver: str,
        device: torch.device,
        dtype: torch.dtype,
    ) -> None:
        self.loops, self._members = loops, [Member(loop) for loop in loops]
        self.references, self.reference_method = references, reference_method
        self.space, self.fitting, self.design = loops[0].space, loops[0].fitting, loops[0].design
        space = self.space
        how = self.design
        ascends = how.method == "gradient" or (how.method, solver) == ("auto", "scan")
        self._together = ascends and (how.criterion, how.sharpen) == ("separation", 0)
        if not self._together and device.type != "cpu":
            raise InputError(
                "Off the CPU, the design is Eq. 7 by gradient ascent. Use design.method=gradient "
                "design.criterion=separation design.sharpen=0."
            )
        hold = math.gcd(space.lead, space.hold)
        self.engine = Engine(device, dtype, solver, hold, space.samples, space.dt_ms)
        self.models = {name: model for loop in loops for name, model in loop.candidates.items()}
        # The next recording has the gain of the last, so one stands for them all.
        asked = {"delay_ms": "delay", "offset": "offset", "gain 0": "gain"}
        rig = Observation(free=tuple(n for n, key in asked.items() if getattr(self.fitting, key)))
        self._next_of = {
            name: BatchPredictor(model, self.engine, self.fitting.method, rig)
            for name, model in self.models.items()
        }
        # What stays on the device. Each has a row for every loop, used or not.
        self._next = self._levels_of(map(undesigned_stimulus, loops))
        self._levels = self._next[:, None, :][:, :0]
        outputs = len(references[0].outputs)
        self._output = self._next.new_zeros(len(loops), 0, space.samples, outputs, dtype=dtype)
        self._theta = {
            name: self._vectors(loop.candidates.get(name, model) for loop in loops)
            for name, model in self.models.items()
        }
        self._minima: dict[str, Tensor] = {}

    @property
    def running(self) -> list[int]:
        return [index for index, loop in enumerate(self.loops) if not loop.finished]

    def advance(self, record: Callable[[int, Stimulus, Array], Recording]) -> None:
        """One round of every loop that has not finished. `record` makes the recording of a loop,
        by its index, from the stimulus and its cell's noiseless response."""
        recordings = self._record(record)
        for name in self.models:
            if members := [i for i in recordings if name in self.loops[i].candidates]:
                self._fit(name, members, recordings)
        for index, recording in recordings.items():
            self.loops[index].tell_through(self._members[index], recording, False, math.inf)
        for members in _grouped(self.running, lambda i: tuple(self.loops[i].candidates)):
            self._design(members)

    def _record(self, record: Callable[[int, Stimulus, Array], Recording]) -> dict[int, Recording]:
        recordings = {}
        output = self._output.new_zeros(len(self.loops), *self._output.shape[2:])
        for members in _grouped(self.running, lambda i: id(self.references[i])):
            model, levels = self.references[members[0]], self._next[members]
            theta = self._vectors([model]).expand(len(members), -1)
            cell = BatchPredictor(model, self.engine, self.reference_method)
            clean = _host(cell.respond(levels, self.engine.dt, theta))
            for index, u, y in zip(members, levels.cpu().numpy(), clean, strict=True):
                held = np.repeat(u, self.engine.hold)[: self.space.samples]
                stimulus = Stimulus(held, self.space.dt_ms, channel=self.space.channel)
                recordings[index] = record(index, stimulus, y)
            recorded = self.engine.tensor(np.stack([recordings[i].output for i in members]))
            output[members] = recorded.reshape(len(members), *output.shape[1:]).to(output)
        self._levels = torch.cat([self._levels, self._next[:, None]], dim=1)
        self._output = torch.cat([self._output, output[:, None]], dim=1)
        return recordings

    def _fit(self, name: str, members: list[int], newest: dict[int, Recording]) -> None:
        model, theta = self.models[name], self._theta[name]
        before = self._next_of[name].respond(self._next[members], self.engine.dt, theta[members])
        told = [[*(one.recording for one in self.loops[i].rounds), newest[i]] for i in members]
        rig, free = RigLimits(model, told[0], self.fitting).plain, len(Coordinates(model).free)
        seeds = [[self.loops[i].seed, len(told[0])] for i in members]
        cells = Cells(self._levels[members], self._output[members])
        warm = self._minima[name][members] if name in self._minima else None
        how = rig, (self.space.low, self.space.high), normal_draws(seeds, free, self.engine), warm
        problem = BatchProblem(model, self.fitting, self.engine, cells, *how)
        z, status, agreeing, starts = problem.fitted()
        self._minima[name] = z.new_zeros(len(self.loops), z.shape[1], free)
        self._minima[name][members] = z[..., :free]
        best, size = problem.whole.linearised(z[:, 0])[0], len(problem.coordinates.own)
        theta[members] = torch.cat([best[:, : size + len(SCALARS)], best[:, -1:]], 1)
        after = BatchPredictor(model, self.engine, self.fitting.method, rig.observation)
        traces = _host(before), _host(after.of_sweeps(best, cells.levels))
        values = problem.coordinates.values(z[..., :free]).cpu(), best[:, size:].tolist()
        found = zip(members, *traces, *values, status.tolist(), agreeing.tolist(), strict=True)
        for index, predicted, fitted, minima, rig_values, code, count in found:
            named = dict(zip(problem.coordinates.names, minima[0].tolist(), strict=True))
            seen = rig.observation.with_vector(rig_values)
            outcome = STATUSES[code], starts, count
            received = Received(predicted.copy(), fitted, named, minima, seen, *outcome)
            self._members[index].received[name] = received

    def _design(self, members: list[int]) -> None:
        if not self._together:
            self._next[members] = self._levels_of(self.loops[i].ask() for i in members)
            return
        names, count = list(self.loops[members[0]].candidates), self.design.starts
        criterion = BatchCriterion([self._next_of[n] for n in names], self.space, self.design)
        compiled = self.engine.solver != "scan"
        size = max(1, _CPU_DESIGN_ROWS // count) if compiled else len(members)
        for first in range(0, len(members), size):
            part = members[first : first + size]
            starts = criterion.of_levels(np.stack([self._starts(index) for index in part]))
            thetas = [self._theta[name][part] for name in names]
            self._next[part] = criterion.best(
                thetas, self._levels[part], self.engine.tensor(starts)
            )

    def _starts(self, index: int) -> Array:
        loop = self.loops[index]
        random = np.random.default_rng([loop.seed, len(loop.rounds), 7])
        count = self.design.starts
        return self.space.telegraph(random, np.arange(count) % 2)

    def _levels_of(self, stimuli: Iterable[Stimulus]) -> Tensor:
        return self.engine.tensor(np.stack([one.input[:: self.engine.hold] for one in stimuli]))

    def _vectors(self, models: Iterable[Model]) -> Tensor:
        """A predictor's theta for each, behind an ideal rig."""
        rows = [torch.cat([Layout(model).vector().detach(), IDEAL.vector()]) for model in models]
        return self.engine.tensor(torch.stack(rows))


def _host(outputs: Tensor) -> Any:
    """As recordings hold them: in float64, with no last axis for a single output."""
    return outputs.squeeze(-1).cpu().double().numpy()


def _grouped(indices: Iterable[int], key: Callable[[int], Hashable]) -> Iterable[list[int]]:
    groups = defaultdict(list)
    for index in indices:
        groups[key(index)].append(index)
    return groups.values()
