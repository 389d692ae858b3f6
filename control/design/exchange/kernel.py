"""One sweep of coordinate exchange, for a start in each lane.

The state z is both models' states and a 1. A step at level g adds zᵀ·Q[g]·z to the separation, and
leaves the state at Φ[g]·z. So all that the later steps add is a quadratic form S of the state. A
backward pass finds S for every step, and a forward pass then picks each step's best level exactly.
"""

import math
from collections.abc import Sequence
from functools import reduce

from odesim.compiler import (
    Arguments,
    Code,
    Floats,
    Memory,
    Value,
    dot,
    emit,
    kernel,
    larger,
    most,
    smaller,
)
from odesim.solvers.graph import ONE, ZERO, Function, Node, variables


def form_size(sizes: tuple[int, int]) -> int:
    """The entries in the lower triangle of Q or S."""
    return math.comb(sum(sizes) + 2, 2)


def _arguments(sizes: tuple[int, int], lanes: int) -> Arguments:
    entries = sum(size * (size + 1) for size in sizes) + form_size(sizes)
    return {
        # Φ's two blocks by rows, then Q's lower triangle with the entries off the diagonal doubled.
        # The second half is for the last step, which may be shorter.
        "table": Floats(2, "levels", entries),
        "w": Floats("levels"),
        "start": Floats(sum(sizes)),
        # Level g at step k costs `costs[k, 0]`·w[g] + `costs[k, 1]`·w[g]².
        "costs": Floats("steps", 2),
        "later": Floats("steps", form_size(sizes), lanes, written=True),  # room for S
        "choice": Floats("steps", lanes, written=True),
        "totals": Floats(2, lanes, written=True),  # the separation and the cost
        "reach": int,
        "stride": int,
    }


@kernel(_arguments)
def sweep(code: Code, sizes: tuple[int, int]) -> None:
    """For models with those numbers of states. It tries every `stride`th level within `reach` of
    those that the lanes have."""
    args, n = code.args, sum(sizes)
    move, earlier = _equations(sizes)
    moves, forms = map(len, earlier.arguments[:2])
    steps, later, zero = args["steps"], args["later"].as_lanes(), code.constant(0)

    def line(step: Value, level: Value) -> Memory:
        half = (step + 1 < steps).select(code.index(0), args["levels"])
        return args["table"] + (half + level) * (moves + forms)

    choice, chosen = args["choice"].as_lanes(), code.scratch(moves + forms)
    (later + (steps - 1) * forms).clear(forms)
    for step in code.backwards(steps - 1):
        after = step + 1
        same = choice[after].compare("==", choice[smaller(after + 1, steps - 1)])
        with code.when((after + 2 >= steps) | (~same).any()):
            lines = [line(after, level.as_index()) for level in code.unpack(choice[after])]
            for i in code.range(moves + forms):
                chosen[i] = code.pack([one[i] for one in lines])
        groups = chosen.read(moves), (chosen + moves).read(forms)
        form = emit(code, earlier, *groups, (later + after * forms).read(forms))
        (later + step * forms).write(form)

    state = code.variables(list(map(code.spread, args["start"].read(n))))
    totals = code.variables([zero, zero])
    for step in code.range(steps):
        z, now = state.read(n), choice[step]
        low = larger(reduce(smaller, code.unpack(now)).as_index() - args["reach"], 0)
        high = smaller(most(now) + args["reach"] + 1, args["levels"])
        linear, quadratic = (args["costs"] + step * 2).read(2)
        best = code.variables([code.constant(-math.inf), now, zero + math.nan, zero, *z])
        for level in code.range(high, low, args["stride"]):
            entries = list(map(code.spread, line(step, level).read(moves + forms)))
            moved, gain = emit(code, move, entries[:moves], z), _form(entries[moves:], z)
            cost = code.spread((quadratic * args["w"][level] + linear) * args["w"][level])
            value = gain - cost + _form((later + step * forms).read(forms), moved)
            offer = [value, code.spread(level.as_float()), gain, cost, *moved]
            best.write(list(map((value > best[0]).select, offer, best.read(n + 4))))
        choice[step] = best[1]
        totals.accumulate((best + 2).read(2))
        state.write((best + 4).read(n))
    args["totals"].as_lanes().write(totals.read(2))


def _form(triangle: list[Value], z: list[Value]) -> Value:
    """Of z with a 1 appended."""
    rows = [triangle[i * (i + 1) // 2 :][: i + 1] for i in range(len(z) + 1)]
    sums = [dot(row, z[: len(row)]) for row in rows[:-1]]
    return dot([a + b for a, b in zip(sums, rows[-1], strict=False)], z) + rows[-1][-1]


def _equations(sizes: tuple[int, int]) -> tuple[Function, Function]:
    """Φ·z as a function of (Φ, z), and Q + ΦᵀSΦ as a function of (Φ, Q, S)."""
    n = sum(sizes)
    entries = variables(sum(size * (size + 1) for size in sizes))
    phi, given = [[ZERO] * (n + 1) for _ in range(n)] + [[ZERO] * n + [ONE]], iter(entries)
    for block in (range(sizes[0]), range(sizes[0], n)):
        for i in block:
            for j in (*block, n):
                phi[i][j] = next(given)
    lower = [(i, j) for i in range(n + 1) for j in range(i + 1)]
    z, q, s = variables(n), variables(len(lower)), variables(len(lower))
    # Twice S, which the stored triangle is but for its diagonal.
    twice = {(i, j): entry * (1 + (i == j)) for (i, j), entry in zip(lower, s, strict=True)}
    full = [[twice[max(i, j), min(i, j)] for j in range(n + 1)] for i in range(n + 1)]
    columns = list(zip(*phi, strict=True))
    right = [[_inner(row, column) for row in full] for column in columns]
    earlier = tuple(
        own + _inner(columns[i], right[j]) / (1 + (i == j))
        for (i, j), own in zip(lower, q, strict=True)
    )
    moved = tuple(_inner(row[::-1], (ONE, *z[::-1])) for row in phi[:n])
    return Function((entries, z), moved), Function((entries, q, s), earlier)


def _inner(left: Sequence[Node], right: Sequence[Node]) -> Node:
    return sum((a * b for a, b in zip(left, right, strict=True)), ZERO)
