"""YAML read as plain text with line numbers, so that `ON` stays a name and errors have a place."""

import codecs
import math
import re
from collections.abc import Collection
from dataclasses import dataclass

import yaml

from odesim.errors import InputError, suggest
from odesim.models.expression import NAME, NUMBER

MAX_NESTING = 10


@dataclass(frozen=True)
class Entry:
    """One value of a document. Each method reads it as one type, or refuses with its place."""

    node: yaml.Node
    source: str

    def error(self, message: str) -> InputError:
        return InputError(f"{self.source}, line {self.node.start_mark.line + 1}: {message}")

    def text(self, what: str) -> str:
        if not isinstance(self.node, yaml.ScalarNode) or not self.node.value.strip():
            raise self.error(f"{what} is empty, or is a list. Give it one value.")
        return " ".join(self.node.value.split())

    def name(self, what: str) -> str:
        text = self.text(what)
        if not NAME.fullmatch(text):
            raise self.error(
                f'"{text[:40]}" cannot name {what}. Use letters, digits and _, with no digit first.'
            )
        return text

    def number(self, what: str, *, finite: bool = True) -> float:
        text = self.text(what).replace("−", "-").lower().replace(".inf", "inf")
        digits = text[1:] if text[0] in "+-" else text
        if (NUMBER.fullmatch(digits) or digits == "inf") and (
            math.isfinite(float(text)) or not finite
        ):
            return float(text)
        raise self.error(f'{what} is "{text[:40]}". Write a plain number, such as 0.05 or 1e-3.')

    def flag(self, what: str) -> bool:
        text = self.text(what).lower()
        if text not in ("true", "false", "yes", "no"):
            raise self.error(f'{what} is "{text[:40]}". Write true or false.')
        return text in ("true", "yes")

    def sequence(self, what: str) -> list["Entry"]:
        if not isinstance(self.node, yaml.SequenceNode):
            raise self.error(f"{what} is not a list. Write it in brackets, as [a, b].")
        return [Entry(node, self.source) for node in self.node.value]

    @property
    def is_mapping(self) -> bool:
        return isinstance(self.node, yaml.MappingNode)

    def pairs(self, what: str) -> list[tuple["Entry", "Entry"]]:
        if not self.is_mapping:
            raise self.error(f'{what} holds no keys. Write lines of the form "key: value".')
        return [(Entry(k, self.source), Entry(v, self.source)) for k, v in self.node.value]

    def fields(
        self, what: str, required: Collection[str], optional: Collection[str]
    ) -> dict[str, "Entry"]:
        found: dict[str, Entry] = {}
        known = [*required, *optional]
        for place, value in self.pairs(what):
            key = place.text("a key")
            if key not in known:
                raise place.error(f'"{key[:40]}" is not a key of {what}. {suggest(key, known)}')
            if key in found:
                raise place.error(f'"{key}" is given twice. Keep one.')
            found[key] = value
        for key in required:
            if key not in found:
                raise self.error(f'{what} has no "{key}". Add that key.')
        return found


def decode(raw: bytes, source: str) -> str:
    """Unicode text, with or without a byte-order mark. A legacy code page cannot be told from
    another, so it may show only in comments."""
    for marks, encoding in (
        ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
        ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
    ):
        if raw.startswith(marks):
            return raw.decode(encoding, errors="replace")
    text = raw.decode("utf-8-sig", errors="replace")
    for number, line in enumerate(text.splitlines(), 1):
        if "\ufffd" in line.partition("#")[0]:
            raise InputError(f"{source}, line {number} is not UTF-8 text. Save the file as UTF-8.")
    return text


def compose(text: str, source: str) -> Entry:
    tabbed = re.search(r"^ *\t[ \t]*\S", text, re.MULTILINE)
    tab_line = tabbed and text.count("\n", 0, tabbed.start()) + 1
    text = text.expandtabs(4).replace("\xa0", " ")
    try:
        depth = 0
        for event in yaml.parse(text, Loader=yaml.BaseLoader):
            depth += isinstance(event, yaml.CollectionStartEvent)
            depth -= isinstance(event, yaml.CollectionEndEvent)
            if depth > MAX_NESTING:
                raise InputError(f"{source} nests more than {MAX_NESTING} deep. Flatten it.")
        root = yaml.compose(text, Loader=yaml.BaseLoader)
    except yaml.MarkedYAMLError as error:
        if tab_line:
            raise InputError(
                f"{source}, line {tab_line} is indented with a tab. Use spaces."
            ) from None
        place = f"{source}, line {error.problem_mark.line + 1}" if error.problem_mark else source
        raise InputError(
            f"{place}: this is not valid YAML ({error.problem}). Check the indentation, brackets "
            "and colons there."
        ) from None
    except (yaml.YAMLError, ValueError, OverflowError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"{source} is not a text file. Give a model file in YAML.") from None
    if root is None:
        raise InputError(f"{source} is empty. Give a model file in YAML.")
    return Entry(root, source)
