"""Copies of a module that share no parameter with it."""

import copy
from collections.abc import Iterator
from contextlib import suppress
from types import CellType, FunctionType
from typing import Any, TypeVar

from torch import Tensor, nn

AnyModule = TypeVar("AnyModule", bound=nn.Module)


def independent_copy(module: AnyModule) -> AnyModule:
    """A deep copy. With `copy.deepcopy` alone, a `lambda: self.k` that the module keeps would go
    on reading the original's parameter, and a tensor that came out of a network is refused."""
    own = {id(part) for part in (*module.modules(), *module.parameters(), *module.buffers())}
    memo: dict[int, Any] = {}
    rebound: list[tuple[CellType, Any]] = []

    def cell_for(cell: CellType) -> CellType:
        with suppress(ValueError):  # the cell is empty
            if id(cell.cell_contents) in own:
                rebound.append((CellType(), cell.cell_contents))
                return rebound[-1][0]
        return cell

    for value in (value for part in module.modules() for value in _held(vars(part))):
        if isinstance(value, FunctionType) and value.__closure__:
            cells = tuple(map(cell_for, value.__closure__))
            twin = FunctionType(value.__code__, value.__globals__, None, value.__defaults__, cells)
            twin.__kwdefaults__, twin.__dict__ = value.__kwdefaults__, dict(vars(value))
            memo[id(value)] = twin
        elif isinstance(value, Tensor) and not value.is_leaf:
            memo[id(value)] = value.clone()
    result = copy.deepcopy(module, memo)
    for cell, original in rebound:
        cell.cell_contents = copy.deepcopy(original, memo)
    return result


def _held(value: Any, depth: int = 3) -> Iterator[Any]:
    if not isinstance(value, dict | list | tuple):
        yield value
    elif depth:
        for item in value.values() if isinstance(value, dict) else value:
            yield from _held(item, depth - 1)
