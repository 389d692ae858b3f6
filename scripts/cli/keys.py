"""Tasks and their keys, as the YAML files in `odesim.conf` declare them.

A key's default, type and help stand on one line, such as

    high: null  # NUMBER: the brightest light

Without a word in capitals, the default gives the type. This module imports neither Hydra nor
NumPy, so that `odesim --help` answers at once.
"""

import dataclasses
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

import yaml

from odesim import conf
from odesim.errors import InputError

CONF = Path(conf.__file__).parent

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
    "MODEL": ((str,), "a built-in model or the path of a model file"),
    "MODELS": ((list,), "a list of models, such as [opsin3,my_opsin.yaml]"),
    "DATA": ((str, list), "a file, a folder, a glob or a [list] of them"),
    "LIST": ((list,), "a list, such as [1,2]"),
    "VALUES": ((dict,), "names with numbers, such as {theta1:0.5}"),
    "VALUE": ((object,), "a value"),
}
AS_TYPED = frozenset({"TEXT", "NAME", "FILE", "DIR", "MODEL", "MODELS", "DATA"})
_KIND_OF = {bool: "FLAG", int: "COUNT", float: "NUMBER", str: "WORD", list: "LIST", dict: "VALUES"}
_KIND_OF_FIELD: dict[frozenset[Any], str] = {
    frozenset({bool}): "FLAG",
    frozenset({int}): "COUNT",
    frozenset({float}): "NUMBER",
    frozenset({str}): "TEXT",
    frozenset({str, int}): "NAME",
}


@dataclass(frozen=True)
class Key:
    kind: str
    help: str
    optional: bool = False

    @property
    def may_change_on_resume(self) -> bool:
        return "may change on resume" in self.help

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
    return sorted(path.stem for path in CONF.glob("*.yaml"))


def task_header(task: str) -> list[str]:
    """The comment that opens a task's config: one line of summary, then details and examples."""
    header = (CONF / f"{task}.yaml").read_text(encoding="utf-8").split("\ndefaults:")[0]
    return [line[2:] for line in header.splitlines() if line.startswith("#")]


def tasks_with(key: str) -> list[str]:
    """Those whose own config has that key at its top."""
    texts = {task: (CONF / f"{task}.yaml").read_text(encoding="utf-8") for task in task_names()}
    return [task for task, text in texts.items() if f"\n{key}: " in text]


def serves(option: str, task: str) -> bool:
    """False for a group's option whose line `# tasks: a, b` leaves this task out."""
    path = CONF / f"{option}.yaml"
    text = path.read_text(encoding="utf-8") if path.is_file() else ""
    found = re.search(r"^# tasks: (.+)$", text, re.MULTILINE)
    return found is None or task in found[1].split(", ")


def declared_keys(text: str, prefix: str = "") -> Iterator[tuple[str, Key]]:
    """The keys that carry a comment in the text of a config."""
    lines = text.splitlines()

    def walk(node: yaml.MappingNode, values: Any, prefix: str) -> Iterator[tuple[str, Key]]:
        for name, child in node.value:
            default = values.get(name.value)
            if isinstance(child, yaml.MappingNode) and not child.flow_style:
                yield from walk(child, default, f"{prefix}{name.value}.")
            elif child.end_mark.line == name.start_mark.line:
                rest = lines[child.end_mark.line][child.end_mark.column :]
                if found := re.fullmatch(rf"\s+# (?:({'|'.join(KINDS)}): )?(.+)", rest):
                    kind = found[1] or _KIND_OF.get(type(default), "VALUE")
                    yield prefix + name.value, Key(kind, found[2], default is None)

    root = yaml.compose(text, yaml.SafeLoader)
    if isinstance(root, yaml.MappingNode):
        yield from walk(root, yaml.safe_load(text), prefix)


def field_keys(settings: type, prefix: str) -> Iterator[tuple[str, Key]]:
    """The keys for the fields of a dataclass that has its help in the fields' metadata."""
    hints = get_type_hints(settings)
    for field in dataclasses.fields(settings):
        annotation = hints[field.name]
        union = get_origin(annotation) in (Union, UnionType)
        members = frozenset(get_args(annotation) if union else [annotation]) - {NoneType}
        kind = field.metadata.get("kind") or _KIND_OF_FIELD.get(members, "VALUE")
        yield prefix + field.name, Key(kind, field.metadata["help"], field.default is None)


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
