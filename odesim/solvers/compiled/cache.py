"""Machine code kept on disk. Any trouble with the cache costs a compilation and nothing more."""

import hashlib
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import platformdirs

from odesim.io import write_atomically


def folder() -> Path:
    chosen = os.environ.get("ODESIM_CACHE")
    return Path(chosen) if chosen else platformdirs.user_cache_path("odesim", appauthor=False)


def fetch(key: str, make: Callable[[], bytes]) -> bytes:
    """The stored bytes for the key, or else those that `make` gives, which are then stored."""
    path = folder() / f"{hashlib.sha256(key.encode()).hexdigest()[:32]}.kernel"

    def checksum(content: bytes) -> bytes:
        return hashlib.sha256(key.encode() + content).digest()

    with suppress(OSError):
        stored = path.read_bytes()
        if stored[:32] == checksum(stored[32:]):
            return stored[32:]
    content = make()
    with suppress(OSError, ValueError):
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, checksum(content) + content)
    return content
