"""Writes the code that improves a plan of currents, by Gauss-Newton steps within the limits."""

import math
from collections.abc import Mapping

from odesim.compiler import Memory, Value, larger, smaller
from odesim.control.mpc.quadratic import descend
from odesim.fitting.forecast.compiled import Network

# A step that promises less than this share of the cost is the last one.
_TOLERANCE = 1e-4
_SHORTEST_STEP = 1e-2


class Planner:
    """`voltages` and `currents` run on from the past into the horizon, oldest first, so that
    step k reads a window at k of each. The first `delay` steps have their currents already."""

    def __init__(
        self, network: Network, horizon: int, delay: int, state: Mapping[str, Memory], goal: Memory
    ) -> None:
        code = self.code = network.code
        self.network, self.horizon, self.delay, self.goal = network, horizon, delay, goal
        self.length = length = network.shape.length
        self.voltages, self.currents = state["voltages"], state["currents"]
        self.q, self.s, self.r, self.limit = (state[name][0] for name in ("q", "s", "r", "limit"))
        self.plan, self.ahead = self.currents + (length - 1 + delay), self.voltages + length + delay
        self.slopes = code.scratch_scalars((delay + horizon) * 2 * length)
        self.hessian = code.scratch_scalars(horizon * horizon)
        self.gradient = code.scratch_scalars(horizon)

    def improve(self, iterations: Value) -> Value:
        """Returns the cost of the plan that it leaves, which is not finite if it failed."""
        code, size = self.code, self.horizon
        best, wish = code.scratch_scalars(size), code.scratch_scalars(size)
        cost, stride, left = (code.variables([v]) for v in (self._infinity, self._one, iterations))
        for i in code.range(size):
            best[i] = wish[i] = self.plan[i]
        with code.as_long_as(lambda: left[0] >= 0):
            tried = self._cost()
            better = tried < cost[0]
            stride[0] = better.select(self._one, stride[0] * 0.3)
            left[0] = (stride[0] < _SHORTEST_STEP).select(-1, left[0] - 1)
            with code.when(better):
                cost[0] = tried
                for i in code.range(size):
                    best[i] = self.plan[i]
                with code.when(left[0] >= 0):
                    promise = self._aim(wish)
                    left[0] = (promise > tried * _TOLERANCE).select(left[0], -1)
            for i in code.range(size):
                between = wish[i] + (1 - stride[0]) * (best[i] - wish[i])
                self.plan[i] = smaller(larger(between, -self.limit), self.limit)
        for i in code.range(size):
            self.plan[i] = best[i]
        return cost[0]

    @property
    def _one(self) -> Value:
        return self.code.scalar(1)

    @property
    def _infinity(self) -> Value:
        return self.code.scalar(math.inf)

    def _weight(self, k: Value) -> Value:
        return (k < self.horizon - 1).select(self.q, self.q + self.s)

    def _cost(self) -> Value:
        """Runs the forecaster along the plan, and keeps each step's slopes."""
        code, length = self.code, self.length
        for k in code.range(self.delay + self.horizon):
            window = [(signal + k).read(length)[::-1] for signal in (self.voltages, self.currents)]
            change, *slopes = self.network.change(window[0], window[1])
            self.voltages[k + length] = window[0][0] + change
            (self.slopes + k * 2 * length).write([slopes[0] + 1, *slopes[1:]])
        cost = code.variables([code.scalar(0)])
        for k in code.range(self.horizon):
            error, jump = self.ahead[k] - self.goal[k], self.plan[k] - self.plan[k - 1]
            cost[0] += self._weight(k) * error * error + self.r * jump * jump
        return cost[0]

    def _aim(self, wish: Memory) -> Value:
        """Sets `wish` to the best plan for the linearised forecaster. Returns the cost saved."""
        code, size = self.code, self.horizon
        self._linearise()
        slope = code.scratch_scalars(size)
        for i in code.range(size):
            wish[i], slope[i] = self.plan[i], self.gradient[i]
        descend(code, size, self.hessian, slope, wish, self.limit)
        saved = code.variables([code.scalar(0)])
        for i in code.range(size):
            saved[0] += (self.gradient[i] + slope[i]) * (self.plan[i] - wish[i])
        return saved[0]

    def _linearise(self) -> None:
        """Half the cost's gradient, and half its Gauss-Newton Hessian."""
        code, size, length, zero = self.code, self.horizon, self.length, self.code.scalar(0)
        effect = code.scratch_scalars(size * size)  # of current i on voltage k, for k from i on
        for i in code.range(size):
            moved = code.variables([zero] * length)
            for k in code.range(size, i):
                slopes = self.slopes + (k + self.delay) * 2 * length
                direct = (k - i < length).select(slopes[length + smaller(k - i, length - 1)], 0)
                recent = moved.read(length)
                new = sum((slopes[j] * recent[j] for j in reversed(range(length))), direct)
                moved.write([new, *recent[:-1]])
                effect[i * size + k] = new
        for i in code.range(size):
            for j in code.range(i + 1):
                entry = code.variables([i.compare("==", j + 1).select(-self.r, 0)])
                for k in code.range(size, i):
                    entry[0] += self._weight(k) * effect[i * size + k] * effect[j * size + k]
                self.hessian[i * size + j] = self.hessian[j * size + i] = entry[0]
            inner, diagonal = i < size - 1, self.hessian + i * (size + 1)
            # A trace of damping keeps it invertible with r = 0.
            diagonal[0] = (diagonal[0] + inner.select(self.r * 2, self.r)) * (1 + 1e-10) + 1e-200
            onward = self.plan[inner.select(i + 1, i)] - self.plan[i]
            slope = code.variables([self.r * (self.plan[i] - self.plan[i - 1] - onward)])
            for k in code.range(size, i):
                slope[0] += self._weight(k) * effect[i * size + k] * (self.ahead[k] - self.goal[k])
            self.gradient[i] = slope[0]
