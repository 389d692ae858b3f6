"""One-step methods, as graphs built from a model's dynamics."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from odesim.solvers.graph import ZERO, Function, Node, node, variables
from odesim.solvers.system import STATES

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


def _combine(
    base: Vector, weights: Sequence[Node | float], ks: Sequence[Vector]
) -> tuple[Node, ...]:
    return tuple(
        sum((k[i] * weight for weight, k in zip(weights, ks, strict=True)), start)
        for i, start in enumerate(base)
    )


_Slope = Callable[[Vector], Vector]
_Result = tuple[tuple[Node, ...], tuple[Node, ...] | None]


def _euler(dynamics: Function, slope: _Slope, x: Vector, h: Node) -> _Result:
    return _combine(x, [h], [slope(x)]), None


def _rk4(dynamics: Function, slope: _Slope, x: Vector, h: Node) -> _Result:
    ks = [slope(x)]
    for fraction in (0.5, 0.5, 1.0):
        ks.append(slope(_combine(x, [h * fraction], ks[-1:])))
    return _combine(x, [h / 6, h / 3, h / 3, h / 6], ks), None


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
    (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054),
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


_METHODS = {"euler": _euler, "rk4": _rk4, "rosenbrock": _rosenbrock}
