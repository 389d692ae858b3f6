"""The `scan` solver: batched Torch on any device, for dynamics that are linear in the states.

Under a held input each step is a matrix, and a trajectory is a parallel prefix product.
"""

import math
from functools import partial

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from odesim.errors import InputError
from odesim.solvers.problem import Problem
from odesim.solvers.scan.algebra import evaluate
from odesim.solvers.scan.propagators import SQUARINGS, propagators_of
from odesim.solvers.system import System

# Work is cut into chunks that hold about this many numbers at once. A GPU needs large ones.
CHUNK_NUMBERS = {"cpu": 1 << 23, "other": 1 << 27}
# Matrices for each level: those that a backward pass keeps, and those alive without one.
_KEPT, _ALIVE = 2 * SQUARINGS, 10


def solve(problem: Problem, system: System, dtype: torch.dtype) -> Tensor:
    rows, inputs = math.prod(problem.batch), system.sizes[1]
    shape = (problem.samples, *([inputs] if inputs > 1 else []))
    u = problem.u.expand(*problem.batch, *shape).reshape(rows, problem.samples, inputs)
    theta = problem.theta
    if problem.start is not None:
        system = system.with_given_start
        theta = torch.cat([part.expand(*problem.batch, -1) for part in (theta, problem.start)], -1)
    if problem.states:
        system = system.observing_states
    theta = theta.expand(*problem.batch, -1).reshape(rows, theta.shape[-1])
    if not rows:
        return u.new_empty(problem.result_shape, dtype=dtype)
    return outputs(system, theta, u, 1, problem.dt, problem.method, dtype).reshape(
        problem.result_shape
    )


def outputs(
    system: System,
    theta: Tensor,
    levels: Tensor,
    hold: int,
    dt: float,
    method: str,
    dtype: torch.dtype,
) -> Tensor:
    """(rows, samples, outputs), for theta (rows, parameters) and levels (rows, levels, inputs)
    that each last `hold` samples. A level costs one matrix exponential, however long it lasts."""
    if method not in ("auto", "exact", "rk4", "euler"):
        raise InputError(f'scan has no method "{method}". Use auto, exact, rk4 or euler.')
    taped = torch.is_grad_enabled() and (theta.requires_grad or levels.requires_grad)
    room = max(1, _budget(theta) // _numbers(system, hold, _KEPT if taped else _ALIVE))
    length = min(levels.shape[1], room)
    rows = max(1, room // length)
    advance = partial(_advance, system, hold, dt, "exact" if method == "auto" else method)
    if taped and (rows < len(theta) or length < levels.shape[1]):
        # The backward pass then repeats one chunk at a time, and keeps no more than that.
        advance = partial(checkpoint, advance, use_reentrant=False, preserve_rng_state=False)
    parts = []
    for p, u in zip(theta.split(rows), levels.split(rows), strict=True):
        x = evaluate(system.initial, p.new_zeros(system.sizes[0]), u[:, 0], p).to(dtype)
        x = torch.nn.functional.pad(x, (0, propagators_of(system).size - x.shape[1]), value=1.0)
        pieces = []
        for stretch in u.split(length, dim=1):
            y, x = advance(p, stretch, x)
            pieces.append(y)
        parts.append(torch.cat(pieces, dim=1))
    return torch.cat(parts)


def rows_at_once(system: System, levels: int, hold: int, like: Tensor) -> int:
    """How many rows of that many levels fit the device of `like`, without a backward pass."""
    return max(1, _budget(like) // (levels * _numbers(system, hold, _ALIVE)))


def _budget(like: Tensor) -> int:
    return CHUNK_NUMBERS["cpu" if like.is_cpu else "other"]


def _numbers(system: System, hold: int, matrices: int) -> int:
    """What one level of one row holds."""
    size = propagators_of(system).size
    return matrices * size**2 + hold * (3 * size + len(system.output.nodes))


def _advance(
    system: System, hold: int, dt: float, method: str, theta: Tensor, u: Tensor, x: Tensor
) -> tuple[Tensor, Tensor]:
    """The outputs over a stretch of levels, and the state after it."""
    propagators = propagators_of(system)
    changes = propagators.changes(u, theta[:, None], dt, method, x.dtype)
    states, end = propagators.run(changes, hold, x)
    states = states[..., : propagators.states]
    if system.occupancies and method == "exact":
        # An empty state can round to just below zero. A negative rate's effect is left to show.
        below = states.detach().clamp(max=0)
        states = states - below * (below > -64 * torch.finfo(x.dtype).eps)
    held, p = u[:, :, None].to(x.dtype), theta[:, None, None].to(x.dtype)
    return evaluate(system.output, states, held, p).flatten(1, 2), end
