"""One long run of a model that forgets its past, as several short ones side by side."""

import numpy as np
import torch

from odesim.models.base import Model
from odesim.recording import Array
from odesim.solvers import simulate

_PIECES, _FEWEST_SAMPLES, _SEAM = 8, 400_000, 1000


def euler_run(model: Model, u: Array, dt: float) -> Array:
    """The output under forward Euler, as `simulate` gives it.

    Eight pieces take the time of about two, in SIMD lanes. Each begins early and must have met
    the piece before it by their seam. If one has not, the run is repeated whole.
    """
    with torch.no_grad():
        if len(u) >= _FEWEST_SAMPLES:
            lead = len(u) // (4 * _PIECES)
            length = -(-(len(u) + (_PIECES - 1) * lead) // _PIECES)
            starts = np.minimum(np.arange(_PIECES) * (length - lead), len(u) - length)
            pieces = torch.from_numpy(np.stack([u[start : start + length] for start in starts]))
            y = simulate(model, pieces, dt, method="euler").numpy()
            known = starts[:-1] + length - starts[1:]
            seams = np.stack([y[i + 1, k - _SEAM : k] for i, k in enumerate(known)])
            if np.allclose(seams, y[:-1, -_SEAM:], rtol=1e-9, atol=1e-10):
                return np.concatenate([y[0], *(y[i + 1, k:] for i, k in enumerate(known))])
        return simulate(model, torch.from_numpy(u), dt, method="euler").numpy()
