"""Writes the code that minimises a small convex quadratic within a box."""

from odesim.compiler import Code, Memory, Value, larger, smaller


def descend(
    code: Code, size: int, hessian: Memory, gradient: Memory, point: Memory, limit: Value
) -> None:
    """Move `point` to the minimum within ±limit, by the active-set method. `gradient` moves along.

    Clipping a Newton step would not do: in a spike most of the plan lies on the limits.
    """
    free, move, factor = map(code.scratch_scalars, (size, size, size * size))
    zero, one = code.scalar(0), code.scalar(1)

    def pressing(i: Value) -> Value:
        """Above zero where the slope pushes a variable at its limit further out."""
        return (point[i] > 0).select(-gradient[i], gradient[i])

    for i in code.range(size):
        at_limit = (point[i] >= limit) | (point[i] <= -limit)
        free[i] = (at_limit & (pressing(i) > 0)).select(zero, one)
    left = code.variables([code.index(3 * size)])
    with code.as_long_as(lambda: left[0] > 0):
        left[0] -= 1
        _newton(code, size, hessian, gradient, free, factor, move)
        reach, chosen = code.variables([one]), code.variables([code.index(-1)])
        for i in code.range(size):
            edge = (move[i] > 0).select(limit, -limit)
            share = (edge - point[i]) / move[i]
            with code.when(move[i].compare("!=", 0) & (share < reach[0])):
                reach[0], chosen[0] = share, i
        for i in code.range(size):
            step = reach[0] * move[i]
            point[i] = smaller(larger(point[i] + step, -limit), limit)
            for j in code.range(size):
                gradient[j] += hessian[i * size + j] * step
        blocked = chosen[0]
        with code.when(blocked >= 0):
            point[blocked] = (move[blocked] > 0).select(limit, -limit)
            free[blocked] = zero
        with code.when(blocked < 0):
            least = code.variables([zero])
            for i in code.range(size):
                with code.when((free[i] < 1) & (pressing(i) < least[0])):
                    least[0], chosen[0] = pressing(i), i
            with code.when(chosen[0] >= 0):
                free[chosen[0]] = one
            left[0] = (chosen[0] >= 0).select(left[0], 0)


def _newton(
    code: Code,
    size: int,
    hessian: Memory,
    gradient: Memory,
    free: Memory,
    factor: Memory,
    move: Memory,
) -> None:
    """The Newton step of the free variables, by elimination, which needs no pivoting here."""
    for i in code.range(size):
        for j in code.range(size):
            factor[i * size + j] = hessian[i * size + j] * free[i] * free[j]
        factor[i * size + i] += 1 - free[i]
        move[i] = -gradient[i] * free[i]
    for i in code.range(size):
        pivot = factor + i * size
        pivot[i] = 1 / pivot[i]
        for j in code.range(size, i + 1):
            ratio = pivot[j] * pivot[i]
            for k in code.range(size, j):
                factor[j * size + k] -= ratio * pivot[k]
            move[j] -= ratio * move[i]
    for i in code.backwards(size):
        for j in code.range(size, i + 1):
            move[i] -= factor[i * size + j] * move[j]
        move[i] *= factor[i * size + i]
