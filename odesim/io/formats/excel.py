"""Workbooks, through openpyxl. A sheet's rows take the same way as the lines of a text table."""

import zipfile
from collections.abc import Iterator
from typing import Any

from odesim.io import limits, names
from odesim.io.settings import ReadSettings
from odesim.io.sweeps import Source, list_choices, quote
from odesim.io.tables.columns import Table, read_columns
from odesim.io.tables.header import NoTableError
from odesim.io.tables.layout import add_sweeps
from odesim.recording import SignalLabel

_ROWS = 1_048_576  # Excel's own limit
_PACKING = 200  # sheets of numbers shrink about tenfold


def load(source: Source, settings: ReadSettings) -> None:
    tables = read_sheets(source, settings)
    if len(tables) > 1 and settings.sheet is None:
        source.ask(
            f"the sheets {list_choices([sheet for sheet, _ in tables])} all hold tables. "
            'Set read.sheet to one of them, or to "*" for all.'
        )
        tables = tables[:1]
    for _, table in tables:
        add_sweeps(source, table, settings)


def read_sheets(
    source: Source, settings: ReadSettings, key: str = "read.sheet"
) -> list[tuple[tuple[int, SignalLabel], Table]]:
    """Each chosen sheet that holds a table: its number and name, and that table.

    `key` is what an error calls `settings.sheet`.
    """
    import openpyxl

    source.format = "xlsx"
    with zipfile.ZipFile(source.path) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
    limit = min(limits.WORKBOOK_BYTES, max(10_000_000, _PACKING * source.path.stat().st_size))
    limits.check_size(source.path, unpacked, limit, "bytes when unpacked")
    with open(source.path, "rb") as file:
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        choices = [
            (n, SignalLabel(sheet.title)) for n, sheet in enumerate(book.worksheets, start=1)
        ]
        places = list(range(len(choices)))
        if settings.sheet is not None and not (places := names.matches(settings.sheet, choices)):
            raise source.error(
                f"there is no sheet {quote(str(settings.sheet))}. Set {key} to one of "
                f"{list_choices(choices)}."
            )
        tables = []
        for place in places:
            try:
                blocks = _blocks(source, book.worksheets[place])
                tables.append((choices[place], read_columns(source, blocks, settings)))
            except NoTableError:
                if not tables and place == places[-1]:
                    raise
    return tables


def _blocks(source: Source, sheet: Any) -> Iterator[list[str]]:
    sheet.reset_dimensions()  # many writers declare a wrong size
    block, cells = [], 0
    for number, row in enumerate(sheet.iter_rows(values_only=True), start=1):
        cells += len(row)
        limits.check_size(source.path, cells, limits.WORKBOOK_CELLS, "cells")
        limits.check_size(source.path, number, _ROWS, "rows")
        block.append("\t".join(map(_text, row)) + "\t")  # so that one column has tabs too
        if len(block) == 50_000:
            yield block
            block = []
    yield [*block, ""]


def _text(value: object) -> str:
    if isinstance(value, float):  # without a decimal mark, which cells of text may spell otherwise
        digits, _, exponent = repr(value).partition("e")
        whole, _, fraction = digits.partition(".")
        return f"{whole}{fraction}e{int(exponent or 0) - len(fraction)}"
    if value is None or isinstance(value, int):
        return "" if value is None else repr(value)
    return '"{}"'.format(" ".join(str(value).split()).replace('"', '""'))
