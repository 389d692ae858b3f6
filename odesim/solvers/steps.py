"""One-step methods, as graphs built from a model's dynamics."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from odesim.solvers.graph import ONE, ZERO, Function, Node, node, variables
from odesim.solvers.system import STATES, System

Vector = Sequence[Node]


@dataclass(frozen=True)
class Step:
    """Functions of (states, inputs, parameters, [length]). Fixed steps estimate no `error`."""

    state: Function
    error: Function | None


def step_of(dynamics: Function, method: str) -> Step:
    x, u, p = dynamics.arguments
    length = variables(1)
    after, error = _METHODS[method](dynamics, lambda at: dynamics(node, at, u, p), x, length[0])
    arguments = (x, u, p, length)
    return Step(Function(arguments, after), Function(arguments, error) if error else None)


def exponential_series(size: int, places: Sequence[tuple[int, int]], degree: int) -> Function:
    """(exp(A) − I)·v by Horner's rule, as a function of (A's entries at those places, v)."""
    entries, v = variables(len(places)), variables(size)
    w = [ZERO] * size
    for k in range(degree, -1, -1):
        inner, w = w, [value * (1 / math.factorial(k) if k else 0) for value in v]
        for (i, j), entry in zip(places, entries, strict=True):
            w[i] += entry * inner[j]
    return Function((entries, v), tuple(w))


def series_step(system: System, degree: int) -> Step:
    """For a linear system: the exponential's series, applied to the state itself."""
    (x, u, p), length = system.dynamics.arguments, variables(1)
    places, generator = system.generator
    scaled = [entry * length[0] for entry in generator.results]
    change = exponential_series(len(x) + 1, places, degree)(node, scaled, (*x, ONE))
    after = tuple(old + step for old, step in zip(x, change, strict=False))
    return Step(Function((x, u, p, length), after), None)


def _combine(
    base: Vector, weights: Sequence[Node | float], ks: Sequence[Vector]
) -> tuple[Node, ...]:
    return tuple(
        sum((k[i] * weight for weight, k in zip(weights, ks, strict=True)), start)
        for i, start in enumerate(base)
    )


_Slope = Callable[[Vector], Vector]
_Result = tuple[tuple[Node, ...], tuple[Node, ...] | None]
_Method = Callable[[Function, _Slope, Vector, Node], _Result]


def _runge_kutta(
    stages: Sequence[Sequence[float]], weights: Sequence[float], lower: Sequence[float] = ()
) -> _Method:
    """An explicit method from its tableau. `lower` weighs an embedded one, for the error."""

    def method(dynamics: Function, slope: _Slope, x: Vector, h: Node) -> _Result:
        def advanced(base: Vector, by: Sequence[float]) -> tuple[Node, ...]:
            return _combine(base, [h * weight for weight in by], ks)

        ks: list[Vector] = []
        for row in ((), *stages):
            ks.append(slope(advanced(x, row)))
        if not lower:
            return advanced(x, weights), None
        gaps = [a - b for a, b in zip(weights, lower, strict=True)]
        return advanced(x, weights), advanced([ZERO] * len(x), gaps)

    return method


# Cash and Karp 1990: order 5, with one of order 4 embedded, in six stages.
_CASH_KARP = (
    (
        (1 / 5,),
        (3 / 40, 9 / 40),
        (3 / 10, -9 / 10, 6 / 5),
        (-11 / 54, 5 / 2, -70 / 27, 35 / 27),
        (1631 / 55296, 175 / 512, 575 / 13824, 44275 / 110592, 253 / 4096),
    ),
    (37 / 378, 0, 250 / 621, 125 / 594, 0, 512 / 1771),
    (2825 / 27648, 0, 18575 / 48384, 13525 / 55296, 277 / 14336, 1 / 4),
)

# RODAS4 of Hairer and Wanner (Solving ODEs II, Section IV.7): order 4, L-stable, 6 stages.
_GAMMA = 0.25
_LAST = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950)
_A: tuple[tuple[float, ...], ...] = (
    (),
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _LAST,
    (*_LAST, 1.0),
)
_C: tuple[tuple[float, ...], ...] = (
    (),
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160),
    (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136,
     -6.058818238834054),
)  # fmt: skip


def _rosenbrock(dynamics: Function, slope: _Slope, x: Vector, h: Node) -> _Result:
    matrix = [
        [(1 / h * (1 / _GAMMA) if i == j else ZERO) - entry for j, entry in enumerate(row)]
        for i, row in enumerate(dynamics.jacobian(STATES))
    ]
    solve = _factorise(matrix)
    ks: list[Vector] = []
    for a, c in zip(_A, _C, strict=True):
        at = _combine(x, a, ks)
        ks.append(solve(_combine(slope(at), [weight / h for weight in c], ks)))
    return _combine(at, [1.0], ks[-1:]), tuple(ks[-1])


def _factorise(matrix: list[list[Node]]) -> _Slope:
    """LU on the diagonal, sparsest row first. A small pivot spoils the error estimate, and the
    shorter step that follows makes the diagonal dominant again."""
    order = sorted(range(len(matrix)), key=lambda i: sum(e is not ZERO for e in matrix[i]))
    for done, k in enumerate(order, 1):
        for i in order[done:]:
            matrix[i][k] /= matrix[k][k]
            for j in order[done:]:
                matrix[i][j] -= matrix[i][k] * matrix[k][j]

    def solve(right: Vector) -> Vector:
        z = list(right)
        for done, i in enumerate(order):
            z[i] -= sum((matrix[i][j] * z[j] for j in order[:done]), ZERO)
        for done, i in reversed(list(enumerate(order, 1))):
            z[i] = (z[i] - sum((matrix[i][j] * z[j] for j in order[done:]), ZERO)) / matrix[i][i]
        return z

    return solve


_METHODS = {
    "euler": _runge_kutta((), (1,)),
    "rk4": _runge_kutta(((1 / 2,), (0, 1 / 2), (0, 0, 1)), (1 / 6, 1 / 3, 1 / 3, 1 / 6)),
    "cash-karp": _runge_kutta(*_CASH_KARP),
    "rosenbrock": _rosenbrock,
}
