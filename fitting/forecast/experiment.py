"""The experiment of Fehrman and Meliza (2024): a neuron under chaotic and synaptic currents."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from odesim.errors import SolverError, check_choice, check_number
from odesim.fitting.forecast.settings import DT
from odesim.models.files import load_model
from odesim.recording import Array, Recording, SignalLabel, Stimulus

if TYPE_CHECKING:
    from odesim.models.base import Model

CURRENT, VOLTAGE = SignalLabel("current", "µA/cm²"), SignalLabel("voltage", "mV")
#: The paper's factor from the Lorenz system's x to the current, in µA/cm².
AMPLITUDES = {"cs_1": 1.8, "cs_2": 0.5}
#: Of the solver. A tighter one moves the voltage by less than the studies resolve.
TOLERANCE = 1e-5
_BURST_MS = 50.0
_LARGEST_CURRENT = 100.0  # µA/cm², as in the paper's control


def check_record(duration: float, broadband: float, name: str = "The duration in ms") -> None:
    check_number(name, duration, at_least=1, at_most=200_000)
    check_number("broadband", broadband, at_least=0, at_most=100)


@dataclass(frozen=True)
class Experiment:
    """A Connor-Stevens neuron, "cs_1" or "cs_2", with synaptic input that nobody measures.

    Torch is imported only once it is simulated, so that its settings are checked at once.
    """

    neuron: str
    snr: float = 5.0

    def __post_init__(self) -> None:
        check_choice("neuron", self.neuron, AMPLITUDES)
        check_number("snr", self.snr, at_least=0.01)

    @property
    def model(self) -> "Model":
        return load_model(self.neuron)

    def currents(self, trials: int, duration: float, rng: np.random.Generator) -> Array:
        """(2, trials, samples): a chaotic current to inject, and the noise that goes with it."""
        from odesim.fitting.forecast.currents import lorenz, synaptic_noise

        drive = AMPLITUDES[self.neuron] * lorenz(trials, round(duration / DT), rng)
        return np.stack([drive, synaptic_noise(drive, self.snr, rng)])

    def respond(self, current: Array) -> Array:
        """The voltage, from rest."""
        from odesim.solvers import simulate

        voltage = simulate(
            self.model.requires_grad_(False), current, DT, tolerance=TOLERANCE
        ).numpy()
        if not np.isfinite(voltage).all():
            raise SolverError(f"{self.neuron} cannot be solved under this current. Use less.")
        return voltage

    def record(self, duration: float, seed: int = 0, broadband: float = 0.0) -> Recording:
        """`duration` ms of voltage and injected current.

        `broadband` is the root mean square of white noise added to the injected current, in
        µA/cm². The chaotic current alone is too slow to show what one sample of current does.
        The noise comes in bursts, so that the cell is seen both driven hard and left alone.
        """
        check_record(duration, broadband)
        rng = np.random.default_rng(seed)
        drive, noise = self.currents(1, duration, rng)[:, 0]
        burst = round(_BURST_MS / DT)
        levels = rng.permutation(np.linspace(1, 0, -(-len(drive) // burst)) ** 4)
        envelope = np.repeat(levels / np.sqrt(np.mean(levels**2)), burst)[: len(drive)]
        drive += broadband * envelope * rng.standard_normal(len(drive))
        drive = drive.clip(-_LARGEST_CURRENT, _LARGEST_CURRENT)
        stimulus = Stimulus(drive, DT, channel=CURRENT)
        return Recording(stimulus, self.respond(drive + noise), VOLTAGE, name=self.neuron)
