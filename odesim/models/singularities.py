"""Rewrites formulas that are 0/0 at a point where they have a plain limit.

Papers print gates as a·(V − V0) / (1 − exp(−(V − V0)/k)), and voltage steps land on V0 exactly.
"""

import math
from functools import reduce

from odesim.models.expression import Expression, number

Factor = tuple[Expression, int]  # a term of a product, and its exponent: 1 or -1
_ONE = number(1.0)


def without_singularities(tree: Expression) -> Expression:
    """The same function, with each such gate written through the op "linoid"."""
    if tree.op in ("number", "name"):
        return tree
    tree = Expression(tree.op, tuple(without_singularities(arg) for arg in tree.args))
    return (_cancelled(tree) or tree) if tree.op in ("*", "/") else tree


def _cancelled(tree: Expression) -> Expression | None:
    factors = _factors(tree, 1)
    for below in factors:
        if below[1] > 0 or not (match := _one_minus_exp(below[0])):
            continue
        # 1 / (1 − e^z) = −linoid(−z) / z. One factor of z must then cancel one of the numerator.
        scale, z = match
        z_factors = _factors(z, -1)
        for above in (factor for factor in factors if factor[1] > 0):
            for root in (factor for factor in z_factors if factor[1] < 0):
                if (ratio := _ratio(above[0], root[0])) is not None:
                    for used in (below, above):
                        factors.remove(used)
                    z_factors.remove(root)
                    gate = Expression("linoid", (Expression("negate", (z,)),))
                    return _product([(number(-ratio / scale), 1), (gate, 1), *factors, *z_factors])
    return None


def _factors(tree: Expression, exponent: int) -> list[Factor]:
    if tree.op == "negate":
        return [(number(-1.0), 1), *_factors(tree.args[0], exponent)]
    if tree.op in ("*", "/"):
        right = exponent if tree.op == "*" else -exponent
        return _factors(tree.args[0], exponent) + _factors(tree.args[1], right)
    return [(tree, exponent)]


def _product(factors: list[Factor]) -> Expression:
    return reduce(lambda a, b: Expression("*" if b[1] > 0 else "/", (a, b[0])), factors, _ONE)


def _terms(tree: Expression, weight: float = 1.0) -> dict[Expression, float]:
    """The tree as a weighted sum of what cannot be expanded further. `_ONE` has the constant."""
    op, args = tree
    if op == "number":
        return {_ONE: weight * args[0]}
    if op == "negate":
        return _terms(args[0], -weight)
    if op in ("+", "-"):
        terms = _terms(args[0], weight)
        for term, value in _terms(args[1], weight if op == "+" else -weight).items():
            terms[term] = terms.get(term, 0.0) + value
        return terms
    if op in ("*", "/"):
        left, right = _terms(args[0], weight), _terms(args[1])
        if right.keys() == {_ONE} and right[_ONE]:
            by = right[_ONE] if op == "*" else 1 / right[_ONE]
            return {term: value * by for term, value in left.items()}
        if left.keys() == {_ONE} and op == "*":
            return {term: value * left[_ONE] for term, value in right.items()}
    return {tree: weight}


def _one_minus_exp(tree: Expression) -> tuple[float, Expression] | None:
    """(c, z) if the tree is c·(1 − exp(z))."""
    terms = _terms(tree)
    constant = terms.pop(_ONE, 0.0)
    if constant and len(terms) == 1:
        ((term, weight),) = terms.items()
        if term.op == "exp" and weight == -constant:
            return constant, term.args[0]
    return None


def _ratio(above: Expression, below: Expression) -> float | None:
    """above / below, if both vary and that is a constant."""
    top, bottom = _terms(above), _terms(below)
    if top.keys() != bottom.keys() or top.keys() == {_ONE} or not all(bottom.values()):
        return None
    first, *others = (top[term] / bottom[term] for term in top)
    return first if all(math.isclose(first, other, rel_tol=1e-12) for other in others) else None
