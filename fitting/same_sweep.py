"""Tells a copy of a recording from a repeat of its stimulus: only a copy has the same noise."""

import math

import numpy as np

from odesim.recording import Array, Recording

_GLANCE = 64  # samples: two recordings that differ nearly always do so in as many
_FEWEST_SHARED = 8  # samples
# A share of the second differences. Noise of their own sets two sweeps apart by over 1 of those.
_SAME_NOISE = 0.05
# A rounded copy must follow this many turns of the noise. A repeat would do so by one chance in 2
# for each.
_FEWEST_TURNS = 30
# A resampling filter is sought this many of the longer steps either way, which is how far that of
# `read.downsample` reaches. The cap keeps one regression under a second.
_REACH, _MOST_TAPS = 12, 801
_ROWS_PER_TAP = 2  # so that fitting the filter leaves at least 70% of unrelated noise


def are_same_sweep(one: Recording, other: Recording) -> bool:
    """True if one output is a copy of the other, on the files' clocks or from their first samples.

    It may have been cut, offset, rounded, filtered or resampled.
    """
    dt, lag = one.stimulus.dt, other.stimulus.start - one.stimulus.start
    if math.isclose(dt, other.stimulus.dt, rel_tol=1e-6):
        for shift in {round(lag / dt), 0}:
            a, b = one.output[max(shift, 0) :], other.output[max(-shift, 0) :]
            length = min(len(a), len(b))
            a, b = a[:length], b[:length]
            if length >= _FEWEST_SHARED and (_are_equal(a, b) or _is_rounded(a, b)):
                return True
    return any(_is_filtered(one, other, -ms) or _is_filtered(other, one, ms) for ms in {lag, 0.0})


def _are_equal(a: Array, b: Array) -> bool:
    """But for a subtracted baseline. Where both have the same noise, fine rounding and the edges
    of a filter do not hide that."""
    length = len(a)
    for step in (max(length // _GLANCE, 1), 1):
        before, here, after = (a[n : length - 2 + n : step] for n in range(3))
        with np.errstate(invalid="ignore"):  # masked samples may hold anything
            apart, jitter = here - b[1 : length - 1 : step], before - 2 * here + after
        if not (known := np.isfinite(apart) & np.isfinite(jitter)).any():
            return False
        apart, size = _off_centre(apart[known]), np.ptp(here[known])
        same_noise = np.quantile(apart, 0.8) < _SAME_NOISE * np.median(np.abs(jitter[known]))
        if not same_noise and apart.max() > 1e-6 * size:
            return False
    return bool(size)  # two noiseless recordings share any flat stretch


def _is_rounded(a: Array, b: Array) -> bool:
    """Rounding, however coarse, keeps the order of the values. Noise of their own would not."""
    for step in (max(len(a) // _GLANCE, 1), 1):
        x, y = a[::step].ravel(), b[::step].ravel()
        known = np.isfinite(x) & np.isfinite(y)
        x, y = x[known], y[known]
        if (np.diff(y[np.lexsort((y, x))]) < 0).any():
            return False
    # Noiseless responses of two sizes are in one order too, but neither has lost any values.
    fewer, more = sorted(len(np.unique(signal)) for signal in (x, y))
    turns = min(_count_turns(signal) for signal in (x, y))
    close = np.ptp(x - y) < 0.2 * min(np.ptp(x), np.ptp(y)) if turns >= _FEWEST_TURNS else False
    return bool(close and fewer < 0.9 * more)


def _count_turns(signal: Array) -> int:
    """How often a sample lies above both its neighbours, or below both."""
    moves = np.sign(np.diff(signal))
    return int(np.count_nonzero(moves[1:] * moves[:-1] < 0))


def _is_filtered(copy: Recording, source: Recording, lag_ms: float) -> bool:
    """Whether some filter of the source gives the copy, noise and all. Taking every nth sample,
    averaging and interpolating are all filters. The copy starts `lag_ms` after the source."""
    ratio, first = copy.stimulus.dt / source.stimulus.dt, lag_ms / source.stimulus.dt
    reach = min(math.ceil(_REACH * max(ratio, 1)), _MOST_TAPS // 2, len(copy) // 5)
    begin = max(math.ceil((reach - first) / ratio), 1)
    end = min(math.floor((len(source) - 2 - reach - first) / ratio), len(copy) - 1)
    if end - begin < max(needed := _ROWS_PER_TAP * (2 * reach + 2), _GLANCE):
        return False
    for count, taps in (
        (_GLANCE, np.zeros(1)),
        (2 * needed + 4 * _GLANCE, np.arange(-reach, reach + 1)),
    ):
        rows = np.linspace(begin, end - 1, min(count, end - begin)).astype(int)
        own = _at(copy, rows[:, None] + np.arange(-1, 2))
        around = _at(source, first + ratio * rows[:, None] + taps)
        known = np.isfinite(own).all(axis=1) & np.isfinite(around).all(axis=1)
        if known.sum() < _ROWS_PER_TAP * (len(taps) + 1):
            return False
        (before, here, after), around = own[known].T, around[known]
        jitter = np.median(np.abs(before - 2 * here + after))
        # The glance spares most pairs the regression: a copy stays near its source.
        near = 3 * jitter * math.sqrt(max(ratio, 1)) + np.quantile(np.abs(after - here), 0.8)
        if not np.quantile(_off_centre(here - around[:, len(taps) // 2]), 0.8) < near:
            return False
    here, around = here - here.mean(), around - around.mean(axis=0)
    weights = np.linalg.lstsq(around, here, rcond=None)[0]
    left = np.quantile(_off_centre(here - around @ weights), 0.8)
    # Resampling keeps a signal's size, which tells it from a noiseless response to another input.
    return bool(left < _SAME_NOISE * jitter and abs(weights.sum() - 1) < 0.02)


def _at(recording: Recording, places: Array) -> Array:
    """Its first output at these samples, linear between two, and NaN where it is masked."""
    below = np.floor(places + 1e-6).astype(int)
    pair = np.stack([below, np.minimum(below + 1, len(recording) - 1)])
    values = recording.output.reshape(len(recording), -1)[pair, 0]
    if recording.mask is not None:
        values = np.where(recording.mask[pair], values, np.nan)
    return values[0] + (places - below) * (values[1] - values[0])


def _off_centre(values: Array) -> Array:
    return np.abs(values - np.median(values))
