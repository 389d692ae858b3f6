"""The dark level of one recorded light signal, and the light that stands clear of its noise.

A photodiode or a copy of an LED's drive reads some offset in the dark, with noise and hum on top.
`find_floor` measures these, and `remove_floor` gives the light alone. Whether a signal is light
at all, and whether its floor is darkness or a background, is decided in `odesim.io.light`.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from odesim.recording import Array

Flags = NDArray[np.bool_]

#: In standard deviations. Gaussian noise passes it once in 10^9 samples.
CLEAR = 6.0
_BRIGHT = 2 * CLEAR  # a level this high has no sample below CLEAR, so it needs no averaging
_BAND = 4.0  # standard deviations that hold all but 1 in 16,000 samples of the floor
_MAD_TO_SD = 1.4826  # for Gaussian noise
_SHORTEST_FLOOR = 8  # samples; fewer give no estimate of noise
_FEWEST_DARK = 32  # samples in all; they give the noise to an eighth
_MOST_SAMPLES = 200_000  # give the floor to 0.3% of its noise; more only cost time
_WIDTHS = (4, 16, 64, 256, 1024)  # of the running means in which dim light is sought
_MOST_DRIFT = 0.05  # of the range; a floor that moves further is a ramp of light
_SETTLING_MS = 1.0  # a detector with a bandwidth of some kHz has stopped ringing by then
_SHARP_EDGE_MS = 0.25  # an edge this quick is a step, seen through a filter of 1.4 kHz or more
_STEP_WIDTH = 8  # samples on each side of a step between two lit levels
_ROUNDING = 5e-4  # of a level; below the gain error of a data-acquisition card


@dataclass(frozen=True)
class Floor:
    """The lowest level at which a signal stays, in the signal's unit.

    Attributes:
        level: The level in the middle of the sweep.
        noise: The standard deviation around it, hum included. It is 0 for a clean signal.
        drift: How much the level rises from the first sample to the last.
    """

    level: float
    noise: float = 0.0
    drift: float = 0.0

    def line(self, count: int) -> Array:
        """The level at each of a sweep's `count` samples."""
        return self.level + self.drift * np.linspace(-0.5, 0.5, count)


def find_floor(values: Array, span: float) -> Floor | None:
    """Measure the lowest level at which a signal stays.

    Args:
        values: One sweep, all finite.
        span: The range of the signal over all sweeps, which bounds the drift.

    Returns:
        None if the signal stays nowhere near its bottom, as a sine or a random walk does not.
    """
    if len(values) < 2 * _SHORTEST_FLOOR:
        return None
    level, noise = _seed(values)
    flicker = _flicker(values, level, span)
    if noise == 0 and not flicker:
        return Floor(level)
    floor = _grow(values, Floor(level, max(noise, flicker)), flicker, span)
    inside = np.abs(values - floor.line(len(values))) <= CLEAR * floor.noise
    if np.count_nonzero(inside) < _FEWEST_DARK:
        return None
    begin, end = max(runs(inside), key=lambda run: run[1] - run[0])
    # Noise keeps turning, while the trough of a smooth waveform turns once.
    moves = np.sign(np.diff(values[begin:end]))
    turns = np.count_nonzero(np.diff(moves[moves != 0]))
    at_an_end = inside[:_SHORTEST_FLOOR].all() or inside[-_SHORTEST_FLOOR:].all()
    return floor if turns >= 4 and (at_an_end or end - begin >= len(values) / 10) else None


def remove_floor(values: Array, floor: Floor, dt: float) -> Array:
    """The light above a floor: exactly 0 in the dark, and one exact level where it is held.

    Ramps, sines and other moving light keep their samples, less the floor. `dt` is in ms.
    """
    above = values - floor.line(len(values))
    if floor.noise == 0:
        return np.maximum(above, 0.0)
    lit, spurious = _bright(above, floor.noise)
    quiet = above[~lit & ~spurious & (np.abs(above) < CLEAR * floor.noise)]
    noise = _Noise.of(quiet, floor.noise)
    lit = _with_dim(np.where(spurious, 0.0, above), lit, noise)
    light = np.where(lit, np.maximum(above, 0.0), 0.0)
    for begin, end in runs(lit):
        _hold_levels(above[begin:end], light[begin:end], noise, dt)
    return light


