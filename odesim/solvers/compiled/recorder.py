"""The part of a sensitivity kernel that lies between the cell and the samples.

It carries the cell's state from sweep to sweep, passes the output and its derivatives through the
rig, and projects each sweep's baseline out of the sums. The rig's equations are not here: they are
a traced `Chain`.
"""

import math
from collections.abc import Mapping, Sequence

from odesim.solvers.compiled.arithmetic import emit, larger
from odesim.solvers.compiled.code import Code, Memory, Value
from odesim.solvers.compiled.gram import Gram
from odesim.solvers.compiled.stepper import Chain
from odesim.solvers.graph import ZERO, Function, Node, node, ordered, variables
from odesim.solvers.system import STATES

#: The most functions of time that a sweep's baseline may be made of.
MOST_BASELINE_TERMS = 8
#: The numbers in a line of `history`: the sweep's number, and the exponent of its retention.
HISTORY = 2
_STEP_SLOTS = 16  # a surrogate's steps are the sample step times a power of two, at most 2^11


class Recorder:
    """For one block of lanes. A column is the derivative by one free parameter: first the cell's
    `columns`, then the chain's own."""

    def __init__(self, code: Code, chain: Chain, parameters: Sequence[Value], columns: int) -> None:
        self.code, self.chain, self.parameters = code, chain, list(parameters)
        self.cell_columns, self.side = columns, columns + len(chain.free) + 1
        system = chain.system
        self.size, arguments = system.sizes[0], system.dynamics.arguments
        after = map(_after, arguments[STATES], system.dynamics.results)
        self.step = _Linearised(Function(arguments, (*after, *system.output.results)), chain.free)
        self.start = _Linearised(system.initial, chain.free)
        self.state = code.variables([code.constant(0)] * self.size)
        self.last_step = code.variables([code.constant(1)])
        self.slopes, self.v = code.scratch((self.side - 1) * self.size), code.scratch(self.side)
        self.projections = code.scratch(MOST_BASELINE_TERMS * self.side)
        # Most of a filter's arithmetic depends on the step alone, so it is kept for each step.
        self.slot_size = 1 + len(self.step.constants.results)
        self.slots = code.scratch(_STEP_SLOTS * self.slot_size)

    def begin_sweep(self, number: Value) -> None:
        self.parameters[-1] = number
        self.projections.clear(MOST_BASELINE_TERMS * self.side)
        for slot in self.code.range(_STEP_SLOTS):
            self.slots[slot * self.slot_size] = math.nan

    def observe(self, v: Sequence[Value], first: Value, dt: Value) -> list[Value]:
        """From the cell's (dy/dp for each column, y) at a sample, the same for the recorded
        output. The rig has settled on the `first` sample of a sweep."""
        code, step = self.code, self.last_step[0]
        self.v.write(v[:-1])
        parameters = [*self.parameters[:-2], step, self.parameters[-1]]
        self.last_step[0] = dt
        with code.when(first):
            self.slopes.clear((self.side - 1) * self.size)
            self._apply(self.start, v[-1], emit(code, self.start.constants, parameters))
        exponent = code.unpack(step)[0].bits() >> 52
        slot = self.slots + (exponent & (_STEP_SLOTS - 1)) * self.slot_size
        with code.when(~slot[0].compare("==", step).any()):
            slot.write([step, *emit(code, self.step.constants, parameters)])
        recorded = self._apply(self.step, v[-1], (slot + 1).read(self.slot_size - 1))[-1]
        return [*self.v.read(self.side - 1), recorded]

    def project(self, weighted: Sequence[Value], line: Value) -> None:
        code, terms = self.code, self.code.args["terms"]
        for term in code.range(terms):
            share = code.spread(code.args["basis"][line * terms + term])
            (self.projections + term * self.side).accumulate([share * v for v in weighted])

    def end_sweep(self, gram: Gram) -> None:
        for term in self.code.range(self.code.args["terms"]):
            gram.remove(self.projections + term * self.side)

    def _apply(self, map_: "_Linearised", y: Value, constants: Sequence[Value]) -> list[Value]:
        """Move the state and every column. The map's results are the new state and then, if there
        is one more, the output."""
        code, n = self.code, self.size
        values = emit(code, map_.varying, self.state.read(n), [y], constants)
        known = dict(zip(map_.wanted, values, strict=True))

        def move(column: Value | int, dy: Value, own: int | None = None) -> None:
            memory = self.slopes + column * n
            signals = [*memory.read(n), dy]
            for row, forcing in zip(map_.by_signal, map_.by_parameter, strict=True):
                terms = [known[e] * v for e, v in zip(row, signals, strict=False) if e is not ZERO]
                terms += [] if own is None or forcing[own] is ZERO else [known[forcing[own]]]
                signals.append(sum(terms[1:], terms[0]) if terms else code.constant(0))
            memory.write(signals[n + 1 :][:n])
            (self.v + column).write(signals[2 * n + 1 :])

        for column in code.range(self.cell_columns):
            move(column, self.v[column])
        for own in range(len(self.chain.free)):
            move(self.cell_columns + own, code.constant(0), own)
        self.state.write([known[result] for result in map_.results[:n]])
        return [known[result] for result in map_.results]


