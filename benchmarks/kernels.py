"""What each hand-written kernel saves, against the same work without it.

    python benchmarks/kernels.py

Times are of the processor, on one core, after compiling.
"""

import itertools

import peers

peers.use_one_core()

import numpy as np  # noqa: E402
import torch  # noqa: E402

import odesim  # noqa: E402
from odesim.compiler import Pointwise  # noqa: E402
from odesim.control import DesignSettings, design_stimulus  # noqa: E402
from odesim.control.mpc import Controller, MPCSettings  # noqa: E402
from odesim.control.spiking import Light  # noqa: E402
from odesim.control.spiking.course import WORKING, Course  # noqa: E402
from odesim.fitting.forecast import ForecastSettings, train_forecaster  # noqa: E402
from odesim.fitting.identification.experiment import Clamped  # noqa: E402
from odesim.fitting.identification.lanes import euler_run  # noqa: E402
from odesim.solvers.graph import evaluate_arrays  # noqa: E402
from odesim.solvers.system import system_of  # noqa: E402

RANDOM = np.random.default_rng(0)
HH = odesim.load_model("hh").requires_grad_(False)


def exchange():
    models = [odesim.load_model(name) for name in ("opsin3", "opsin4")]
    settings = (DesignSettings(method=m, criterion="separation") for m in ("auto", "gradient"))
    return [lambda s=s: design_stimulus(models, None, s) for s in settings]


def trained():
    current = odesim.Stimulus(RANDOM.uniform(0, 20, 100).repeat(20), 0.1)
    recording = odesim.Recording(current, odesim.simulate(HH, current.input, current.dt))
    return train_forecaster([recording], "rbf", ForecastSettings(dimension=2)), recording


def forecast():
    forecaster, recording = trained()
    voltage, current = map(torch.from_numpy, (recording.output, recording.stimulus.input))
    module = torch.no_grad()(lambda: forecaster(voltage[: forecaster.length], current[:-1]))
    return lambda: forecaster.forecast(recording), module


def mpc():
    forecaster, recording = trained()

    def steps(solver):
        controller = Controller(forecaster, recording.output, 0.1, MPCSettings(solver=solver))
        voltages = itertools.cycle(recording.output)
        return lambda: [controller.step(next(voltages)) for _ in range(5)]

    return steps("compiled"), steps("gradient")


def spike():
    cell = odesim.load_model("hh_1952").with_opsin(odesim.load_model("chr2_4"))
    course = Course(cell, 1, None, 200, cell.threshold)
    end = course.spike_time(Light(np.array([200.0]), np.ones(1)))
    ends, light = np.full((course.lanes, 1), 200.0), torch.ones(course.lanes, 100).double()

    def sampled():
        y = odesim.simulate(cell, light.requires_grad_(), end / 99, tolerance=WORKING)
        y[:, -1].sum().backward()

    return lambda: course.trace(ends, np.ones(1), WORKING), sampled


def pieces():
    loop, drive = Clamped(HH, 50), RANDOM.normal(10 - 45 * 50, 1, 1_000_000)
    whole = torch.no_grad()(lambda: odesim.simulate(loop, drive, 0.005, method="euler"))
    return lambda: euler_run(loop, drive, 0.005), whole


def pointwise():
    dynamics, theta = system_of(HH).dynamics, np.array(list(HH.values().values()))
    compiled, points = Pointwise(dynamics), RANDOM.uniform(0, 1, (200, 5))
    groups = points[:, :4].T, points[:, 4:].T, theta
    return lambda: compiled(points, theta), lambda: evaluate_arrays(dynamics, *groups)


CASES = {
    "A design by exchange | Gradient ascent": exchange,
    "A forecast of 2,000 samples | The Torch module": forecast,
    "5 steps of MPC | Projected gradients in Torch": mpc,
    "Runs to the spike, with costates | `simulate` and its adjoint, given the time": spike,
    "A million Euler steps, in pieces | `simulate`": pieces,
    "A graph at 200 points | NumPy": pointwise,
}

if __name__ == "__main__":
    print("| Kernel | Against | Kernel (ms) | Times faster |\n" + "|---" * 4 + "|")
    for title, case in CASES.items():
        calls = dict(enumerate(case()))
        for call in calls.values():
            call()
        with_it, without = peers.best_times(calls).values()
        print(f"| {title} | {1000 * with_it:.2g} | {without / with_it:.3g} |", flush=True)
