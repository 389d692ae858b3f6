"""Text tables in any usual encoding: CSV, TSV, columns set apart by spaces, and Axon's ATF."""

import codecs
import re
from collections.abc import Iterator
from typing import TextIO

import numpy as np

from odesim.io import limits
from odesim.io.settings import ReadSettings
from odesim.io.sweeps import Source
from odesim.io.tables.columns import Column, read_columns
from odesim.io.tables.header import NoTableError
from odesim.io.tables.layout import add_sweeps

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_BLOCK_CHARACTERS = 4_000_000


def load(source: Source, settings: ReadSettings) -> None:
    columns, lines = read_table(source, settings)
    add_sweeps(source, columns, settings, lines)


def read_table(source: Source, settings: ReadSettings) -> tuple[list[Column], np.ndarray]:
    """The columns, and the line of each row."""
    with open(source.path, "rb") as raw:
        head = raw.read(65_536)
    if re.match(rb"\s*(\{\s*\"|\[\s*[{[]|<[!?a-zA-Z]|%PDF)", head):
        raise NoTableError(
            f"{source.path} is JSON, HTML, XML or PDF, not a table. Export the recording as CSV."
        )
    source.format = "ATF" if head.startswith(b"ATF") else "text"
    encoding = _encoding(source, head, settings)
    try:
        with open(source.path, encoding=encoding, errors="replace") as file:
            return read_columns(source, _blocks(source, file), settings)
    except UnicodeError:
        raise source.error(f"the text is not {encoding}. Set read.encoding to another.") from None


def _encoding(source: Source, head: bytes, settings: ReadSettings) -> str:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    if settings.encoding:
        return settings.encoding
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 10 * min(even, odd):  # digits, as UTF-16 without its mark
        return "utf-16-le" if odd > even else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        source.note("The text is not UTF-8, and is read as cp1252. read.encoding sets another.")
        return "cp1252"
    return "utf-8"


def _blocks(source: Source, file: TextIO) -> Iterator[list[str]]:
    """Lists of lines. The very last line is empty if the file ends with a line end."""
    rest = ""
    block = file.read(_BLOCK_CHARACTERS)
    while block:
        if "\0" in block:
            raise source.error(
                "this is binary data or a damaged file, not a text table. Give a table, or an "
                "ABF, NWB, Igor or MATLAB file with its own suffix."
            )
        lines = (rest + block).split("\n")
        block = file.read(_BLOCK_CHARACTERS)
        limits.check_size(
            source.path, max(map(len, lines)), limits.LINE_CHARACTERS, "characters in a line"
        )
        rest = lines.pop() if block else ""
        yield lines
