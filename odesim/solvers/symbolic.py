"""A tensor of graph nodes. Running a module's methods on it records their equations."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map

from odesim.solvers.elementwise import OPERATIONS, PREDICATES
from odesim.solvers.graph import Node, constant

MAX_NODES = 200_000

# These only rearrange, so they are applied to the nodes' numbers as they stand.
_MOVES = frozenset(
    """alias cat clone diag_embed diagonal expand flip gather index index_put index_put_
    index_select lift_fresh permute repeat roll select slice split split_with_sizes squeeze stack t
    transpose unbind unsqueeze view _unsafe_view""".split()
)


def _sum(x: Any, dim: Sequence[int] | None = None, keepdim: bool = False) -> Any:
    return x.sum(axis=tuple(dim or range(x.ndim)), keepdims=keepdim)


def _mean(x: np.ndarray, dim: Sequence[int] | None = None, keepdim: bool = False) -> Any:
    total = _sum(x, dim, keepdim)
    return total * (np.size(total) / x.size)


_LINEAR: dict[str, Any] = {
    "sum": _sum,
    "mean": _mean,
    "prod": lambda x, dim=None, keepdim=False: x.prod(dim, keepdims=keepdim),
    "cumsum": np.cumsum,
}
_LINEAR |= dict.fromkeys(("mm", "mv", "dot", "bmm"), np.matmul)
_LINEAR |= dict.fromkeys(("addmm", "addmv"), lambda bias, a, b: bias + a @ b)
_FACTORIES = frozenset("zeros ones empty full".split())


class Untraceable(Exception):
    """The module does something that has no fixed equations. The message says what."""


class Symbolic(Tensor):
    """Holds, in `ids`, the place of each element's node in its tracer's list."""

    ids: Tensor
    tracer: "Tracer"
    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    @classmethod
    def __torch_dispatch__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        first = next(leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Symbolic))
        return first.tracer.dispatch(func, first, args, dict(kwargs or {}))


class Tracer(TorchFunctionMode):
    """While it is entered, new blank tensors are symbolic too, so code may fill them in place."""

    def __init__(self) -> None:
        super().__init__()
        self._nodes: list[Node] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if name in ("matmul", "__matmul__") and args[0].ndim == 1 and args[1].ndim == 2:
            return args[1].T @ args[0]  # Torch's own way reshapes in place
        result = func(*args, **(kwargs or {}))
        if name in _FACTORIES and type(result) is Tensor and result.is_floating_point():
            return self._wrap(self._ids(self.nodes(result.zero_() if name == "empty" else result)))
        return result

    def tensor(self, nodes: Sequence[Node], shape: Sequence[int]) -> Tensor:
        return self._wrap(self._ids(np.array(nodes, dtype=object).reshape(tuple(shape))))

    def nodes(self, value: Tensor | float) -> np.ndarray:
        """The elements as an array of nodes. Those of a plain tensor are constants."""
        if isinstance(value, Symbolic):
            items, shape = [self._nodes[i] for i in value.ids.flatten().tolist()], value.ids.shape
        else:
            plain = torch.as_tensor(value, dtype=torch.float64)
            items, shape = [constant(number) for number in plain.flatten().tolist()], plain.shape
        return np.array(items, dtype=object).reshape(tuple(shape))

    def dispatch(self, func: Any, first: Symbolic, args: Any, kwargs: dict[str, Any]) -> Any:
        name = func.overloadpacket.__name__
        dtype = kwargs.pop("dtype", None)
        kind = name.removeprefix("new_").removesuffix("_like")
        if kind in _FACTORIES:
            shape = first.shape if name.endswith("_like") else args[1]
            value = args[-1] if kind == "full" else float(kind == "ones")
            return self._wrap(self._ids(np.full(tuple(shape), constant(value))), dtype)
        if name == "_to_copy" and (dtype is None or dtype.is_floating_point):
            return self._wrap(first.ids.clone(), dtype or first.dtype)
        if name in _MOVES:
            moved = func(*tree_map(self._movable, args), **kwargs)
            return tree_map(lambda ids: self._wrap(ids, first.dtype), moved)
        if name in _LINEAR:
            operands = [self.nodes(a) if isinstance(a, Tensor) else a for a in args]
            return self._wrap(self._ids(_LINEAR[name](*operands, **kwargs)))
        if (plain := name.removesuffix("_")) not in OPERATIONS:
            reads = name in ("_local_scalar_dense", "is_nonzero")
            raise Untraceable("it branches on a tensor's value" if reads else f"it uses {name}")
        options = {k: v for k, v in kwargs.items() if v is not None}
        operands = [a if a is None else self.nodes(a) for a in args]
        apply = np.frompyfunc(lambda *a: OPERATIONS[plain](*a, **options), len(args), 1)
        ids = self._ids(apply(*operands))
        if plain == name:
            return self._wrap(ids, torch.bool if name in PREDICATES else None)
        if not isinstance(args[0], Symbolic):
            raise Untraceable("it writes into a tensor that it keeps")
        args[0].ids.copy_(ids)
        return args[0]

    def _movable(self, value: Any) -> Any:
        if isinstance(value, Symbolic):
            if value.dtype == torch.bool:
                raise Untraceable("it indexes by a condition")
            return value.ids
        if isinstance(value, Tensor) and value.is_floating_point():
            return self._ids(self.nodes(value))
        return value

    def _ids(self, nodes: Any) -> Tensor:
        array = np.asarray(nodes, dtype=object)
        if not self._nodes:
            self._nodes.append(constant(0))  # ops that pad with zeros then pad with this node
        start = len(self._nodes)
        self._nodes.extend(n if isinstance(n, Node) else constant(n) for n in array.flat)
        if len(self._nodes) > MAX_NODES:
            raise Untraceable(f"it has more than {MAX_NODES} operations")
        return torch.arange(start, len(self._nodes), device="cpu").reshape(array.shape)

    def _wrap(self, ids: Tensor, dtype: torch.dtype | None = None) -> Symbolic:
        tensor: Any = Tensor._make_wrapper_subclass(
            Symbolic,
            ids.shape,
            strides=ids.stride(),
            dtype=dtype or torch.float64,
            device=ids.device,
        )
        tensor.ids, tensor.tracer = ids, self
        return tensor
