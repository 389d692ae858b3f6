"""The misfit that shows once a residual is split by time scale.

Slow noise can swamp a residual's sum of squares, while a fast misfit stands far above the noise of
its own scale. So can white noise, with a slow misfit. Haar's transform splits the sum of squares
exactly, and each part is tested against the same part of the noise: the differences between
repeats, or else the stretches before the input changes.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import takewhile

import numpy as np

from odesim.fitting.statistics.noise import (
    CONFIDENCE,
    baselines_of,
    departures,
    noise_of_baselines,
    noise_of_repeats,
)
from odesim.recording import Array, Recording

_FEWEST = 8  # values at one scale, for its noise to be known at all


def misfit_by_scale(
    residuals: Mapping[str, Sequence[Array]], recordings: Sequence[Recording]
) -> dict[str, float]:
    """For each candidate, the least RMS that noise cannot explain in its residuals. It is empty
    if the noise is not known: where only some recordings have repeats, or none has a baseline.

    Args:
        residuals: For each candidate, those of each recording at the samples that count.
    """
    repeats = [d for recording in recordings if (d := departures(recording)) is not None]
    if len(repeats) == len(recordings):
        scales = _by_scale([np.moveaxis(d, 0, 1) for d in repeats])
        known = takewhile(_is_enough, scales)
        noises = [noise_of_repeats([np.moveaxis(p, 1, 0) for p in parts])[0] for parts in known]
    elif not repeats and (baselines := baselines_of(recordings)):
        known = takewhile(_is_enough, _by_scale(baselines))
        noises = [noise_of_baselines(parts)[0] for parts in known]
    else:
        return {}
    confidence, found = 1 - (1 - CONFIDENCE) / max(len(noises), 1), {}
    for name, series in residuals.items():
        if not all(np.isfinite(one).all() for one in series):
            continue
        squares = 0.0
        for noise, parts in zip(noises, _by_scale(series), strict=False):
            count = sum(part.size for part in parts)
            rms = math.sqrt(sum(float(np.vdot(part, part)) for part in parts) / count)
            squares += count * noise.least_misfit(rms, count, confidence) ** 2
        found[name] = math.sqrt(squares / sum(one.size for one in series))
    return found


def _is_enough(parts: Sequence[Array]) -> bool:
    return sum(map(len, parts)) >= _FEWEST


def _by_scale(series: Sequence[Array]) -> Iterator[list[Array]]:
    """Haar's details along the first axis, finest first, of each series that is long enough."""
    while series := [one[: len(one) // 2 * 2] for one in series if len(one) > 1]:
        yield [(one[1::2] - one[::2]) / math.sqrt(2) for one in series]
        series = [(one[1::2] + one[::2]) / math.sqrt(2) for one in series]
