"""Leaves out each artefact that the data do not call for."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from odesim.fitting.artefacts.limits import Pins
from odesim.fitting.artefacts.starts import RigStarts
from odesim.fitting.artefacts.trials import CALLED_FOR, PROBE_STEPS, Trials
from odesim.fitting.search.levenberg import Box, Descent
from odesim.fitting.search.problem import FitProblem


def prune(
    problem: FitProblem,
    state: Descent,
    simplifications: Sequence[Pins],
    trials: Trials,
    rig_starts: RigStarts,
) -> tuple[Descent, Pins]:
    """Tries each simplification in turn by closing the box on its values, and keeps it unless that
    costs more than noise explains. Returns the best point then, and the values that were pinned."""
    cell = len(problem.centre)
    box, pinned, names = problem.box, Pins(), problem.rig.observation.free
    noise = trials.noise(problem, state.z)
    for pins in simplifications:
        if not pinned.keys().isdisjoint(pins):
            continue
        places = [cell + names.index(name) for name in pins]
        closed = box[0].clone(), box[1].clone()
        ends = problem.rig.of(replace(problem.rig.observation, **pins))
        closed[0][places] = closed[1][places] = ends[[i - cell for i in places]]
        trial, cost = state, state.cost[0].item()
        if not torch.equal(state.z, state.z.clamp(*closed)):
            harmless, hopeless = (cost + CALLED_FOR * variance for variance in noise.bounds)
            moved, loss = _least_loss(state, closed, noise.bounds[0])
            # The quadratic model is trusted only where it is far from the line.
            if loss > 4 * (hopeless - cost):
                continue
            plainly = state.z.clamp(*closed)
            starts = [moved, plainly, rig_starts.revived(state).clamp(*closed)]
            if pins.get("retention") and len(slowed := rig_starts.slowed(plainly)):
                # The scheme's own recovery must now do what the retention did.
                costs = problem.rough(slowed)[:, -1, -1].nan_to_num(math.inf)
                starts.append(slowed[costs.argmin()][None])
            trial = trials.descend(
                problem,
                problem.whole,
                torch.cat(starts),
                PROBE_STEPS // 2,
                box=closed,
                goal=(harmless, hopeless),
            ).best(1)
            if not trial.cost[0] <= hopeless:
                continue
            if trial.cost[0] > harmless and trials.is_worse(problem, trial.z, state.z, noise):
                continue
        state, box, pinned = trial, closed, pinned | pins
    return state, pinned


def _least_loss(state: Descent, box: Box, variance: float) -> tuple[Tensor, float]:
    """By the quadratic model: the best point whose pinned coordinates are in the box, and what
    it adds to the sum of squares. A ridge keeps the others within about one unit."""
    z, hessian, gradient = state.z[0], state.gram[0, :-1, :-1], state.gram[0, :-1, -1]
    move, inside = z.clamp(*box) - z, (z > box[0]) & (z < box[1])
    ridge = variance * torch.eye(int(inside.sum()), dtype=torch.float64)
    pull = (gradient + hessian @ move)[inside]
    move[inside] = -torch.linalg.solve_ex(hessian[inside][:, inside] + ridge, pull).result
    move = move.nan_to_num(0, 0, 0)
    return (z + move)[None], float(move @ (2 * gradient + hessian @ move))
