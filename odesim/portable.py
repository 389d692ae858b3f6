"""Ways round what Wine 8 lacks, since that is where odesim is tested for Windows."""

import ctypes
import sys
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray


def complex_exp(z: ArrayLike) -> NDArray[np.complex128]:
    """As `numpy.exp`, which aborts on complex numbers under Wine."""
    z = np.asarray(z)
    return np.exp(z.real) * (np.cos(z.imag) + 1j * np.sin(z.imag))


def mend_joblib() -> None:
    """joblib wakes its own thread with an empty message, for which Wine then waits for ever.

    Under Wine it gets a message of one byte. On any real system, nothing changes.
    """
    if sys.platform == "win32" and hasattr(ctypes.windll.ntdll, "wine_get_version"):
        from joblib.externals.loky.process_executor import _ThreadWakeup

        def wake(self: Any) -> None:
            if not self._closed:
                self._writer.send_bytes(b"1")

        _ThreadWakeup.wakeup = wake
