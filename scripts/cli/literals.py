"""Carry paths and other text through Hydra exactly as they were typed.

Hydra's grammar gives a meaning to spaces, brackets, commas, quotes, backslashes and `${`. So text
travels in hexadecimal, inside an interpolation whose result is never parsed again.
"""

import glob
import os

from odesim.errors import InputError

MAX_LIST_ITEMS = 10_000
_MAX_COMMAS_IN_A_PATH = 12


def encode(text: str) -> str:
    """An interpolation that resolves to `text`."""
    return f"${{literal:x{text.encode('utf-8', 'surrogatepass').hex()}}}"


def decode(token: str) -> str:
    return bytes.fromhex(token[1:]).decode("utf-8", "surrogatepass")


def as_override(text: str, *, many: bool) -> str:
    """The right-hand side of an override for typed text, which may be a `[list]` if `many`."""
    if text == "null" and not _exists(text):
        return text
    if many and text.startswith("[") and text.endswith("]") and not os.path.lexists(text):
        items = split(text[1:-1]) if text[1:-1].strip() else []
        return f"[{','.join(as_override(item, many=False) for item in items)}]"
    if _is_quoted(text) and not _exists(text):
        text = text[1:-1]
    # A shell leaves the tilde of `data=~/cell` alone, unless it is bash.
    return f"'{encode(os.path.expanduser(text) if text.startswith('~') else text)}'"


def split(text: str) -> list[str]:
    """Cut at the commas, but not inside quotes, a `[list]`, or a path that exists."""
    pieces = text.split(",")
    if len(pieces) > MAX_LIST_ITEMS:
        raise InputError(f"A list has over {MAX_LIST_ITEMS} items. Give a folder or a glob.")
    items, first = [], 0
    while first < len(pieces):
        end = _end_of_item(pieces, first)
        item = ",".join(pieces[first:end])
        items.append(item if _exists(item) else item.strip())
        first = end
    return items


def _end_of_item(pieces: list[str], first: int) -> int:
    for end in range(min(len(pieces), first + 1 + _MAX_COMMAS_IN_A_PATH), first, -1):
        joined = ",".join(pieces[first:end])
        if _exists(joined) or _exists(joined.strip()):
            return end
    opening, depth = pieces[first].lstrip()[:1], 0
    if opening in ("[", "'", '"'):
        for end in range(first + 1, len(pieces) + 1):
            depth += pieces[end - 1].count("[") - pieces[end - 1].count("]")
            if depth <= 0 if opening == "[" else _is_quoted(",".join(pieces[first:end]).strip()):
                return end
    return first + 1


def _is_quoted(text: str) -> bool:
    return len(text) >= 2 and text[0] == text[-1] and text[0] in "'\""


def _exists(text: str) -> bool:
    path = os.path.expanduser(text)
    if os.path.lexists(path):
        return True
    # Brackets are taken as typed, or "[a*,b]" would match any file named "a".
    return "*" in path and any(glob.iglob(path.replace("[", "[[]")))
