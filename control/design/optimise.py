"""Designs the stimulus on which models disagree most."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from odesim.control import ipopt
from odesim.control.design.ascent import ascend
from odesim.control.design.criterion import Criterion, disagreement
from odesim.control.design.exchange import Exchange, can_exchange
from odesim.control.design.information import InformedCriterion
from odesim.control.design.rival import model_of
from odesim.control.design.space import DesignSettings, StimulusSpace
from odesim.errors import InputError, check_number
from odesim.models.base import Model
from odesim.models.units import common_scale, stimulus_for
from odesim.recording import Stimulus
from odesim.solvers import respond
from odesim.solvers.system import system_of

if TYPE_CHECKING:
    from odesim.fitting.result import Fit

_SCALE_ITERATIONS, _SCALE_SWEEPS = 8, 2
_INFORMED_STARTS = 3  # each costs a simulation for every parameter, and gets a third of the steps
_IPOPT_STARTS = 2
_IPOPT_PATIENCE = 4  # Ipopt's iterations for each of `iterations`: it has far fewer starts


@dataclass(frozen=True, eq=False)
class Design:
    """`separation` is the RMS difference that the models predict, in the output's unit. Unless
    `converged`, the stimulus is only the best that was met, and `message` says why."""

    stimulus: Stimulus
    separation: float
    converged: bool
    message: str


def separation(models: "Sequence[Model | Fit]", stimulus: Stimulus) -> float:
    """The RMS difference of two models' outputs. Of more, its geometric mean over the pairs.

    For fits, it is the difference of what they predict for the next recording.
    """
    if len(models) < 2:
        return 0.0
    traces = (respond(m, stimulus) if isinstance(m, Model) else m.predict(stimulus) for m in models)
    return math.sqrt(disagreement([torch.from_numpy(y)[None] for y in traces]).item())


def check_rivals(models: Sequence[Model], fewest: int = 2) -> None:
    if len(models) < fewest:
        raise InputError("There is nothing to tell apart. Give at least two candidates.")
    for model in models:
        if len(model.inputs) != 1 or len(model.outputs) != len(models[0].outputs):
            raise InputError(
                f"{model.name} has {len(model.inputs)} inputs and {len(model.outputs)} outputs. "
                "Give candidates with one input and the same outputs."
            )


@torch.inference_mode(False)
def design_stimulus(
    models: "Sequence[Model | Fit]",
    space: StimulusSpace | None = None,
    settings: DesignSettings | None = None,
    *,
    previous: Sequence[Stimulus] = (),
    noise: float = 0.0,
    seed: int = 0,
    budget_s: float = math.inf,
    solver: str = "auto",
    method: str = "auto",
) -> Design:
    """Maximise the criterion of the settings over the space, with the models' values as they stand.

    Args:
        models: Bare models, or their fits. With fits, the design allows for the rig and starts
            from the state that the cell is in.
        previous: Earlier stimuli, oldest first, which the new one should differ from. The
            criteria "refit" and "precision" take the models to be fitted to their recordings.
        noise: Its deviation in those, for the same two criteria. It matters little.
        budget_s: After this long, finish with the best stimulus so far.
        solver, method: As for `odesim.simulate`.
    """
    deadline = time.monotonic() + budget_s
    space, settings = space or StimulusSpace(), settings or DesignSettings()
    check_rivals(list(map(model_of, models)), fewest=1 if settings.criterion == "precision" else 2)
    asked, first = space.channel, model_of(models[0])
    previous = [stimulus_for(first, stimulus) for stimulus in previous]
    if (scale := common_scale(list(map(model_of, models)), asked)) != 1:
        levels: dict[str, Any] = {
            key: scale * getattr(space, key) for key in ("low", "high", "rest")
        }
        space = replace(space, channel=replace(asked, unit=first.input_unit), **levels)
    check_number("seed", seed, at_least=0, whole=True)
    check_number("noise", noise, at_least=0)
    problem = (models, space, settings, previous, solver, method)
    informed = settings.criterion != "separation"
    criterion = InformedCriterion(*problem, noise) if informed else Criterion(*problem)
    random = np.random.default_rng([seed, len(previous), 7])
    starts = criterion.of_levels(space.telegraph(random, np.arange(settings.starts) % 2))
    exchanges = _exchanges(criterion, starts)
    w, failure = None, ""
    # An exchange knows no rig, so behind one it only gives the starts.
    if len(exchanges) == 1 and not informed and all(rival.is_bare for rival in criterion.rivals):
        w = _by_exchange(criterion, exchanges[0], deadline)
    if w is None:
        starts = _promising(criterion, starts, exchanges, deadline)
        w, failure = _by_gradient(criterion, starts, deadline)
    stimulus = space.stimulus(criterion.levels(w).numpy())
    u = torch.from_numpy(stimulus.input[None])
    reached = math.sqrt(criterion.separation_under(u).item()) if len(models) > 1 else 0.0
    if time.monotonic() > deadline:
        failure = "The time for the design ran out"
    if not math.isfinite(reached):
        failure = "A candidate diverges on every stimulus that was tried"
    message = f"{failure}, so this stimulus is the best found, not an optimum." if failure else ""
    stimulus = replace(stimulus, input=stimulus.input / scale, channel=asked)
    return Design(stimulus, reached, not failure, message)


def _exchanges(criterion: Criterion, starts: Tensor) -> list[Exchange]:
    """One for each pair of models, or none."""
    if criterion.settings.method != "auto" or criterion.solver not in ("auto", "compiled"):
        return []
    traced = [(system_of(rival.model), rival.theta[0].numpy()) for rival in criterion.rivals]
    able = [(s, theta) for s, theta in traced if s and can_exchange(s, criterion.space)]
    pairs = combinations(able if len(able) == len(traced) else [], 2)
    exchanges = [Exchange(pair, criterion.space, starts.numpy()) for pair in pairs]
    return exchanges if all(exchange.sound for exchange in exchanges) else []


def _by_exchange(criterion: Criterion, exchange: Exchange, deadline: float) -> Tensor | None:
    """None if the best stimulus is too weak, since an exchange does not see the energy floor."""
    costs, sweeps = criterion.costs, criterion.settings.iterations
    if costs.any():
        typical = exchange.improve(0 * costs, _SCALE_SWEEPS, deadline).max()
        costs = costs * (typical if typical > 0 else 1.0)
    for fine in (False, True):
        exchange.improve(costs, sweeps, deadline, fine)
    w = torch.from_numpy(exchange.w[0])
    return w if criterion.energy(w) >= criterion.space.energy_floor else None


def _promising(
    criterion: Criterion, starts: Tensor, exchanges: Sequence[Exchange], deadline: float
) -> Tensor:
    """Half of the starts climb the cheap separation. For a costly gain, only the best few stay."""
    starts, informed = criterion.project(starts), isinstance(criterion, InformedCriterion)
    half = starts[: -(-len(starts) // 2)]
    if exchanges:
        for exchange in exchanges:
            exchange.improve(0 * criterion.costs, _SCALE_SWEEPS, deadline)
        in_turn = np.stack([exchange.w for exchange in exchanges], axis=1).reshape(
            -1, half.shape[1]
        )
        distinct = np.stack(list({w.tobytes(): w for w in in_turn}.values())[: len(half)])
        half[: len(distinct)] = criterion.project(torch.from_numpy(distinct))
    elif informed and len(criterion.rivals) > 1:
        climb = (criterion.separation, criterion.project, half, _SCALE_ITERATIONS, deadline)
        half[:] = ascend(*climb)[0]
    if not informed:
        return starts
    gains = torch.cat([criterion.gain(some) for some in starts.split(_INFORMED_STARTS)])
    return starts[gains.nan_to_num(-math.inf).argsort(descending=True)[:_INFORMED_STARTS]]


def _by_gradient(criterion: Criterion, starts: Tensor, deadline: float) -> tuple[Tensor, str]:
    near, typical = ascend(criterion.gain, criterion.project, starts, _SCALE_ITERATIONS, deadline)
    criterion.scale = typical.max().item() if typical.max() > 0 else 1.0
    if criterion.settings.method == "ipopt":
        return _by_ipopt(criterion, near, deadline)
    iterations = criterion.settings.iterations
    if isinstance(criterion, InformedCriterion):
        starts, iterations = near, -(-iterations // 3)
    points, values = ascend(criterion, criterion.project, starts, iterations, deadline)
    return points[values.argmax()], ""


def _by_ipopt(criterion: Criterion, starts: Tensor, deadline: float) -> tuple[Tensor, str]:
    def ranked(points: Tensor) -> Tensor:
        return criterion(points).nan_to_num(-math.inf, -math.inf).argsort(descending=True)

    # A step of an informed criterion costs ten times as much, and its last percent is slow to win.
    count, stall = (1, 3e-4) if isinstance(criterion, InformedCriterion) else (_IPOPT_STARTS, 1e-5)
    starts = starts[ranked(starts)[:count]]
    solutions = [
        ipopt.maximise(
            lambda w: criterion(w[None])[0],
            start,
            (criterion.low, criterion.high),
            lambda w: criterion.energy(w) - criterion.space.energy_floor,
            _IPOPT_PATIENCE * criterion.settings.iterations,
            deadline,
            stall,
        )
        for start in starts
    ]
    points = torch.stack([solution.point for solution in solutions])
    # An interior-point method ends just inside the box. The ends are truer, and quicker to solve.
    for end in (criterion.low, criterion.high):
        points[(points - end).abs() < 1e-5] = end
    points = criterion.project(points.nan_to_num(0))
    best = int(ranked(points)[0])
    solution = solutions[best]
    return points[best], "" if solution.converged else f'Ipopt stopped with "{solution.message}"'