def runs(flags: Flags) -> list[tuple[int, int]]:
    """The first sample of each stretch of True, and the sample after its last."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def _spread(values: Array) -> float:
    """A standard deviation that outliers do not raise."""
    return _MAD_TO_SD * float(np.median(np.abs(values - np.median(values))))


def _running_mean(values: Array, width: int) -> Array:
    """Element k is the mean of `values[k : k + width]`."""
    sums = np.concatenate([[0.0], np.cumsum(values)])
    return (sums[width:] - sums[:-width]) / width


def _seed(values: Array) -> tuple[float, float]:
    """A first level and noise, from the short blocks of samples that lie lowest."""
    width = int(np.clip(len(values) // 100, _SHORTEST_FLOOR, 32))
    blocks = values[: len(values) // width * width].reshape(-1, width)
    means, deviations = blocks.mean(axis=1), (blocks - blocks[:, :1]).std(axis=1, ddof=1)
    low = means <= means.min() + 0.1 * np.ptp(values)
    low[0] |= means[0] <= means.min() + 0.3 * np.ptp(values)  # an undershoot may lie below it
    noise = float(np.quantile(deviations[low], 0.25, method="lower"))
    calm = low & (deviations <= 3 * noise)
    if noise == 0:
        held = np.median(blocks[calm], axis=1)
        return 0.0 if (held == 0).any() else float(held.min()), 0.0
    # An undershoot passes through its levels, while the floor is a level that many blocks share.
    # The first block counts too, since no flash came before it.
    levels = np.sort(means[calm])
    shared = np.searchsorted(levels, levels + noise) - np.searchsorted(levels, levels - noise)
    level = float(levels[np.argmax(shared >= shared.max() / 2)])
    return min(level, float(means[0])) if calm[0] else level, noise


def _flicker(values: Array, level: float, span: float) -> float:
    """Half a step of the converter, if the signal flips by single steps around `level`."""
    near = np.abs(values[:_MOST_SAMPLES] - level) < 0.02 * span
    moves = np.diff(values[:_MOST_SAMPLES])
    sizes = np.abs(moves[near[1:] & near[:-1] & (moves != 0)])
    if not len(sizes):
        return 0.0
    single = near[1:] & np.isclose(np.abs(moves), sizes.min(), rtol=0.01, atol=0)
    flips = np.count_nonzero(single[1:] & single[:-1] & (moves[1:] * moves[:-1] < 0))
    return float(sizes.min()) / 2 if flips >= 3 else 0.0


def _grow(values: Array, floor: Floor, least_noise: float, span: float) -> Floor:
    """Widen a band around the seed until it holds the floor's noise, hum and drift."""
    stride = -(-len(values) // _MOST_SAMPLES)
    place, values = np.linspace(-0.5, 0.5, len(values))[::stride], values[::stride]
    least_noise = max(least_noise, floor.noise / 2)
    before, lowest = -1, float(values.min())
    for _ in range(40):  # hum widens the band by 40% a round, so this reaches any amplitude
        inside = np.abs(values - floor.level - floor.drift * place) <= _BAND * floor.noise
        count = int(np.count_nonzero(inside))
        if count < _SHORTEST_FLOOR or count == before:
            break
        before, near, at = count, values[inside], place[inside]
        drift = _drift(near, at)
        drift = drift if floor.noise / 2 < abs(drift) <= _MOST_DRIFT * span else 0.0
        near = near - drift * at
        level = float(np.median(near))
        # The median and its deviation move in whole steps of the converter, and the mean does not.
        core = near[np.abs(near - level) <= _BAND * max(_spread(near), least_noise)]
        noise = max(float(core.std()), least_noise)
        floor = Floor(float(core.mean()), noise, drift)
        raised = values[inside & (values > lowest)] - lowest
        clipped = np.count_nonzero(values[inside] == lowest) > count / 4
        if clipped and len(np.unique(raised)) > _SHORTEST_FLOOR:
            # The converter has clipped the lower half of the noise, so the upper half gives it.
            floor = Floor(lowest, max(float(np.sqrt(np.mean(raised**2))), least_noise))
    return _below_dim_light(values - floor.drift * place, floor)


def _drift(values: Array, place: Array) -> float:
    """The slope of the floor over the sweep, or 0 where a step of dim light could have made it."""
    if len(values) < 16 * _SHORTEST_FLOOR:
        return 0.0
    levels, places = ([part.mean() for part in np.array_split(v, 16)] for v in (values, place))
    slopes = np.diff(levels) / np.diff(places)
    first, second = np.triu_indices(16, 1)
    rises, distances = (np.take(v, second) - np.take(v, first) for v in (levels, places))
    slope = float(np.median(rises / distances))
    # A drift shows between all neighbours, and a step between two only.
    return slope if abs(slope - np.median(slopes)) <= max(abs(slope) / 2, _spread(slopes)) else 0.0


def _below_dim_light(values: Array, floor: Floor) -> Floor:
    """Leave out light that is dim enough to lie in the floor's band, and so raises its mean."""
    near = values[np.abs(values - floor.level) <= _BAND * floor.noise]
    width = len(near) // 32
    if width < _SHORTEST_FLOOR:
        return floor
    blocks = near[: 32 * width].reshape(32, width)
    means = blocks.mean(axis=1)
    scatter = max(_spread(np.diff(means)) / np.sqrt(2), floor.noise / np.sqrt(width))
    ordered = np.sort(means)
    gaps = np.flatnonzero(np.diff(ordered)[1:] > CLEAR * scatter) + 1
    if not len(gaps) or means[0] > ordered[gaps[0]]:
        return floor
    dark = blocks[means <= ordered[gaps[0]]]
    return replace(floor, level=float(dark.mean()), noise=max(float(dark.std()), floor.noise / 3))


@dataclass(frozen=True)
class _Noise:
    """The standard deviation of means over 1, 4, 16, ... dark samples.

    It is measured, since hum and filtered noise average out more slowly than white noise.
    """

    widths: tuple[int, ...]
    deviations: tuple[float, ...]

    @classmethod
    def of(cls, dark: Array, sample: float) -> "_Noise":
        dark = dark[:_MOST_SAMPLES]
        widths, deviations = [1], [sample]
        for width in (w for w in _WIDTHS if len(dark) >= 16 * w):
            means = _running_mean(dark, width)
            # Light only adds, so the means below the floor show the noise alone.
            below = _MAD_TO_SD * float(np.median(-means[means <= 0])) if means.min() <= 0 else 0.0
            widths.append(width)
            deviations.append(max(below, sample / np.sqrt(width)))
        return cls(tuple(widths), tuple(deviations))

    def over(self, width: int) -> float:
        """The deviation of a mean over `width` samples."""
        return float(np.interp(width, self.widths, self.deviations))


def _bright(above: Array, noise: float) -> tuple[Flags, Flags]:
    """The samples that are lit beyond doubt, and those that are spikes or ringing."""
    lit, spurious = np.zeros(len(above), dtype=bool), np.zeros(len(above), dtype=bool)
    # Interference is taken to stay under 1% of the sweep's brightest light.
    tallest_spike = max(_BRIGHT * noise, 0.01 * above.max())
    for begin, end in runs(above > CLEAR * noise):
        peak, length = above[begin:end].max(), end - begin
        # Each crest of a ringing follows a trough that is deeper than the crest is high.
        trough = -above[max(0, begin - 2 * length - 8) : begin].min(initial=0.0)
        if trough > max(peak, CLEAR * noise) or (length <= 2 and peak <= tallest_spike):
            # The samples beside a spike are dark, while those beside a crest of dim light are not.
            beside = np.r_[above[max(0, begin - 4) : begin], above[end : end + 4], 0.0]
            spurious[begin:end] = trough > peak or beside.mean() < 2 * noise
        elif peak > _BRIGHT * noise:
            lit[begin:end] = True
    return lit, spurious


def _with_dim(above: Array, lit: Flags, noise: _Noise) -> Flags:
    """Add the light that shows only in a mean over several samples."""
    lit, sample = lit.copy(), noise.over(1)
    for width in noise.widths[1:] or _WIDTHS[:1]:
        means = _running_mean(np.where(lit, 0.0, above), width)
        for first, last in runs(means > max(CLEAR * noise.over(width), sample)):
            best = first + int(means[first:last].argmax())
            unlit = best + np.flatnonzero(~lit[best : best + width])
            if len(unlit) < width / 2:
                continue  # an earlier stretch has reached this far
            middle = int(unlit[len(unlit) // 2])
            level = float(means[first:last].mean())
            # A fall of the sum by this much is odds of e^12 that the light has ended.
            patience = 12 * width * noise.over(width) ** 2 / level
            end = middle + _reach(above[middle:], lit[middle:], level, patience)
            begin = middle - _reach(above[:middle][::-1], lit[:middle][::-1], level, patience)
            if end - begin > 2 and np.median(above[begin:end]) > sample:
                lit[begin:end] = True
    for begin, end in runs(~lit):  # noise may pull a few samples of dim light under the threshold
        beside_light = begin > 0 and end < len(lit)
        if beside_light and above[begin:end].mean() > CLEAR / 2 * sample:
            lit[begin:end] = True
    return lit


def _reach(above: Array, lit: Flags, level: float, patience: float) -> int:
    """How many samples are likelier at `level` than dark, up to the next that is known as lit."""
    count = 256
    while True:
        known = np.flatnonzero(lit[:count])
        gains = above[: known[0] if len(known) else count] - level / 2
        sums = np.concatenate([[0.0], np.cumsum(gains)])
        ended = np.flatnonzero(np.maximum.accumulate(sums) - sums > patience)
        if len(ended):
            return int(sums[: ended[0]].argmax())
        if len(known) or count >= len(above):
            return int(sums.argmax())
        count *= 4


def _hold_levels(above: Array, light: Array, noise: _Noise, dt: float) -> None:
    """Write one exact level into `light` for each flat part of one lit stretch."""
    levels: list[float | None]
    if (whole := _level(above, noise, dt)) is not None:
        edges, levels = [0, len(above)], [whole]
    else:
        edges = [0, *_steps(above, noise), len(above)]
        levels = [
            _level(above[a:b], noise, dt) if b - a >= _STEP_WIDTH else None
            for a, b in pairwise(edges)
        ]
    around = [0.0, *levels, 0.0]
    for k, (begin, end) in enumerate(pairwise(edges)):
        if (level := levels[k]) is not None:
            light[begin:end] = level
            part, held = above[begin:end], light[begin:end]
            _draw_edge(part, held, level, around[k], noise.over(1), dt)
            _draw_edge(part[::-1], held[::-1], level, around[k + 2], noise.over(1), dt)


def _settling(count: int, dt: float) -> int:
    """The samples at each end of a stretch that may belong to its edge."""
    return min(max(1, round(_SETTLING_MS / dt)), count // 3)


def _level(above: Array, noise: _Noise, dt: float) -> float | None:
    """The level of a stretch that is flat within the noise between its edges, or None."""
    margin = _settling(len(above), dt)
    core = above[margin : len(above) - margin]
    level, sample = float(core.mean()), noise.over(1)
    if level <= 0 or (len(core) < 4 and np.ptp(above) > 2 * _BAND * sample):
        return None
    # Light brings noise of its own. Past a few percent, that is a noise stimulus.
    own = _spread(np.diff(core)) / np.sqrt(2) if len(core) >= _SHORTEST_FLOOR else 0.0
    scale = max(1.0, min(own, max(2 * sample, 0.02 * level)) / sample)
    if core.std() > (1.3 + 3 / np.sqrt(len(core))) * scale * sample:
        return None
    if np.abs(core - level).max() > _BRIGHT * scale * sample:
        return None  # a brief flash on top of the level
    if (width := len(core) // 8) >= 4:
        means = core[: 8 * width].reshape(8, width).mean(axis=1)
        if means.std() > max(2.5 * noise.over(width), sample / 3) * scale:
            return None
    # Digits below the noise say nothing, and would put a drive of 2 V above a limit of 2 V.
    shorter = (float(f"{level:.{digits}g}") for digits in range(1, 18))
    return next(s for s in shorter if abs(s - level) <= min(2 * sample, _ROUNDING * level))


def _steps(above: Array, noise: _Noise) -> list[int]:
    """The samples at which light jumps to another level. A slope is no jump."""
    width = _STEP_WIDTH
    if len(above) < 4 * width:
        return []
    means = _running_mean(above, width)
    change = np.abs(means[width:] - means[:-width])
    clear = change > CLEAR * np.sqrt(2) * noise.over(width)
    steps = []
    for first, last in runs(clear):
        at = first + int(change[first:last].argmax())
        # Half of a jump happens within a few samples, which is not so on a ramp or a sine.
        if abs(above[at + width + 1] - above[at + width - 2]) > change[at] / 2:
            steps.append(at + width)
    return steps


def _draw_edge(
    above: Array, held: Array, level: float, before: float | None, noise: float, dt: float
) -> None:
    """Put the start of a held level where the signal is half-way there from `before`.

    A slow edge is the light's own, so it keeps its samples, but without any overshoot.
    """
    head = above[: _settling(len(above), dt)]
    if before is None or abs(level - before) < _BRIGHT * noise:
        return
    progress = (head - before) / (level - before)
    arrived = progress >= 1 - max(0.1, _BAND * noise / abs(level - before))
    rising = progress[: int(arrived.argmax()) if arrived.any() else len(head)]
    if np.count_nonzero(rising > 0.1) * dt <= _SHARP_EDGE_MS:
        held[: len(rising)] = np.where(rising < 0.5, before, level)
    else:
        held[: len(rising)] = before + rising.clip(0, 1) * (level - before)
