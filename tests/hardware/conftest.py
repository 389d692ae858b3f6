import numpy as np
import pytest

from odesim import Stimulus, load_model
from odesim.hardware import NidaqSettings, SimulatedDevice, VirtualCell

TWO_STATES = """\
name: two
states: [C, O]
start: C
parameters: {k_open: 0.2, k_close: 0.1, g: -2.0}
transitions:
  C -> O: k_open * u
  O -> C: k_close
output: g * O
"""


@pytest.fixture(scope="session")
def two_states(tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "two.yaml"
    path.write_text(TWO_STATES)
    return load_model(path)


@pytest.fixture
def simulated(two_states):
    """Makes a simulated device with the two-state channel behind it."""

    def make(noise=0.0, speed=1000.0, product="PCIe-6321", **wiring):
        cell = VirtualCell(two_states, noise)
        settings = NidaqSettings(**{"baseline_ms": 5.0, **wiring})
        return SimulatedDevice(cell, settings, speed=speed, product=product)

    return make


@pytest.fixture
def step():
    """Makes 400 samples with light from the 100th to the `end`."""

    def make(level=2.0, dt=0.1, end=300):
        samples = np.arange(400)
        return Stimulus(level * ((samples >= 100) & (samples < end)), dt)

    return make


@pytest.fixture
def closed_form():
    """The two-state channel's response to `step`."""

    def respond(level=2.0, dt=0.1):
        time, rate = (np.arange(400) - 100) * dt, 0.2 * level + 0.1
        rise = 0.2 * level / rate * -np.expm1(-rate * time.clip(0, 200 * dt))
        return -2 * rise * np.exp(-0.1 * (time - 200 * dt).clip(0))

    return respond
