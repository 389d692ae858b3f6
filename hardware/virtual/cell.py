"""A simulated cell that stands in for a rig."""

import zlib
from collections.abc import Iterable
from typing import Self

import numpy as np

from odesim.errors import InputError, check_number
from odesim.hardware.rig import Repetition
from odesim.hardware.virtual.artefacts import Artefacts
from odesim.hardware.virtual.channel_noise import noisy_occupancies, outputs_of
from odesim.hardware.virtual.preparation import Preparation, check_finite
from odesim.models.base import Model
from odesim.recording import Array, Recording, SignalLabel, Stimulus
from odesim.solvers import respond


class VirtualCell:
    """A model with noise and, if wanted, with the faults of a real rig.

    Its recordings state their gaps, but never its amplifier: a fit must find that out.

    Args:
        model: The cell.
        noise: The standard deviation of the averaged recording, in the output's unit.
        seed: Fixes the noise, the hum and the drift.
        noise_tau_ms: The noise's correlation time; 0 is white. The noise is added last, so the
            amplifier's filter does not change it.
        channel_noise: α of Pagnier et al., Eq. 10, in 1/√ms. It shakes the occupancies of each
            single repeat, and the measurement noise is added to that.
        protocol: How many repeats a recording has, and the gap after each.
        method: How the solver steps, as in `simulate`.
        unit: The output's unit. Series resistance takes an output without one to be in nA.
        artefacts: The faults of rig and cell. Without any, every repeat starts from rest.
        resting_input: The input in the gaps. None is the first sample of the coming stimulus.

    Raises:
        InputError: If a value is out of range, or the model cannot have that noise or fault.
    """

    def __init__(
        self,
        model: Model,
        noise: float = 0.0,
        seed: int = 0,
        *,
        noise_tau_ms: float = 0.0,
        channel_noise: float = 0.0,
        protocol: Repetition | None = None,
        method: str = "auto",
        unit: str = "",
        artefacts: Artefacts | None = None,
        resting_input: float | None = None,
    ) -> None:
        check_number("noise", noise, at_least=0)
        check_number("noise_tau_ms", noise_tau_ms, at_least=0)
        check_number("seed", seed, at_least=0, whole=True)
        check_number("channel_noise", channel_noise, at_least=0)
        if resting_input is not None:
            check_number("resting_input", resting_input)
        if not isinstance(artefacts, Artefacts | None):
            raise InputError(
                f"artefacts is {artefacts!r:.80}. Give one such as Artefacts(filter_hz=5000)."
            )
        if channel_noise and not model.occupancies:
            raise InputError(
                f"The states of {model.name} are not occupancies, so it has no channel noise. Use "
                "a kinetic scheme, or leave channel_noise at 0."
            )
        self.model = model
        self.channel_noise = channel_noise
        self.noise = noise
        self.noise_tau_ms = noise_tau_ms
        self.protocol = protocol or Repetition()
        self.method = method
        self.seed = seed
        self.channel = SignalLabel("output", unit)
        self.artefacts = Artefacts() if artefacts is None else artefacts
        self.resting_input = resting_input
        # Noise, rundown, hum and drift follow from this count. Memory needs `resume` too.
        self.recorded = 0
        self._preparation = (
            Preparation(model, artefacts, seed, channel_noise, method, unit) if artefacts else None
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        """There is nothing to switch off."""

    def record(self, stimulus: Stimulus, clean: Array | None = None) -> Recording:
        """Play the stimulus as often as the protocol says.

        Args:
            stimulus: What to play.
            clean: The noiseless response from rest, if the caller has it already.

        Returns:
            The mean of the repeats, with the repeats themselves. No baseline is subtracted.

        Raises:
            InputError: If the model diverges, or a cell with artefacts is given `clean`.
        """
        number, gap_ms = self.recorded + 1, self.protocol.dark_gap_ms
        random = np.random.default_rng([self.seed, zlib.crc32(b"cell"), number])
        if self._preparation is None:
            repeats = self._ideal_repeats(stimulus, clean, random)
        elif clean is None:
            repeats = self._faulty_repeats(self._preparation, stimulus, random)
        else:
            raise InputError(
                "A cell with artefacts works out its own response, so it cannot run in a batch. "
                "Run it alone, or leave the artefacts off."
            )
        self.recorded = number
        return Recording(
            stimulus,
            repeats.mean(axis=0),
            self.channel,
            repeats=repeats,
            name=f"recording {number}",
            rest_ms=gap_ms,
            gap_ms=gap_ms,
        )

    def resume(self, stimuli: Iterable[Stimulus]) -> None:
        """Bring a new cell to where one with its seed stood after recording these stimuli."""
        for stimulus in stimuli:
            if self.artefacts.memory:
                self.record(stimulus)
            else:
                self.recorded += 1

    def _ideal_repeats(
        self, stimulus: Stimulus, clean: Array | None, random: np.random.Generator
    ) -> Array:
        if clean is None:
            clean = respond(self.model, stimulus, method=self.method)
        check_finite(self.model, clean)
        noise = self._noise(random, clean.shape, stimulus.dt)
        if self.channel_noise:
            paths = noisy_occupancies(
                self.model, stimulus, self.channel_noise, len(noise), random, self.method
            )
            clean = outputs_of(self.model, stimulus, paths)
        return clean + noise

    def _faulty_repeats(
        self, preparation: Preparation, stimulus: Stimulus, random: np.random.Generator
    ) -> Array:
        repeats = self._noise(random, (len(stimulus),), stimulus.dt)
        gap_ms, level = self.protocol.dark_gap_ms, stimulus.input[0]
        if self.resting_input is not None:
            level = np.full_like(level, self.resting_input)
        for earlier, repeat in enumerate(repeats, self.recorded * len(repeats)):
            preparation.rest(gap_ms, level)
            repeat += preparation.sweep(stimulus, earlier, gap_ms, random)
        return repeats

    def _noise(self, random: np.random.Generator, shape: tuple[int, ...], dt: float) -> Array:
        count = self.protocol.repeats
        noise = unit_noise(random, (count, *shape), dt, self.noise_tau_ms)
        return noise * self.noise * np.sqrt(count)


def unit_noise(
    random: np.random.Generator, shape: tuple[int, ...], dt: float, tau_ms: float
) -> Array:
    """Noise of deviation 1, as (sweeps, samples, ...), with that correlation time."""
    noise = random.standard_normal(shape)
    if tau_ms > 0:
        from scipy.signal import lfilter  # slow to import, and white noise does not need it

        keep = np.exp(-dt / tau_ms)
        noise[:, 1:] *= np.sqrt(1 - keep**2)
        noise = lfilter([1.0], [1.0, -keep], noise, axis=1)
    return noise
