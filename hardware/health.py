"""Is the cell still there? Holding current, noise, clipping and rundown, by recording."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from odesim.errors import check_number
from odesim.hardware.sweeps import RawRecording, at_rest
from odesim.io.units import conversion
from odesim.recording import Array, Recording, Stimulus

_HOLDING_SHIFT_NA = 0.5  # at −60 mV, the leak through a seal that has fallen to 120 MΩ
_SHORTEST_BASELINE = 10  # samples
_NEGLIGIBLE_NOISE = 1e-3  # of the response


@dataclass(frozen=True)
class HealthLimits:
    """Past any of these, a recording is left out and the run ends.

    Attributes:
        max_holding_shift: From the first recording, in the output's unit. None is 0.5 nA or, if
            the unit is no current, the largest response so far.
        max_noise_rise: As a multiple of the median of the earlier recordings.
        max_clipped: As a share of the samples.
        min_response: As a share of the first recording's response.
    """

    max_holding_shift: float | None = None
    max_noise_rise: float = 5.0
    max_clipped: float = 0.1
    min_response: float = 0.5

    def __post_init__(self) -> None:
        if self.max_holding_shift is not None:
            check_number("health.max_holding_shift", self.max_holding_shift, above=0)
        check_number("health.max_noise_rise", self.max_noise_rise, above=1)
        check_number("health.max_clipped", self.max_clipped, at_least=0, at_most=0.9)
        check_number("health.min_response", self.min_response, at_least=0, at_most=1)


@dataclass(frozen=True)
class Health:
    """What one recording shows of the cell, in the output's unit. None is not measured.

    Attributes:
        holding: The mean at rest.
        shift: The furthest that any repeat strayed from the first recording's holding level.
        noise: The standard deviation at rest, in the noisiest repeat.
        peak: The range of the response.
        clipped: The share of the samples that are masked.
        response: Its size against the first recording's, allowing for the stimulus.
        problem: Why the recording cannot be trusted.
    """

    holding: float | None
    shift: float
    noise: float | None
    peak: float
    clipped: float
    response: float | None = None
    problem: str | None = None


def examine(
    recording: Recording,
    earlier: Sequence[Health] = (),
    limits: HealthLimits | None = None,
    response: float | None = None,
) -> Health:
    """Measure a recording, and judge it against the `earlier` ones if there are `limits`."""
    repeats = recording.output[None] if recording.repeats is None else recording.repeats
    sweeps = recording.sweeps if isinstance(recording, RawRecording) else repeats
    rest = at_rest(recording.stimulus, sweeps)
    # A seal that breaks in the last repeat is in no baseline, but sets that repeat's end apart.
    ends = repeats[:, -max(len(recording) // 20, 1) :].mean(axis=1)
    holding, noise, shift = None, None, float(np.abs(ends - np.median(ends, axis=0)).max())
    if rest.shape[1] >= _SHORTEST_BASELINE:
        levels = rest.mean(axis=1)
        holding, noise = float(levels.mean()), float(rest.std(axis=1).max())
        first = next((h.holding for h in earlier if h.holding is not None), levels[0])
        shift = max(shift, float(np.abs(levels - first).max()))
    peak = float(np.ptp(recording.output[recording.counted]))
    health = Health(holding, shift, noise, peak, float(1 - recording.counted.mean()), response)
    if limits is None:
        return health
    return replace(health, problem=_problem(health, earlier, limits, recording.channel.unit))


def relative_response(
    recording: Recording, first: Recording, models: Iterable[Callable[[Stimulus], Array]]
) -> float | None:
    """The size of a response against the first one's.

    Their stimuli differ, so each is measured against a fitted model's prediction for it. A wrong
    model must not condemn a sound cell, so the ratio nearest to 1 is taken.
    """

    def gain(one: Recording, predict: Callable[[Stimulus], Array]) -> np.floating:
        expected = predict(one.stimulus)[one.counted]
        return np.vdot(expected, one.output[one.counted]) / np.vdot(expected, expected)

    with np.errstate(all="ignore"):
        ratios = [float(gain(recording, model) / gain(first, model)) for model in models]
    return min(filter(np.isfinite, ratios), key=lambda ratio: abs(ratio - 1), default=None)


def _problem(now: Health, earlier: Sequence[Health], limits: HealthLimits, unit: str) -> str | None:
    def amount(value: float) -> str:
        return f"{value:.3g} {unit}".strip()

    largest = max((health.peak for health in earlier), default=now.peak)
    per_na = conversion("nA", unit) if unit else None
    allowed = limits.max_holding_shift or (_HOLDING_SHIFT_NA * per_na if per_na else largest)
    if now.shift > allowed:
        return (
            f"the holding current moved by {amount(now.shift)}, and health.max_holding_shift is "
            f"{amount(allowed)}"
        )
    if now.clipped > limits.max_clipped:
        return (
            f"the input clipped in {now.clipped:.0%} of the samples, and health.max_clipped is "
            f"{limits.max_clipped:g}"
        )
    if now.noise is not None and (noises := [h.noise for h in earlier if h.noise is not None]):
        usual = float(np.median(noises))
        if now.noise > limits.max_noise_rise * max(usual, _NEGLIGIBLE_NOISE * largest):
            return (
                f"the noise rose from {amount(usual)} to {amount(now.noise)}, and "
                f"health.max_noise_rise is {limits.max_noise_rise:g}"
            )
    # Early fits can expect too much, so the response must also be small without any model.
    shrunk = now.peak - 6 * (now.noise or 0) < limits.min_response * largest
    if shrunk and now.response is not None and max(now.response, 0) < limits.min_response:
        return (
            f"the response ran down to {max(now.response, 0):.0%} of the first, and "
            f"health.min_response is {limits.min_response:g}"
        )
    return None
