"""A rig with no hardware behind it. A real one would call its driver in `record`."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from odesim import InputError, Recording, SignalLabel, Stimulus
from odesim.scripts.extending import Bench, key, make_protocol


@dataclass
class Keys:
    """The keys `hardware.*`."""

    noise_na: float = key(0.01, "the standard deviation of each sweep's noise", may_change=True)


@dataclass
class PretendRig:
    """Its cell opens at 0.2 per ms for each unit of light, closes at 0.1, and passes -2 nA."""

    noise_na: float
    repeats: int
    random: np.random.Generator

    def record(self, stimulus: Stimulus) -> Recording:
        opened = [0.0]
        for light in stimulus.input[:-1]:
            rate = 0.2 * light + 0.1
            steady = 0.2 * light / rate
            opened.append(steady + (opened[-1] - steady) * np.exp(-rate * stimulus.dt))
        sweeps = self.random.normal(
            -2 * np.array(opened), self.noise_na, (self.repeats, len(opened))
        )
        return Recording(stimulus, sweeps.mean(0), SignalLabel("current", "nA"), repeats=sweeps)


def prepare(config: Mapping[str, Any]) -> Bench:
    """Check the keys. No hardware is touched until `connect`."""
    noise, protocol = config["hardware"]["noise_na"], make_protocol(config)
    if noise < 0:
        raise InputError(f"hardware.noise_na is {noise}. Set it to at least 0.")

    @contextmanager
    def connect(recorded: int) -> Iterator[PretendRig]:
        # A real rig opens its device here, and turns the light off in a `finally`.
        yield PretendRig(noise, protocol.repeats, np.random.default_rng([config["seed"], recorded]))

    return Bench(connect, protocol, cell="a pretended cell")
