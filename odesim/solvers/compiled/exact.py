"""Exact steps for linear systems: x → P·x with P = exp(A·dt), at any stiffness."""

import math
from functools import reduce
from operator import and_

from odesim.solvers.compiled.arithmetic import dot, emit, larger, most
from odesim.solvers.compiled.code import Memory, Value
from odesim.solvers.compiled.exponential import Exponential
from odesim.solvers.compiled.marching import Fixed
from odesim.solvers.graph import ZERO
from odesim.solvers.steps import series_step
from odesim.solvers.system import PARAMETERS

# Stimuli return to the same few levels, so this many propagators are kept.
_SLOTS = 8
_ROUNDING = 1e-14
# A series of this degree is exact to rounding over a piece of this norm. Past that many pieces in
# a sample, a propagator is cheaper.
_DEGREE, _PIECE_NORM, _MOST_PIECES = 12, 0.5, 10


class Exact(Fixed):
    """A slot holds the propagator for one (input, dt), its derivatives, and in the adjoint the sum
    of adjoint·stateᵀ over its samples, which is pulled back once, when the slot is given up.

    A propagator repays its cost only if the input is held. So the first sample of a new level, and
    with it every sample of a ramp, is crossed by the series alone.
    """

    def prepare(self) -> None:
        code, system = self.code, self.plan.system
        places, self.generator = system.generator
        # A constant term b becomes one more state, which stays at 1.
        self.size = self.states + any(j == self.states for _, j in places)
        conserving = system.occupancies and self.size == self.states
        self.exponential = Exponential(code, self.size, places, conserving)
        self.area = self.size**2
        self.moving = self._moving_directions() if self.sensitivities else 0
        matrices = self.inputs + 1 if self.gradient else self.moving
        self.key_size = self.inputs + 1
        self.slot_size = self.key_size + (1 + matrices) * self.area
        if self.gradient:
            self.slot_size += self.exponential.ladder_size
        else:
            self.shared_ladder = code.scratch(self.exponential.ladder_size)
        self.slots = code.scratch(_SLOTS * self.slot_size)
        self.held, self.met = (
            code.variables([code.constant(math.nan)] * self.key_size) for _ in "ab"
        )
        self.step, self.pieces = series_step(system, _DEGREE), code.variables([code.constant(1)])
        self.current, self.filled = (code.variables([code.index(0)]) for _ in "ab")

    def advance(self, carried: list[Value], u: list[Value], dt: Value) -> list[Value]:
        code, n, slot = self.code, self.states, self._hold(u, dt)
        now = code.variables(carried)
        with code.when(self.current[0] < 0):
            count, h = self._pieces(dt)
            for _ in code.range(count):
                now.write(super().advance(now.read(n), u, h))
            now.write(self._tidied(now.read(n)))
        with code.when(self.current[0] >= 0):
            x, propagator = self._padded(carried, 1), self._matrix(slot, 0)
            if self.sensitivities:
                for which in code.range(self.moving):
                    memory = self.sensitivities + which * n
                    moved = self._times(propagator, self._padded(memory.read(n), 0))
                    driven = self._times(self._matrix(slot, which + 1), x)
                    memory.write([a + b for a, b in zip(moved, driven, strict=True)])
            now.write(self._times(propagator, x))
        return now.read(n)

    def retreat(
        self, carried: list[Value], u: list[Value], dt: Value, adjoint: list[Value]
    ) -> list[Value]:
        code, n, slot = self.code, self.states, self._hold(u, dt)
        result = code.variables(adjoint + [code.constant(0)] * self.inputs)
        with code.when(self.current[0] < 0):
            (count, h), trail = self._pieces(dt), code.scratch(_MOST_PIECES * n)
            trail.write(carried)
            for piece in code.range(count - 1):
                at = trail + piece * n
                (at + n).write(super().advance(at.read(n), u, h))
            for piece in code.backwards(count):
                pulled = super().retreat((trail + piece * n).read(n), u, h, result.read(n))
                result.write(pulled[:n])
                (result + n).accumulate(pulled[n:])
        with code.when(self.current[0] >= 0):
            x = self._padded(carried, 1)
            self._matrix(slot, 1).accumulate([weight * value for weight in adjoint for value in x])
            with code.when(code.args["u_gradient"].given):
                for i in range(self.inputs):
                    result[n + i] = dot(adjoint, self._times(self._matrix(slot, 2 + i), x))
            columns = (self._matrix(slot, 0) + j * self.size for j in range(n))
            result.write([dot(column.read(n), adjoint) for column in columns])
        return result.read(n + self.inputs)

    def finish(self) -> None:
        for index in self.code.range(self._in_use()):
            self._give_up(self.slots + index * self.slot_size)

    def _moving_directions(self) -> int:
        """Free parameters after this many touch only the output, as conductances do."""
        system = self.plan.system
        rows = system.dynamics.jacobian(PARAMETERS) + system.initial.jacobian(PARAMETERS)
        moves = [any(row[i] is not ZERO for row in rows) for i in self.plan.free]
        return max((count for count, flag in enumerate(moves, 1) if flag), default=0)

    def _padded(self, x: list[Value], last: float) -> list[Value]:
        return x + [self.code.constant(last)] * (self.size - self.states)

    def _matrix(self, slot: Memory, which: Value | int) -> Memory:
        return slot + (which * self.area + self.key_size)

    def _ladder(self, slot: Memory) -> Memory:
        return self._matrix(slot, self.inputs + 2) if self.gradient else self.shared_ladder

    def _times(self, matrix: Memory, x: list[Value]) -> list[Value]:
        columns = range(0, self.area, self.size)
        return [dot([matrix[i + j] for j in columns], x) for i in range(self.states)]

    def _in_use(self) -> Value:
        return (self.filled[0] < _SLOTS).select(self.filled[0], _SLOTS)

    def _hold(self, u: list[Value], dt: Value) -> Memory:
        """The slot for this input and step. `current` is negative if the series is to be used."""
        code, key = self.code, [*u, dt]

        def differs(stored: Memory) -> Value:
            return (~reduce(and_, (stored[i].compare("==", k) for i, k in enumerate(key)))).any()

        with code.when(differs(self.held)):
            self.current[0] = -1
            for index in code.range(self._in_use()):
                with code.when(~differs(self.slots + index * self.slot_size)):
                    self.current[0] = index
            with code.when(self.current[0] < 0):
                norm = self.exponential.norm(emit(code, self.generator, u, self.parameters)) * dt
                needed = code.intrinsic("ceil", norm * (1 / _PIECE_NORM))
                self.pieces[0] = (needed > 1).select(needed, 1)
                with code.when(~differs(self.met) | (needed > _MOST_PIECES).any()):
                    self._take_slot(u, dt)
            self.met.write(key)
            self.held.write([*u, (self.current[0] < 0).select(math.nan, dt)])
        return self.slots + self.current[0] * self.slot_size

    def _pieces(self, dt: Value) -> tuple[Value, Value]:
        """How many pieces the series takes, and their length."""
        pieces = self.code.spread(reduce(larger, self.code.unpack(self.pieces[0])))
        return most(pieces), dt / pieces

    def _tidied(self, values: list[Value]) -> list[Value]:
        """Rounding must not make an occupancy negative."""
        if not self.plan.system.occupancies:
            return values
        return [((value < 0) & (value > -_ROUNDING)).select(0, value) for value in values]

    def _take_slot(self, u: list[Value], dt: Value) -> None:
        self.current[0] = self.filled[0] % _SLOTS
        slot = self.slots + self.current[0] * self.slot_size
        if self.gradient:
            with self.code.when(self.filled[0] >= _SLOTS):
                self._give_up(slot)
        self.filled[0] += 1
        slot.write([*u, dt])
        self._fill(slot, u, dt)

    def _fill(self, slot: Memory, u: list[Value], dt: Value) -> None:
        code, p, ladder = self.code, self.parameters, self._ladder(slot)
        change = self.exponential.compute(emit(code, self.generator, u, p), dt, ladder)
        for j in code.range(self.size):
            column = (change + j * self.size).read(self.size)
            column = [entry + j.compare("==", i).select(1, 0) for i, entry in enumerate(column)]
            (self._matrix(slot, 0) + j * self.size).write(self._tidied(column))
        if self.sensitivities:
            for which in code.range(self.moving):
                moves = emit(code, self.generator.forward(1), u, p, self.direction(which))
                self.exponential.tangent(ladder, moves, self._matrix(slot, which + 1))
        if self.gradient:
            self._matrix(slot, 1).clear(self.area)
            with code.when(code.args["u_gradient"].given):
                for i in code.range(self.inputs):
                    unit = [i.compare("==", k).select(1, 0) for k in range(self.inputs)]
                    moves = emit(code, self.generator.forward(0), u, p, unit)
                    self.exponential.tangent(ladder, moves, self._matrix(slot, i + 2))

    def _give_up(self, slot: Memory) -> None:
        assert self.gradient
        with self.code.when(self.code.args["theta_gradient"].given):
            weights = self.exponential.pull_back(self._ladder(slot), self._matrix(slot, 1))
            u = slot.read(self.inputs)
            pulled = emit(self.code, self.generator.reverse(1), u, self.parameters, weights)
            self.gradient.accumulate(pulled)
