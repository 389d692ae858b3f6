"""What the command prints: progress on stdout, and each failure as one line on stderr."""

import errno
import os
import re
import sys
import warnings
from collections.abc import Callable
from typing import TextIO

from odesim.errors import InputError, SolverError

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130
# Windows reports a closed pipe as EINVAL, and a closed terminal is EIO.
_NOBODY_READS = (errno.EINVAL, errno.EIO)


def say(line: str, stream: TextIO | None = None) -> None:
    """Print at once. Neither a narrow code page nor a closed pipe may stop an experiment."""
    stream = stream or sys.stdout
    if stream is None:  # as under pythonw.exe
        return
    encoding = stream.encoding or "utf-8"
    text = re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", line)
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
    except OSError as error:
        if not isinstance(error, BrokenPipeError) and error.errno not in _NOBODY_READS:
            raise
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def attempt(work: Callable[[], object]) -> tuple[int, str]:
    """Do `work`. Returns the exit status and, for a failure that is no bug, its one line.

    Warnings are printed as notes, without their place in the code.
    """
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say(f"Note: {message}", sys.stderr)
            work()
    except InputError as error:
        status, message = BAD_INPUT, str(error)
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        remedy = "Check the path, its permissions and the free space."
        if isinstance(error, PermissionError):
            remedy = "Check its permissions, and close any program that has it open."
        status, message = BAD_INPUT, f"{place}{error.strerror or error}. {remedy}"
    except MemoryError:
        status, message = BAD_INPUT, "Out of memory. Use fewer samples or fewer starts."
    except SolverError as error:
        status, message = FAILED, str(error)
    else:
        return 0, ""
    return status, " ".join(message.splitlines())
