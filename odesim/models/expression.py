"""The grammar of the formulas in model files. They are parsed, never run as Python."""

import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from odesim.errors import InputError

FUNCTIONS = ("exp", "log", "ln", "log10", "sqrt", "tanh", "sinh", "cosh")
MAX_TOKENS = 400
MAX_NESTING = 40

NAME = re.compile(r"[^\W\d]\w*")
NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_TOKEN = re.compile(rf"{NUMBER.pattern}|{NAME.pattern}|\*\*|\S")


class Expression(NamedTuple):
    """A tree. `op` is "number" or "name" (with that one value in `args`), one of `+ - * / **`,
    "negate", or a function's name."""

    op: str
    args: tuple[Any, ...]

    def names(self) -> Iterator[str]:
        if self.op == "name":
            yield self.args[0]
        elif self.op != "number":
            for arg in self.args:
                yield from arg.names()

    def __str__(self) -> str:
        """Text that parses back to this tree."""
        if self.op in ("number", "name"):
            return str(self.args[0])
        if self.op in FUNCTIONS:
            return f"{self.op}({self.args[0]})"
        if self.op == "negate":
            return f"-{_bracketed(self.args[0], _BINDING['negate'])}"
        left, right = (4, 2) if self.op == "**" else (_BINDING[self.op], _BINDING[self.op] + 1)
        return f"{_bracketed(self.args[0], left)} {self.op} {_bracketed(self.args[1], right)}"


_BINDING = {"+": 0, "-": 0, "*": 1, "/": 1, "negate": 2, "**": 3}


def _bracketed(tree: Expression, binding: int) -> str:
    return f"({tree})" if _BINDING.get(tree.op, 4) < binding else str(tree)


def number(value: float) -> Expression:
    return Expression("number", (value,))


def parse(text: str) -> Expression:
    """Read numbers, names, `+ - * / **`, brackets and FUNCTIONS, with Python's precedence."""
    # Formulas pasted from a paper carry its minus sign.
    tokens = _TOKEN.findall(text.replace("−", "-"))
    if len(tokens) > MAX_TOKENS:
        raise InputError(f"the formula has more than {MAX_TOKENS} parts. Shorten it.")
    if "^" in tokens:
        raise InputError('"^" is not a power here. Write ** instead.')
    parser = _Parser(tokens)
    tree = parser.sum()
    if parser.tokens:
        raise parser.unexpected("one of + - * / **")
    return tree


class _Parser:
    def __init__(self, tokens: list[str]) -> None:
        self.tokens = tokens[::-1]
        self.nesting = 0

    def take(self, *wanted: str) -> str | None:
        return self.tokens.pop() if self.tokens and self.tokens[-1] in wanted else None

    def unexpected(self, wanted: str) -> InputError:
        found = f"has {self.tokens[-1][:30]!r}" if self.tokens else "ends"
        return InputError(f"the formula {found} where it needs {wanted}. Correct it there.")

    def sum(self) -> Expression:
        tree = self.product()
        while op := self.take("+", "-"):
            tree = Expression(op, (tree, self.product()))
        return tree

    def product(self) -> Expression:
        tree = self.factor()
        while op := self.take("*", "/"):
            tree = Expression(op, (tree, self.factor()))
        return tree

    def factor(self) -> Expression:
        self.nesting += 1
        if self.nesting > MAX_NESTING:
            raise InputError(f"the formula nests more than {MAX_NESTING} deep. Flatten it.")
        if sign := self.take("+", "-"):
            tree = self.factor() if sign == "+" else Expression("negate", (self.factor(),))
        else:
            tree = self.atom()
            if self.take("**"):
                tree = Expression("**", (tree, self.factor()))
        self.nesting -= 1
        return tree

    def atom(self) -> Expression:
        if self.take("("):
            return self.rest_of_bracket()
        token = self.tokens[-1] if self.tokens else ""
        if NUMBER.fullmatch(token):
            if not math.isfinite(float(token)):
                raise InputError(f"the number {token[:30]} is too large. Keep it below 1e308.")
            return number(float(self.tokens.pop()))
        if not NAME.fullmatch(token):
            raise self.unexpected('a number, a name or "("')
        self.tokens.pop()
        if not self.take("("):
            return Expression("name", (token,))
        if token not in FUNCTIONS:
            # Not the nearest name, which would turn log2 into log.
            raise InputError(
                f'"{token[:30]}" is not a function. Use one of: {", ".join(FUNCTIONS)}. Both log '
                "and ln are the natural logarithm, and a product needs its *."
            )
        return Expression(token, (self.rest_of_bracket(),))

    def rest_of_bracket(self) -> Expression:
        tree = self.sum()
        if not self.take(")"):
            raise self.unexpected('")"')
        return tree
