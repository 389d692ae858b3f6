"""A simulated cell that stands in for a rig."""

import zlib
from typing import Self

import numpy as np

from odesim.errors import InputError, check_number
from odesim.hardware.rig import Protocol
from odesim.hardware.virtual.channel_noise import noisy_occupancies, outputs_of
from odesim.models.base import Model
from odesim.recording import Array, Channel, Recording, Stimulus
from odesim.solvers import respond


class VirtualCell:
    """A model with noise. Every repeat starts from rest.

    `noise` is the standard deviation of the averaged recording, in the output's unit.
    `noise_tau_ms` is its correlation time, as after an amplifier's low-pass filter; 0 is white.
    `channel_noise` is α of Pagnier et al., Eq. 10, in 1/√ms. It shakes the occupancies of each
    single repeat, and the measurement noise is added to that. `unit` labels the output.
    """

    def __init__(
        self,
        model: Model,
        noise: float = 0.0,
        seed: int = 0,
        *,
        noise_tau_ms: float = 0.0,
        channel_noise: float = 0.0,
        protocol: Protocol | None = None,
        method: str = "auto",
        unit: str = "",
    ) -> None:
        check_number("noise", noise, at_least=0)
        check_number("noise_tau_ms", noise_tau_ms, at_least=0)
        check_number("seed", seed, at_least=0, whole=True)
        check_number("channel_noise", channel_noise, at_least=0)
        if channel_noise and not model.occupancies:
            raise InputError(
                f"The states of {model.name} are not occupancies, so it has no channel noise. Use "
                "a kinetic scheme, or leave channel_noise at 0."
            )
        self.model = model
        self.channel_noise = channel_noise
        self.noise = noise
        self.noise_tau_ms = noise_tau_ms
        self.protocol = protocol or Protocol()
        self.method = method
        self.seed = seed
        self.channel = Channel("output", unit)
        # Each recording has its own random stream, so a resumed run need only set this count.
        self.recorded = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        """There is nothing to switch off."""

    def record(self, stimulus: Stimulus, clean: Array | None = None) -> Recording:
        """`clean` is the noiseless response, if the caller has it already."""
        if clean is None:
            clean = respond(self.model, stimulus, method=self.method)
        if not np.isfinite(clean).all():
            raise InputError(
                f"The virtual cell {self.model.name} diverges under this stimulus. Check its "
                "rates, or narrow the input's range."
            )
        self.recorded += 1
        random = np.random.default_rng([self.seed, zlib.crc32(b"cell"), self.recorded])
        noise = self._noise(random, clean.shape, stimulus.dt)
        if self.channel_noise:
            paths = noisy_occupancies(
                self.model, stimulus, self.channel_noise, len(noise), random, self.method
            )
            clean = outputs_of(self.model, stimulus, paths)
        repeats = clean + noise
        return Recording(
            stimulus,
            repeats.mean(axis=0),
            self.channel,
            repeats=repeats,
            name=f"recording {self.recorded}",
        )

    def _noise(self, random: np.random.Generator, shape: tuple[int, ...], dt: float) -> np.ndarray:
        count = self.protocol.repeats
        noise = random.standard_normal((count, *shape))
        if self.noise_tau_ms > 0:
            from scipy.signal import lfilter  # slow to import, and white noise does not need it

            keep = np.exp(-dt / self.noise_tau_ms)
            noise[:, 1:] *= np.sqrt(1 - keep**2)
            noise = lfilter([1.0], [1.0, -keep], noise, axis=1)
        return noise * self.noise * np.sqrt(count)
