"""What a page is made of. Every string in a block is shown as text, never as markup."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal


@dataclass(frozen=True)
class Headline:
    """The finding that opens a page: a few words, the sentence behind them, and key figures."""

    title: str
    sentence: str = ""
    facts: Mapping[str, object] = field(default_factory=dict)
    tone: Literal["neutral", "good", "open", "bad"] = "neutral"


@dataclass(frozen=True)
class Heading:
    """Opens a section."""

    title: str
    lead: str = ""


@dataclass(frozen=True)
class Text:
    text: str


@dataclass(frozen=True)
class Notes:
    """Remarks that the reader should not miss. Each is shown once, and none shows nothing."""

    lines: Sequence[str]


@dataclass(frozen=True)
class Table:
    """Numbers are rounded and aligned, and None is a dash."""

    columns: Sequence[str]
    rows: Sequence[Sequence[object]]
    caption: str = ""


@dataclass(frozen=True)
class Figure:
    """A picture, from `plots.picture`. Figures that are not `wide` stand two abreast."""

    svg: str
    title: str
    caption: str = ""
    wide: bool = False


Block = Headline | Heading | Text | Notes | Table | Figure


def cell(value: object, digits: int = 4) -> str:
    """A value as a page shows it."""
    if value is None:
        return "–"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.{digits}g}".replace("e-0", "e-").replace("e+0", "e").replace("e+", "e")
    return str(value)


def quantity(value: float | None, unit: str) -> str:
    return cell(value, 3) if value is None or not unit else f"{cell(value, 3)} {unit}"


def titled(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name
