"""Shares the machine's cores among processes."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import joblib

_SHARE = "ODESIM_CORES"
_LIMITS = (_SHARE, "OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")


def count_cores() -> int:
    """Those that this process may use, as a container, a Slurm job or a sweep limits them."""
    cores, share = int(joblib.cpu_count()), os.environ.get(_SHARE, "")
    return min(cores, int(share) or 1) if share.isdecimal() else cores


@contextmanager
def threads_for_children(count: int) -> Iterator[None]:
    """Processes started inside this use that many threads, or the user's own limit if it is less.
    Torch, BLAS and the compiled solver all heed it."""
    before = {name: os.environ.get(name) for name in _LIMITS}
    for name, limit in before.items():
        own = int(limit) if limit and limit.isdecimal() and int(limit) else count
        os.environ[name] = str(max(1, min(count, own)))
    try:
        yield
    finally:
        for name, limit in before.items():
            if limit is None:
                del os.environ[name]
            else:
                os.environ[name] = limit
