"""Tasks and their keys, as the command line sees them. `odesim.conf` declares both.

This module imports neither Hydra nor NumPy, so that `odesim --help` answers at once.
"""

import inspect
import math
import re
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from odesim import plugins
from odesim.errors import InputError

_CONF_SPEC = find_spec("odesim.conf")  # importing it would load Hydra
assert _CONF_SPEC and _CONF_SPEC.origin
CONF = Path(_CONF_SPEC.origin).parent

# What a value of each kind must be: the types that pass, and how a message names them.
KINDS: dict[str, tuple[tuple[type, ...], str]] = {
    "FLAG": ((bool,), "true or false"),
    "COUNT": ((int,), "a whole number"),
    "NUMBER": ((int, float), "a number"),
    "WORD": ((str,), "a name"),
    "TEXT": ((str,), "some text"),
    "NAME": ((str, int), "a name or a number"),
    "FILE": ((str,), "the path of a file"),
    "DIR": ((str,), "the path of a folder"),
    "MODEL": ((str,), "a built-in model, the path of a model file, or FILE.py:Class"),
    "MODELS": ((list,), "a list of models, such as [opsin3,my_opsin.yaml]"),
    "DATA": ((str, list), "a file, a folder, a glob or a [list] of them"),
    "LIST": ((list,), "a list, such as [1,2]"),
    "VALUES": ((dict,), "names with numbers, such as {theta1:0.5}"),
    "VALUE": ((object,), "a value"),
}
AS_TYPED = frozenset({"TEXT", "NAME", "FILE", "DIR", "MODEL", "MODELS", "DATA"})


@dataclass(frozen=True)
class Key:
    kind: str
    help: str
    optional: bool = False
    may_change_on_resume: bool = False

    def check(self, name: str, value: Any) -> None:
        types, wanted = KINDS[self.kind]
        if value == "???":
            raise InputError(f"The key {name} is missing. Add {name}=, with {wanted}.")
        if value is None and self.optional:
            return
        fits = isinstance(value, types) and value not in (None, "")
        if self.kind in ("COUNT", "NUMBER"):
            fits = fits and not isinstance(value, bool) and -math.inf < value < math.inf
        if self.kind in ("MODELS", "DATA") and isinstance(value, list):
            fits = bool(value) and all(isinstance(item, str) and item for item in value)
        if not fits:
            shown = "null" if value is None else repr(value)
            raise InputError(f"{name} is {shown:.80}. Set it to {wanted}.")


def task_names() -> list[str]:
    """Of odesim's own tasks."""
    return sorted(path.stem for path in CONF.glob("*.yaml"))


def is_added_rig(name: object) -> bool:
    """True for a rig of another package. None can take the name of one of ours."""
    return name not in (None, "virtual", "nidaq") and name in plugins.installed("rigs")


def task_header(task: str) -> list[str]:
    """One line of summary, then details and examples. For our own tasks, this is the comment that
    opens the config, and for a package's, the docstring of its module."""
    if task not in task_names():
        return (inspect.getdoc(plugins.load("tasks", task)) or task).splitlines()
    header = (CONF / f"{task}.yaml").read_text(encoding="utf-8").split("\ndefaults:")[0]
    return [line[2:] for line in header.splitlines() if line.startswith("#")]


def serves(option: str, task: str) -> bool:
    """False for a group's option whose line `# tasks: a, b` leaves this task out."""
    path = CONF / f"{option}.yaml"
    text = path.read_text(encoding="utf-8") if path.is_file() else ""
    found = re.search(r"^# tasks: (.+)$", text, re.MULTILINE)
    return found is None or task in found[1].split(", ")


def flatten(config: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested keys as dotted ones."""
    flat = {}
    for name, value in config.items():
        if isinstance(value, dict) and value:
            flat.update(flatten(value, f"{prefix}{name}."))
        else:
            flat[f"{prefix}{name}"] = value
    return flat


def lookup(config: dict[str, Any], key: str) -> Any:
    value: Any = config
    for part in key.split("."):
        value = value.get(part) if isinstance(value, dict) else None
    return value


def assign(config: dict[str, Any], key: str, value: Any) -> None:
    *parents, last = key.split(".")
    for part in parents:
        if not isinstance(config := config.setdefault(part, {}), dict):
            raise InputError(f"Both {key} and its {part} are given a value. Keep one.")
    config[last] = value
