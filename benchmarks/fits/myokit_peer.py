"""ionBench's best approach: trust-region reflective on Myokit's sensitivities, with log transforms
and bounds on parameters and rates.

It calls Myokit directly, since ionBench's own wrapper spends much of its time in Python loops.
"""

import myokit
import numpy as np
from myokit.lib import hh, markov

RATE_BOUNDS = (1.67e-5, 1e3)  # per ms, for a rate's largest value from -120 to 60 mV
_HOLDING_MV = -80


class MyokitPeer:
    """Residuals and their Jacobian.

    Args:
        analytic: Myokit's HHModel or LinearModel of the current, which gives the steady state.
        rates: Functions of (parameters, voltage).
        stepped: True if the protocol has only steps, so that gates can be solved exactly.
    """

    ftol = 1e-8  # SciPy's default, as in ionBench

    def __init__(
        self, model, protocol, analytic, rates, limits, logarithmic, recording, tolerance, stepped
    ):
        self.analytic, self.rates, self.logarithmic = analytic, rates, np.array(logarithmic)
        self.names, self.current = analytic.parameters(), analytic.current()
        with np.errstate(invalid="ignore", divide="ignore"):
            self.bounds = np.where(self.logarithmic, np.log(limits), limits)
        self.times = recording.stimulus.time[recording.counted]
        self.data, self.duration = recording.output[recording.counted], recording.stimulus.duration
        self.plain = myokit.Simulation(model, protocol)
        self.sensitive = myokit.Simulation(model, protocol, ([self.current], self.names))
        for simulation in (self.plain, self.sensitive):
            simulation.set_tolerance(tolerance, tolerance)
        if stepped:
            self.plain = hh.AnalyticalSimulation(analytic, protocol)
        self.order = [analytic.states().index(state.qname()) for state in model.states()]

    def values(self, z):
        return np.where(self.logarithmic, np.exp(z), z)

    def steady(self, p):
        state = np.array(self.analytic.steady_state(_HOLDING_MV, p))[self.order]
        return state.clip(0, 1)

    def excess(self, z):
        """How far the rates are out of bounds, on a log scale."""
        p = self.values(z)
        largest = np.log([max(rate(p, -120), rate(p, 60), 1e-300) for rate in self.rates])
        return np.abs(largest - largest.clip(*np.log(RATE_BOUNDS))).sum()

    def run(self, simulation, p):
        simulation.reset()
        for name, value in zip(self.names, p, strict=True):
            simulation.set_constant(name, value)
        simulation.set_state(self.steady(p))
        if simulation is self.sensitive:
            moves = np.diag(1e-6 * np.abs(p))
            slopes = [(self.steady(p + h) - self.steady(p - h)) / (2 * h.sum()) for h in moves]
            simulation._s_state = [list(row) for row in slopes]  # Myokit has no setter for it
        if isinstance(simulation, myokit.Simulation):
            return simulation.run(self.duration + 1, log=[self.current], log_times=self.times)
        return simulation.run(self.duration + 1, log_times=self.times)

    def residual(self, z):
        with np.errstate(all="ignore"):
            if not (excess := self.excess(z)):
                try:
                    current = self.run(self.plain, self.values(z))[self.current]
                    return np.nan_to_num(np.asarray(current) - self.data, nan=1e5).clip(-1e5, 1e5)
                except (myokit.MyokitError, ValueError, ArithmeticError):
                    pass
        return np.full(len(self.data), 1e5 * (1 + np.nan_to_num(excess, posinf=1e3)))

    def jacobian(self, z):
        p = self.values(z)
        with np.errstate(all="ignore"):
            if not self.excess(z):
                try:
                    slopes = np.array(self.run(self.sensitive, p)[1])[:, 0]
                    return np.nan_to_num(slopes * np.where(self.logarithmic, p, 1), False, 0, 0, 0)
                except (myokit.MyokitError, ValueError, ArithmeticError):
                    pass
            way_out = [(self.excess(z + h) - self.excess(z)) * 1e12 for h in 1e-7 * np.eye(len(z))]
        return np.tile(np.nan_to_num(way_out, True, 0, 0, 0), (len(self.data), 1))


def of_ionbench(problem, recording):
    """With ionBench's own Myokit model, tolerance, transforms and bounds."""
    how = problem._RATE_FUNCTIONS, [problem.lb, problem.ub], problem.STANDARD_LOG_TRANSFORM
    return MyokitPeer(
        problem._MODEL,
        problem.protocol(),
        problem._ANALYTICAL_MODEL,
        *how,
        recording,
        problem._TOLERANCES[0],
        stepped=problem.NAME.startswith("loewe"),
    )


def _rate(first, sign):
    return lambda p, v: p[first] * np.exp(sign * p[first + 1] * v)


_STATES = {
    "beattie": {"a": "k1 * (1 - a) - k2 * a", "r": "k4 * (1 - r) - k3 * r"},
    "wang": {
        "C1": "k2 * C2 - k1 * C1",
        "C2": "k1 * C1 + kb * C3 - (k2 + kf) * C2",
        "C3": "kf * C2 + k4 * O - (kb + k3) * C3",
        "O": "k3 * C3 + k6 * I - (k4 + k5) * O",
        "I": "k5 * O - k6 * I",
    },
}
# The sine protocol of Beattie et al. (2018): (mV, ms), with the sine waves in the stretch at -30.
_STEPS = [(-80, 250.1), (-120, 50), (-80, 200), (40, 1000), (-120, 500), (-80, 1000)]
_STEPS += [(-30, 3500), (-120, 500), (-80, 1001)]
_SINES = " + ".join(
    f"{size} * sin({speed} * (time - 2500.1))"
    for size, speed in ((54, 0.007), (26, 0.037), (10, 0.19))
)


def of_herg(model, recording):
    """As Clerx et al. (2019) set it up: the protocol as steps and a formula, and their bounds."""
    values, states = model.values(), _STATES[model.name]
    free = [name for name in values if name != "E"]
    pairs = range(sum(name.startswith("p") for name in free) // 2)
    lines = [
        "[[model]]",
        *(f"c.{state} = {1 / len(states)}" for state in states),
        "[c]",
        "time = 0 bind time",
        "pace = 0 bind pace",
        f"V = pace + if(time >= 3000.1 and time < 6500.1, {_SINES}, 0)",
        *(f"{name} = {value!r}" for name, value in values.items()),
        *(f"k{n + 1} = p{2 * n + 1} * exp({(-1) ** n} * p{2 * n + 2} * V)" for n in pairs),
        *(f"dot({state}) = {slope}" for state, slope in states.items()),
        f"current = g * {'O' if 'O' in states else 'a * r'} * (V - E)",
    ]
    theirs, protocol = myokit.parse_model("\n".join(lines)), myokit.Protocol()
    for level, duration in _STEPS:
        protocol.add_step(level, duration)
    kind = markov.LinearModel if "O" in states else hh.HHModel
    names = [[f"c.{name}" for name in group] for group in (states, free)]
    analytic = kind(theirs, *names, "c.current", "c.V")
    is_slope = [name.startswith("p") and int(name[1:]) % 2 == 0 for name in free]
    limits = np.array([(1e-7, 0.4) if slope else (1e-7, 1e3) for slope in is_slope]).T
    rates = [_rate(2 * n, (-1) ** n) for n in pairs]
    how = rates, limits, np.logical_not(is_slope), recording
    return MyokitPeer(theirs, protocol, analytic, *how, 1e-6, stepped=False)