class _Linearised:
    """A function of (states, input, parameters) with its derivatives, which all columns share.

    Each result is differentiated with the results before it held fixed. That keeps the stages
    apart, and so takes a third fewer products for a column than the whole Jacobian would.

    Attributes:
        by_signal: For each result, its derivative by each state, the input and each result.
        by_parameter: For each result, its derivative by each free parameter.
        constants: Gives what depends on the parameters alone.
        varying: Gives the `wanted` nodes from the states, the input and those constants.
    """

    def __init__(self, function: Function, free: Sequence[int]) -> None:
        (x, y, p), self.results = function.arguments, function.results
        earlier = variables(len(self.results))
        self.by_signal, self.by_parameter = [], []
        for place, result in enumerate(self.results):
            held = {r: v for r, v in zip(self.results[:place], earlier, strict=False) if r.args}
            local = Function((x + y + earlier, p), (_replaced([result], held)[0],))
            back = {v: r for r, v in held.items()}
            self.by_signal.append(_replaced(local.jacobian(0)[0], back))
            self.by_parameter.append(_replaced([local.jacobian(1)[0][i] for i in free], back))
        rows = (self.results, *self.by_signal, *self.by_parameter)
        self.wanted = list(dict.fromkeys(entry for row in rows for entry in row))
        varies = {*x, *y}
        for one in (nodes := ordered(self.wanted)):
            if not varies.isdisjoint(one.args):
                varies.add(one)
        used = [*self.wanted, *(arg for one in nodes if one in varies for arg in one.args)]
        constants = tuple({c: None for c in used if c not in varies and c.op != "const"})
        given = variables(len(constants))
        self.constants = Function((p,), constants)
        varying = _replaced(self.wanted, dict(zip(constants, given, strict=True)))
        self.varying = Function((x, y, given), tuple(varying))


def _replaced(results: Sequence[Node], replacements: Mapping[Node, Node]) -> list[Node]:
    new = dict(replacements)
    for one in ordered(results):
        if one not in new:
            new[one] = node(one.op, *(new[arg] for arg in one.args)) if one.args else one
    return [new[result] for result in results]


def _after(state: Node, change: Node) -> Node:
    """state + change, without the round trip if the change is written as a difference."""
    return change.args[0] if change.op == "add" and change.args[1] is -state else state + change


def _retained() -> Function:
    """retention ** exponent and its slope in the retention, for an exponent of at least 1."""
    retention, exponent = variables(2)
    slope = node("exp", (exponent - 1) * node("log", retention))
    return Function(((retention, exponent),), (slope * retention, slope * exponent))


_RETAINED = _retained()


def retained(retention: Value, exponent: Value) -> list[Value]:
    """The share of its departure from rest that the cell keeps over a gap, and its slope."""
    return emit(retention.code, _RETAINED, [larger(retention, 1e-300), exponent])


def blend(memory: Memory, fresh: Sequence[Value], kept: Value, carries: Value) -> None:
    """Replace `memory` by `fresh`, plus the `kept` share of their difference if it `carries`."""
    old = memory.read(len(fresh))
    memory.write([carries.select(b + kept * (a - b), b) for a, b in zip(old, fresh, strict=True)])
