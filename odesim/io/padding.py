"""The zeros or NaN with which acquisition software fills up an aborted sweep."""

import numpy as np

from odesim.recording import Array

_SHORTEST = 8  # a few zeros in a row occur by chance in coarsely digitised noise


def recorded_length(output: Array, input: Array | None, keep_zeros: bool) -> int:
    """The number of samples before any padding. Zeros that a simulation could give are data."""
    end = _after_last(~np.isnan(output))
    last = _after_last(output[:end] != 0)
    if keep_zeros or last == 0 or end - last < _SHORTEST:
        return end
    before = output[max(0, last - 200) : last]
    before = before[np.isfinite(before)]
    size = np.abs(output[np.isfinite(output)]).max()
    if len(before) < 3 or np.abs(before).max() < 1e-9 * size:
        return end  # it has decayed into rounding error
    if is_noisy(before):
        return last
    # Without noise, only a jump to zero that no step of the input explains is an abort.
    steps = np.abs(np.diff(before))
    resolution = steps[steps > 0].min(initial=np.inf if steps.any() else 0)
    jumps = abs(before[-1]) > max(3 * steps[-3:].max(), 3 * resolution, 1e-4 * size)
    driven = input is not None and np.ptp(input[max(0, last - 2) : last + 1]) != 0
    return last if jumps and not driven else end


def is_noisy(values: np.ndarray) -> bool:
    """Whether a signal keeps moving and keeps turning, as a measurement does."""
    signs = np.sign(np.diff(values[np.isfinite(values)]))
    moves = signs[signs != 0]
    turns = np.count_nonzero(moves[1:] != moves[:-1])
    return bool(len(moves) > len(signs) / 2 and turns > max(2, len(signs) / 20))


def _after_last(flags: np.ndarray) -> int:
    return len(flags) - int(flags[::-1].argmax()) if flags.any() else 0
