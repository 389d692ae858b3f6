"""The paper's three studies: a neuron follows its own kind, the other kind, or a spike train."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from odesim.control.mpc import baselines
from odesim.control.mpc.controller import Controller
from odesim.control.mpc.plant import Plant
from odesim.control.mpc.settings import Drift, MPCSettings, check_study
from odesim.control.mpc.targets import mean_spike, spike_trains
from odesim.fitting.forecast.base import Forecaster, Progress
from odesim.fitting.forecast.experiment import DT, Experiment
from odesim.fitting.forecast.spikes import count_met, isi_distance, spike_distance, spike_times
from odesim.recording import Array

_TUNING_TRIALS, _TUNING_MS, _WAVEFORM_MS = 4, 500.0, 2000.0
_QUIET_S = 10


@dataclass(frozen=True, eq=False)
class Run:
    """What one controller did in every trial. `about` has its tuning, or its count of failures."""

    voltage: Array
    current: Array
    about: dict[str, float] = field(default_factory=dict)
    step_us: Array | None = None


@dataclass(frozen=True, eq=False)
class Trials:
    """`earlier` is the current that produced the target, if a neuron did."""

    plant: Plant
    target: Array
    earlier: Array | None


@dataclass(frozen=True)
class Study:
    """`target` is a neuron or "spikes". `duration` is a trial's, in ms."""

    experiment: Experiment
    target: str
    settings: MPCSettings = field(default_factory=MPCSettings)
    trials: int = 50
    duration: float = 1000.0
    drift: Drift = field(default_factory=Drift)
    threshold: float = 0.0
    seed: int = 0

    def __post_init__(self) -> None:
        check_study(self.experiment.neuron, self.target, self.trials, self.duration, self.drift)

    @property
    def kind(self) -> str:
        if self.target == "spikes":
            return "spike train"
        return "homogeneous" if self.target == self.experiment.neuron else "heterogeneous"

    @cached_property
    def scored(self) -> Trials:
        """The trials that count. Every controller meets the same targets and the same noise."""
        return self._draw(self.trials, self.duration, stream=1)

    def runs(
        self,
        forecaster: Forecaster,
        *,
        adaptive: bool = False,
        gain: float | None = None,
        progress: Progress = lambda line: None,
    ) -> Iterator[tuple[str, Run]]:
        """Each controller in turn. With a `gain`, also an untuned proportional one."""
        plant, target, limit = self.scored.plant, self.scored.target, self.settings.limit
        yield "mpc", self.steer(forecaster, plant, progress=progress)
        if adaptive:
            yield "adaptive", self.steer(forecaster, plant, adaptive=True, progress=progress)
        earlier = self.scored.earlier
        if earlier is None:  # no neuron made this target, so MPC makes it once, in other noise
            rehearsal = self._draw(self.trials, self.duration, stream=2).plant
            earlier = self.steer(forecaster, rehearsal, progress=progress).current
        yield "open_loop", Run(*plant.play(earlier))

        tuning = self._draw(_TUNING_TRIALS, min(self.duration, _TUNING_MS), stream=3)
        best, lead = baselines.tune_proportional(tuning.plant, tuning.target, limit)
        feedback = baselines.proportional(target, best, lead, limit)
        yield "proportional", Run(*plant.run(feedback), {"gain": best, "lead_ms": lead * DT})
        if gain is not None:
            feedback = baselines.proportional(target, gain, 0, limit)
            yield "proportional_fixed", Run(*plant.run(feedback), {"gain": gain, "lead_ms": 0})
        height, lead_ms = baselines.tune_pulses(tuning.plant, tuning.target, limit, self.threshold)
        current = baselines.pulses(target, height, lead_ms, self.threshold)
        yield "pulses", Run(*plant.play(current), {"height": height, "lead_ms": lead_ms})

    def steer(
        self,
        forecaster: Forecaster,
        plant: Plant,
        *,
        adaptive: bool = False,
        progress: Progress = lambda line: None,
    ) -> Run:
        """A controller for each trial, with every call of its step timed."""
        controllers = [
            Controller(forecaster, row, DT, self.settings, adaptive=adaptive)
            for row in self.scored.target
        ]
        times, clock = np.empty(plant.noise.shape[::-1]), time.perf_counter
        spoken = clock()

        def feedback(n: int, voltages: Array) -> list[float]:
            nonlocal spoken
            currents, marks = [], [clock()]
            for controller, voltage in zip(controllers, voltages.tolist(), strict=True):
                currents.append(controller.step(voltage))
                marks.append(clock())
            times[n] = marks[1:]
            times[n] -= marks[:-1]
            if marks[-1] > spoken + _QUIET_S:
                progress(f"Steered {n * DT:.1f} of {self.duration:g} ms.")
                spoken = clock()
            return currents

        voltage, current = plant.run(feedback)
        return Run(
            voltage, current, {"failures": sum(c.failures for c in controllers)}, times * 1e6
        )

    def measure(self, run: Run) -> dict[str, Any]:
        """Means over the trials, counts of spikes in all, and each trial's own errors."""
        target = self.scored.target
        wanted, fired = (
            [spike_times(row, DT, self.threshold) for row in rows] for rows in (target, run.voltage)
        )
        each = {"mse": np.mean((run.voltage - target) ** 2, axis=1).tolist()}
        for distance in (isi_distance, spike_distance):
            pairs = zip(wanted, fired, strict=True)
            each[distance.__name__] = [distance(a, b, target.shape[1] * DT) for a, b in pairs]
        met, spikes = sum(map(count_met, wanted, fired)), sum(map(len, wanted))
        return {
            **{name: float(np.mean(values)) for name, values in each.items()},
            "target_spikes": spikes,
            "spikes_met": met,
            "share_met": met / spikes if spikes else None,
            "extra_spikes": sum(map(len, fired)) - met,
            "current_rms": float(np.sqrt(np.mean(run.current**2))),
            "current_mean_abs": float(np.mean(abs(run.current))),
            "current_peak": float(np.max(abs(run.current))),
            **run.about,
            "trials": each,
        }

    def _draw(self, trials: int, duration: float, stream: int) -> Trials:
        rng, own = np.random.default_rng([self.seed, stream]), self.experiment
        # The noise keeps to the controlled neuron's own scale, whatever it is asked to follow.
        noise = own.currents(trials, duration, rng)[1]
        plant = Plant(own.model, noise, self.settings.delay, self.drift)
        if self.target == "spikes":
            waveform = mean_spike(own.record(_WAVEFORM_MS, self.seed).output, self.threshold)
            return Trials(plant, spike_trains(waveform, trials, noise.shape[1], rng), None)
        source = Experiment(self.target, own.snr)
        drive, its_noise = source.currents(trials, duration, rng)
        return Trials(plant, source.respond(drive + its_noise), drive)
