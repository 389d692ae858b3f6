"""Arithmetic that not every C library has."""

import numpy as np
from numpy.typing import ArrayLike, NDArray


def complex_exp(z: ArrayLike) -> NDArray[np.complex128]:
    """As `numpy.exp`, which aborts on complex numbers under Wine 8, where Windows is tested."""
    z = np.asarray(z)
    return np.exp(z.real) * (np.cos(z.imag) + 1j * np.sin(z.imag))
