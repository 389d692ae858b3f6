"""`simulate`, and the solvers behind it."""

from typing import Any

import torch
from torch import Tensor

from odesim.errors import check_choice, check_number
from odesim.models.base import Model
from odesim.recording import Array, Stimulus
from odesim.solvers import compiled, reference
from odesim.solvers.problem import Problem, arrange
from odesim.solvers.system import system_of

SOLVERS = ("auto", "compiled", "torchdiffeq")
METHODS = ("auto", "exact", "rosenbrock", "rk4", "euler")
TOLERANCE = 1e-8


def simulate(
    model: Model,
    u: Any,
    dt: float,
    *,
    solver: str = "auto",
    method: str = "auto",
    tolerance: float = TOLERANCE,
    parameters: Any = None,
    start: Any = None,
    states: bool = False,
) -> Tensor:
    """The model's output under a held input, in float64. Gradients reach every tensor given.

    `u[n]` is held from n·dt to (n+1)·dt, in ms, and `y[n]` is the output at n·dt. Both have the
    shape (..., samples), with a last axis added if the model has several inputs or outputs.

    Args:
        solver: "compiled" or "torchdiffeq". "auto" is the fastest for the input's device.
        method: "auto" is stable at any stiffness: "exact" for dynamics linear in the states, and
            else the adaptive "rosenbrock". "rk4" and "euler" take one step a sample.
        tolerance: The relative error that adaptive steps keep to.
        parameters: (..., parameters) to use in place of the model's own, ordered as its `values()`.
        start: (..., states) to use in place of its initial state.
        states: Return the states, as (..., samples, states), in place of the output.
    """
    check_choice("solver", solver, SOLVERS)
    check_choice("method", method, METHODS)
    check_number("The sample step dt", dt, above=0)
    check_number("tolerance", tolerance, above=0)
    arranged = arrange(model, u, parameters, start)
    problem = Problem(model, *arranged, float(dt), method, float(tolerance), states)
    if solver == "auto":
        solver = "compiled" if problem.u.is_cpu else "torchdiffeq"
    if solver == "compiled" and (system := system_of(model)):
        return compiled.solve(problem, system)
    return reference.solve(problem)


def respond(
    model: Model,
    stimulus: Stimulus,
    *,
    solver: str = "auto",
    method: str = "auto",
    states: bool = False,
) -> Array:
    """`simulate` for one stimulus, as a plain array."""
    with torch.no_grad():
        y = simulate(
            model, stimulus.input, stimulus.dt, solver=solver, method=method, states=states
        )
    return y.cpu().numpy()
