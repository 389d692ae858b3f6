"""The key of a kernel in the cache: all that its machine code can depend on, as text."""

import dataclasses
import hashlib
import re
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

from odesim.solvers.graph import Function
from odesim.solvers.system import System

_SOLVERS = Path(__file__).parents[1]
# Only imports at the top of a module: what is imported later, or for types, writes no code.
_IMPORTS = re.compile(rb"^from ([\w.]+) import", re.MULTILINE)


def described(details: Any) -> str:
    """Text that is equal, in any process, for equal details and for no others."""
    if isinstance(details, System):
        return details.digest
    if isinstance(details, Function):
        return details.digest()
    if isinstance(details, tuple):
        return f"({','.join(map(described, details))})"
    if dataclasses.is_dataclass(details) and not isinstance(details, type):
        fields = tuple(getattr(details, field.name) for field in dataclasses.fields(details))
        return type(details).__qualname__ + described(fields)
    if details is None or isinstance(details, int | float | str):
        return repr(details)
    raise TypeError(f"A {type(details).__name__} cannot be among the details of a kernel.")


def source_of(write: Callable[..., Any]) -> str:
    """A digest of the code that writes a kernel, so that an edit never meets an old one."""
    return f"{write.__qualname__} {_of_the_solvers()} {_of_module(write.__module__)}"


@cache
def _of_the_solvers() -> str:
    files = [*sorted(_SOLVERS.rglob("*.py")), _SOLVERS.parent / "compiler.py"]
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()


@cache
def _of_module(first: str) -> str:
    """With every module of its package that it imports, directly or not."""
    package, texts, waiting = first.partition(".")[0], dict[str, bytes](), [first]
    while waiting:
        module = sys.modules[name := waiting.pop()]
        if name in texts or name.startswith(("odesim.solvers", "odesim.compiler")):
            continue
        texts[name] = Path(module.__file__).read_bytes() if module.__file__ else b""
        imported = [found.decode() for found in _IMPORTS.findall(texts[name])]
        if not hasattr(module, "__path__"):  # a package also holds whatever else has been loaded
            imported += [m.__name__ for m in vars(module).values() if isinstance(m, ModuleType)]
        waiting += [n for n in imported if n.partition(".")[0] == package and n in sys.modules]
    return hashlib.sha256(b"".join(texts[name] for name in sorted(texts))).hexdigest()
