"""The controller's whole step as one kernel: observe, adapt, plan and commit."""

import itertools
import math
from dataclasses import dataclass

from odesim.compiler import Arguments, Code, Floats, kernel, smaller
from odesim.control.mpc.planning import Planner
from odesim.fitting.forecast import recursive
from odesim.fitting.forecast.compiled import Network, Shape

_SCALARS = "q s r limit safe low high forgetting sound failures cost current"


@dataclass(frozen=True)
class Step:
    """What a step's kernel is made for."""

    shape: Shape
    horizon: int
    delay: int
    adaptive: bool

    @property
    def layout(self) -> dict[str, slice]:
        """The parts of a controller's state. `sound` counts the good readings in a row."""
        features = self.shape.vectors * self.shape.width * self.adaptive
        span = self.shape.length + self.delay + self.horizon
        sizes = {
            **{"covariance": features**2, "prior": features**2, "features": features},
            **{"voltages": span, "currents": span - 1, "goal": self.horizon},
            **dict.fromkeys(_SCALARS.split(), 1),
        }
        edges = itertools.pairwise(itertools.accumulate(sizes.values(), initial=0))
        return {name: slice(*edge) for name, edge in zip(sizes, edges, strict=True)}

    @property
    def size(self) -> int:
        """Of the state."""
        return max(part.stop for part in self.layout.values())


def _arguments(step: Step, lanes: int) -> Arguments:
    return {
        "state": Floats(step.size, written=True),
        "numbers": Floats(step.shape.numbers, written=True),
        "target": Floats("samples"),
        "iterations": int,
        "sample": int,
        "voltage": float,
    }


@kernel(_arguments)
def take_step(code: Code, step: Step) -> None:
    """Takes in the voltage of one sample, and leaves the current for the next in the state."""
    args, length, horizon = code.args, step.shape.length, step.horizon
    state = {name: args["state"] + part.start for name, part in step.layout.items()}
    voltages, currents, sound = state["voltages"], state["currents"], state["sound"]
    network, reading = Network(code, step.shape, args["numbers"]), args["voltage"]

    good = (reading >= state["low"][0]) & (reading <= state["high"][0])
    with code.when(good & (sound[0] < 1)):  # with no past to go by, the cell is taken as still
        voltages.write([reading] * length)
    sound[0] = good.select(sound[0] + 1, 0)
    if step.adaptive:
        with code.when(sound[0] > length):
            window = [signal.read(length)[::-1] for signal in (voltages, currents)]
            memory = state["features"], state["covariance"], state["prior"]
            change, forgetting = reading - window[0][0], state["forgetting"][0]
            recursive.adapt(network, window, change, *memory, forgetting)
    voltages.write([*(voltages + 1).read(length - 1), reading])
    # The warm start: the last plan, one sample on, with its final current held.
    for k in code.range(length + step.delay + horizon - 2):
        currents[k] = currents[k + 1]

    for k in code.range(horizon):
        state["goal"][k] = args["target"][
            smaller(args["sample"] + k + step.delay + 1, args["samples"] - 1)
        ]
    planner = Planner(network, horizon, step.delay, state, state["goal"])
    state["cost"][0] = math.inf
    with code.when(good):
        state["cost"][0] = planner.improve(args["iterations"])
    with code.when(~(state["cost"][0] < math.inf)):
        state["failures"][0] += 1
        for k in code.range(horizon):
            planner.plan[k] = state["safe"][0]
    state["current"][0] = planner.plan[0]
