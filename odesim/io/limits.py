"""How much the reader takes. Sizes are checked where a file declares them, before it is loaded."""

from odesim.errors import InputError

FILE_BYTES = 2_000_000_000
VALUES = 100_000_000  # in one table, or kept by one reading: 800 MB as float64
LOADED_BYTES = 2_000_000_000  # of all channels of all files, before any is left out
SWEEPS = 10_000
COLUMNS = 16_384
LINE_CHARACTERS = 1_000_000
LINES_ABOVE_TABLE = 1_000
WORKBOOK_BYTES = 300_000_000  # unpacked; a full sheet of three columns takes half of that
WORKBOOK_CELLS = 10_000_000
NESTING = 16
_SMALLER = "Save the part that you need as a smaller file"


def check_size(
    where: object, count: float, limit: int, things: str, remedy: str = _SMALLER
) -> None:
    """Refuse `count` things if they are more than `limit`."""
    if count > limit:
        raise InputError(
            f"{where} holds more than {limit:,} {things}, which is the limit. {remedy}."
        )


def check_loaded(where: object, size: float, remedy: str = _SMALLER) -> None:
    """Refuse samples that would take `size` bytes of memory, if that is too much."""
    check_size(where, size, LOADED_BYTES, "bytes of samples", remedy)
