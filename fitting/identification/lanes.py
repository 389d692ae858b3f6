"""One long run of a model that forgets its past, as several short ones side by side."""

import numpy as np
import torch

from odesim.compiler import Arguments, Code, Floats, emit, kernel
from odesim.models.base import Model
from odesim.models.layout import Layout
from odesim.recording import Array
from odesim.solvers import simulate
from odesim.solvers.steps import step_of
from odesim.solvers.system import System, system_of

_PIECES, _FEWEST_SAMPLES = 8, 400_000


def euler_run(model: Model, u: Array, dt: float) -> Array:
    """The outputs under forward Euler, as `simulate` gives them, but as (outputs, samples).

    Eight pieces take the time of about two, in SIMD lanes. Each begins early, and must have met
    the piece before it by that one's end. If one has not, the run is repeated whole.
    """
    if len(u) >= _FEWEST_SAMPLES and (system := system_of(model)):
        stride = (len(u) - len(u) // (5 * _PIECES)) // _PIECES
        y, seams = np.empty((len(model.outputs), len(u))), np.empty((2, len(model.states), _PIECES))
        u, theta = np.ascontiguousarray(u, np.float64), Layout(model).vector().numpy(force=True)
        _in_pieces(system, _PIECES)(u=u, theta=theta, y=y, seams=seams, stride=stride, dt=dt)
        if np.allclose(seams[0, :, 1:], seams[1, :, :-1], rtol=1e-9, atol=1e-10):
            return y
    with torch.no_grad():
        return (
            simulate(model, torch.from_numpy(u), dt, method="euler").numpy().reshape(len(u), -1).T
        )


def _arguments(system: System, lanes: int) -> Arguments:
    states, _, parameters, outputs = system.sizes
    return {
        "u": Floats("samples"),
        "theta": Floats(parameters),
        "y": Floats(outputs, "samples", written=True),
        "seams": Floats(2, states, lanes, written=True),
        "stride": int,
        "dt": float,
    }


@kernel(_arguments)
def _in_pieces(code: Code, system: System) -> None:
    """Where two pieces overlap, the earlier one writes last, so no start-up is left in `y`."""
    args, (n, _, count, _) = code.args, system.sizes
    theta = [code.spread(value) for value in args["theta"].read(count)]
    starts = [args["stride"] * lane for lane in range(code.width)]
    step, seams = step_of(system.dynamics, "euler").state, args["seams"].as_lanes()
    first = code.pack([args["u"][start] for start in starts])
    now = code.variables(emit(code, system.initial, [code.constant(0)] * n, [first], theta))
    for k in code.range(args["samples"] - starts[-1]):
        x, u = now.read(n), code.pack([args["u"][start + k] for start in starts])
        with code.when(k.compare("==", args["samples"] - args["stride"] * code.width)):
            seams.write(x)
        for row, value in enumerate(emit(code, system.output, x, [u], theta)):
            for start, number in zip(starts, code.unpack(value), strict=True):
                args["y"][args["samples"] * row + start + k] = number
        now.write(emit(code, step, x, [u], theta, [code.spread(args["dt"])]))
    (seams + n).write(now.read(n))
