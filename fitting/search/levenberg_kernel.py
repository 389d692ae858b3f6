"""The arithmetic of a Levenberg-Marquardt step, as a kernel. In Torch it would take longer than
the simulations between two steps."""

import math
from collections.abc import Mapping

from odesim.compiler import Arguments, Code, Floats, Ints, Memory, Value, kernel, larger, smaller

LONGEST_STEP = 2.0  # in any coordinate: a rate changes by at most e² at once
PATIENCE = 4  # steps in a row that gain next to nothing
#: The damping's factor after the best of steps, and after one that failed.
EASING, STIFFENING = 0.25, 3.0
DAMPING_RANGE = (1e-15, 1e15)


def _arguments(_: None, lanes: int) -> Arguments:
    def side(lengths: Mapping[str, int]) -> int:
        return lengths["size"] + 1

    return {
        **dict.fromkeys(("z", "trial"), Floats("rows", "size", written=True)),
        "gram": Floats("rows", side, side, written=True),
        "there": Floats("rows", side, side),
        **dict.fromkeys(("damping", "predicted"), Floats("rows", written=True)),
        **dict.fromkeys(("stalls", "owner"), Ints("rows", written=True)),
        **dict.fromkeys(("low", "high"), Floats("size")),
        "count": Ints(1, written=True),
        "work": Floats(lambda lengths: side(lengths) + 1, "size", written=True),
        **dict.fromkeys(("tolerance", "floor"), float),
    }


@kernel(_arguments)
def turn(code: Code, _: None) -> None:
    """Judges the `count` trials, whose Gram matrices are `there`, and then makes a new trial for
    each row that has not converged."""
    args = code.args
    for place in code.range(args["count"][0]):
        _Row(code, args["owner"][place], place).judge()
    args["count"][0] = 0
    for row in code.range(args["rows"]):
        with code.when(args["stalls"][row] < PATIENCE):
            place = args["count"][0]
            args["owner"][place], args["count"][0] = row, place + 1
            _Row(code, row, place).propose()


class _Row:
    """One start, and the place of its trial."""

    def __init__(self, code: Code, row: Value, place: Value) -> None:
        self.code, args = code, code.args
        self.n = n = args["size"]
        self.area = (n + 1) * (n + 1)
        self.z, self.trial = args["z"] + row * n, args["trial"] + place * n
        self.gram, self.there = args["gram"] + row * self.area, args["there"] + place * self.area
        self.gradient = self.gram + n * (n + 1)
        self.damping, self.stalls = args["damping"] + row, args["stalls"] + row
        self.predicted = args["predicted"] + place

    def judge(self) -> None:
        code, cost, predicted = self.code, self.gram[self.area - 1], self.predicted[0]
        # Where the diagonal of a Gram matrix is finite, all of it is.
        sound = abs(self._trace(self.there, self.n + 1)) < math.inf
        gained = sound.select(cost - self.there[self.area - 1], -math.inf)
        self.damping[0] *= (gained > 0).select(_nielsen(gained / predicted), STIFFENING)
        self.damping[0] = smaller(larger(self.damping[0], DAMPING_RANGE[0]), DAMPING_RANGE[1])
        slight = (
            larger(gained, abs(predicted)) <= code.args["tolerance"] * cost + code.args["floor"]
        )
        self.stalls[0] = slight.select(self.stalls[0] + 1, 0)
        with code.when(gained > 0):
            for i in code.range(self.n):
                self.z[i] = self.trial[i]
            for i in code.range(self.area):
                self.gram[i] = self.there[i]

    def propose(self) -> None:
        code, n, z, args = self.code, self.n, self.z, self.code.args
        step = self._solve()
        for i in code.range(n):
            # Shortening the whole step would let one weak coordinate stall all the others.
            limited = smaller(larger(step[i], -LONGEST_STEP), LONGEST_STEP)
            moved = z[i] + (abs(step[i]) < math.inf).select(limited, 0)
            self.trial[i] = smaller(larger(moved, args["low"][i]), args["high"][i])
            step[i] = self.trial[i] - z[i]
        self.predicted[0] = 0
        for i in code.range(n):
            bend = self._dot(self.gram + i * (n + 1), step, n)
            self.predicted[0] -= step[i] * (self.gradient[i] * 2 + bend)

    def _solve(self) -> Memory:
        """The damped step by Cholesky's method, with coordinates held that press on the box."""
        code, n, args, damping = self.code, self.n, self.code.args, self.damping[0]
        step, moving, factor = args["work"], args["work"] + n, args["work"] + n * 2
        # Damping all coordinates alike keeps weak ones from running off, as Marquardt's lets them.
        scale = 1 / larger(self._trace(self.gram, n) / n.as_float(), 1e-300)
        for i in code.range(n):
            at, slope, line = self.z[i], self.gradient[i], factor + i * n
            held = (slope > 0).select(at <= args["low"][i], at >= args["high"][i])
            moving[i] = held.select(0, 1)
            entries, weight = self.gram + i * (n + 1), moving[i] * scale
            for j in code.range(i):
                rest = entries[j] * weight * moving[j] - self._dot(line, factor + j * n, j)
                line[j] = rest * factor[j * n + j]
            # Only rounding can take a pivot under the damping. Its reciprocal root is stored.
            pivot = larger(entries[i] * weight + damping - self._dot(line, line, i), damping)
            line[i] = 1 / pivot.sqrt()
            step[i] = (-slope * weight - self._dot(line, step, i)) * line[i]
        for i in code.backwards(n):
            step[i] *= factor[i * n + i]
            for j in code.range(i):
                step[j] -= factor[i * n + j] * step[i]
        return step

    def _dot(self, left: Memory, right: Memory, count: Value) -> Value:
        total = self.code.variables([self.code.constant(0)])
        for i in self.code.range(count):
            total[0] += left[i] * right[i]
        return total[0]

    def _trace(self, gram: Memory, count: Value) -> Value:
        total = self.code.variables([self.code.constant(0)])
        for i in self.code.range(count):
            total[0] += gram[i * (self.n + 2)]
        return total[0]


def _nielsen(quality: Value) -> Value:
    """The better the quadratic model did, the less the next step is damped."""
    centred = smaller(larger(quality, 0), 1) * 2 - 1
    return larger(1 - centred * centred * centred, EASING)
