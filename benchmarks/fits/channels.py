"""The four trace problems of ionBench (Owen and Mirams 2025), as odesim models and recordings."""

import contextlib
import io
from pathlib import Path

import numpy as np
import torch
from torch import exp, nn

from odesim import Model, Recording, Stimulus, linoid, load_model

HERE = Path(__file__).parent
NAMES = ("staircase.hh", "staircase.mm", "loewe.ikr", "loewe.ikur")


class Gates(Model):
    """Gates that each relax to a steady value, with parameters p1, p2, ... in ionBench's order."""

    inputs = ("V",)

    def __init__(self, count):
        super().__init__()
        for n in range(count):
            self.register_parameter(f"p{n + 1}", nn.Parameter(torch.ones((), dtype=torch.float64)))

    def initial_state(self, v):
        return self.steady(v)

    def dynamics(self, x, v):
        return (self.steady(v) - x) * self.speed(v).abs()

    def drive(self, v, inside_mm):
        """From the Nernst potential at 295 K, with 5 mM of potassium outside."""
        return v - 8314.472 * 295 / 9.6485e4 * torch.log(5 / inside_mm)


class IKr(Gates):
    """Courtemanche et al. 1998, as Loewe et al. 2016 parameterise it."""

    states = ("xr",)

    def steady(self, v):
        return torch.sigmoid((v + self.p7) / self.p8)[None]

    def speed(self, v):
        opening = self.p1 * self.p3 * linoid((v + self.p2) / self.p3)
        closing = 7.3898e-5 * self.p5 * linoid((self.p4 - v) / self.p5)
        return (self.p6 * (opening + closing))[None]

    def output(self, x, v):
        return self.p11 * x[0] * torch.sigmoid(-(v + self.p9) / self.p10) * self.drive(v, self.p12)


class IKur(Gates):
    """From the same two papers."""

    states = ("ua", "ui")

    def steady(self, v):
        return torch.sigmoid(torch.stack([(v + self.p9) / self.p10, (self.p18 - v) / self.p19]))

    def speed(self, v):
        a = self.p1 / (exp(-(v + self.p2) / self.p3) + exp((self.p4 - v) / self.p5))
        a = a + 0.65 / (self.p6 + exp((v + self.p7) / self.p8))
        i = self.p12 / (self.p13 + exp((self.p14 - v) / self.p15)) + exp((v - self.p16) / self.p17)
        return torch.stack([self.p11 * a, self.p20 * i])

    def output(self, x, v):
        conductance = self.p21 + self.p22 * torch.sigmoid((v - self.p23) / self.p24)
        return conductance * x[0] ** 3 * x[1] * self.drive(v, self.p25)


def load(name):
    """ionBench's own problem with its bounds on, and odesim's model and recording of it."""
    from ionbench.problems import loewe2016, staircase
    from ionbench.utils import autodiff

    # ionBench 1.0 assigns columns of one element to scalars, which NumPy 2.4 refuses.
    solve = autodiff.linalg_solve
    autodiff.linalg_solve = lambda a, b: solve(a, b).reshape(-1)
    kind, model = {
        "staircase.hh": (staircase.HH, load_model(HERE / "beattie.yaml")),
        "staircase.mm": (staircase.MM, load_model(HERE / "fink.yaml")),
        "loewe.ikr": (loewe2016.IKr, IKr(12)),
        "loewe.ikur": (loewe2016.IKur, IKur(25)),
    }[name]
    with contextlib.redirect_stdout(io.StringIO()):
        problem = kind(sensitivities=True)
    problem.plotter = False
    problem.add_parameter_bounds()
    problem.add_rate_bounds()
    model.bounds = {
        key: (float(low), float(high))
        for key, low, high in zip(model.values(), problem.lb, problem.ub, strict=False)
    }
    time = np.arange(0, problem.T_MAX, problem.TIMESTEP)
    voltage = np.array(problem.protocol().value_at_times(time))
    if name.startswith("staircase"):  # its two ramps are in the model, not in the protocol
        for begin, end, at_zero, slope in ((300, 700, -150, 0.1), (14410, 14510, 5694, -0.4)):
            voltage = np.where((time >= begin) & (time < end), at_zero + slope * time, voltage)
    return problem, model, Recording(Stimulus(voltage, problem.TIMESTEP), problem.DATA)
