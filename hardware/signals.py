"""Every request to end the process becomes a KeyboardInterrupt, so that `finally` blocks run."""

import _thread
import ctypes
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGBREAK")  # each system has only some


@contextmanager
def interruptible() -> Iterator[Callable[[], None]]:
    """Within this, SIGTERM and a closed terminal act as Ctrl-C does.

    It gives a function that raises the interrupt again, since Python drops one that lands in a
    destructor or in a callback from C.
    """
    asked = False

    def interrupt(*_: object) -> None:
        nonlocal asked
        asked = True
        raise KeyboardInterrupt

    def check() -> None:
        if asked:
            raise KeyboardInterrupt

    with _handled_by(interrupt), _closing_console():
        try:
            yield check
        except SystemExit:  # what Lightning makes of an interrupt between two of its steps
            check()
            raise


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Put off an interrupt until the end, so that a second Ctrl-C cannot leave the light on."""
    asked: list[object] = []
    with _handled_by(lambda number, _: asked.append(number)):
        yield
    if asked:
        raise KeyboardInterrupt


@contextmanager
def _handled_by(handler: Callable[[int, Any], None]) -> Iterator[None]:
    before = {}
    if threading.current_thread() is threading.main_thread():
        for number in (getattr(signal, name) for name in _NAMES if hasattr(signal, name)):
            # nohup ignores SIGHUP so that the run outlives its terminal.
            if number.name != "SIGHUP" or signal.getsignal(number) != signal.SIG_IGN:
                before[number] = signal.signal(number, handler)
    try:
        yield
    finally:
        for number, previous in before.items():
            signal.signal(number, signal.SIG_DFL if previous is None else previous)


@contextmanager
def _closing_console() -> Iterator[None]:
    """Windows ends a process as soon as its handler for a closed console returns, so ours waits."""
    if sys.platform == "win32":
        left = threading.Event()

        @ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_uint)
        def handler(event: int) -> int:
            if event < 2:  # Ctrl-C and Ctrl-Break arrive as signals
                return 0
            _thread.interrupt_main()
            left.wait(4.5)  # Windows grants 5 s
            return 1

        ctypes.windll.kernel32.SetConsoleCtrlHandler(handler, 1)
        try:
            yield
        finally:
            left.set()
            ctypes.windll.kernel32.SetConsoleCtrlHandler(handler, 0)
    else:
        yield
