"""A simulated cell on an imperfect rig, sweep by sweep."""

import zlib
from dataclasses import replace

import numpy as np
import torch

from odesim.errors import InputError
from odesim.hardware.virtual.artefacts import Artefacts
from odesim.hardware.virtual.channel_noise import noisy_occupancies
from odesim.io.units import conversion
from odesim.models.base import Model
from odesim.recording import Array, Stimulus
from odesim.solvers import simulate

# Steps in each sample. The error falls with their square, so it is 1% of any that a fit makes on
# the samples themselves.
_FINER = 10
# Gaps are crossed in this many steps, so that none exhausts the adaptive solver's budget.
_GAP_STEPS = 100
# Baselines wander over seconds to minutes. The periods share no multiple, so nothing recurs.
_DRIFT_PERIODS_MS = np.geomspace(2_000, 200_000, 8)


class Preparation:
    """A model with `artefacts`. The virtual cell and the simulated card both record from it.

    The arguments are those of `VirtualCell`. All but the cell's state and its channel noise follows
    from the seed and the number of the sweep.
    """

    def __init__(
        self,
        model: Model,
        artefacts: Artefacts,
        seed: int,
        channel_noise: float,
        method: str,
        unit: str,
    ) -> None:
        if len(model.outputs) > 1:
            raise InputError(
                f"{model.name} has {len(model.outputs)} outputs, but an amplifier records one. "
                "Give it one output, or leave the artefacts off."
            )
        na_per_unit = conversion(unit or "nA", "nA")
        if artefacts.series_mohm and na_per_unit is None:
            raise InputError(
                f'Series resistance acts on a current, but the unit is "{unit}". Use one such as '
                "pA, or leave series_mohm at 0."
            )
        self.model, self.artefacts, self.method = model, artefacts, method
        self.channel_noise, self._seed = channel_noise, seed
        self._na_per_unit = na_per_unit or 1.0
        random = np.random.default_rng([seed, zlib.crc32(b"drift")])
        self._drift_phases = random.uniform(0, 2 * np.pi, len(_DRIFT_PERIODS_MS))
        self._state: Array | None = None  # None is the model's initial state

    def compile(self) -> None:
        """Prepare the solvers, so that no timed sweep waits for them. The cell stays unused."""
        self.sweep(Stimulus(np.zeros(2), 0.1), 0, 0.0, np.random.default_rng(0))
        self.rest(1.0, 0.0)
        self._state = None

    def rest(self, duration_ms: float, level: float | Array, recorded_ms: float = 0.0) -> None:
        """Let a gap pass at the input `level`.

        Its last `recorded_ms` will open the next sweep as a baseline, so the model's own
        equations cover them there. The extra recovery is that of the whole gap.
        """
        if self._state is None:
            return
        held = np.repeat(np.asarray(level, dtype=np.float64)[None], _GAP_STEPS + 1, axis=0)
        if duration_ms > recorded_ms:
            step = (duration_ms - recorded_ms) / _GAP_STEPS
            self._state = self._solve(held, step, self._state, "auto", states=True)[-1]
        if self.artefacts.recovery_ms:
            initial = self._solve(held[:1], 1.0, None, "auto", states=True)[0]
            left = np.exp(-duration_ms / self.artefacts.recovery_ms)
            self._state = initial + left * (self._state - initial)

    def sweep(
        self, stimulus: Stimulus, earlier: int, gap_ms: float, random: np.random.Generator
    ) -> Array:
        """One sweep at the stimulus's samples, without measurement noise.

        `earlier` sweeps came before it, about `gap_ms` apart. They set its rundown and its drift.
        """
        from odesim.hardware.virtual import circuit  # SciPy's filters are slow to import

        faults, step = self.artefacts, stimulus.dt / _FINER
        current = self._respond(stimulus, random) * (1 - faults.rundown) ** earlier
        check_finite(self.model, current)
        current = circuit.through_clamp(current, step, faults, self._na_per_unit)
        current = circuit.through_filter(current, step, faults.filter_hz)
        time = stimulus.dt * np.arange(len(stimulus))
        sampled = np.interp(time - faults.latency_ms, step * np.arange(len(current)), current)
        return sampled + self.baseline(time + earlier * (stimulus.duration + gap_ms), earlier)

    def baseline(self, time_ms: Array, earlier: int) -> Array:
        """Holding current, drift and hum after `earlier` sweeps, at times since the first began."""
        random = np.random.default_rng([self._seed, zlib.crc32(b"hum"), earlier])
        faults = self.artefacts
        waves = np.sin(2 * np.pi * time_ms[:, None] / _DRIFT_PERIODS_MS + self._drift_phases)
        wander = waves.sum(axis=1) * np.sqrt(2 / len(_DRIFT_PERIODS_MS))
        mains = np.sin(2 * np.pi * (faults.hum_hz * time_ms / 1000 + random.uniform()))
        return faults.holding + faults.drift * wander + faults.hum * mains

    def _respond(self, stimulus: Stimulus, random: np.random.Generator) -> Array:
        """The model's output on the fine step. A cell with memory keeps its last state."""
        step, start, memory = stimulus.dt / _FINER, self._state, self.artefacts.memory
        # The sweep ends one step after its last sample.
        whole = np.concatenate([stimulus.input, stimulus.input[-1:]])
        if self.channel_noise:
            path = noisy_occupancies(
                self.model,
                replace(stimulus, input=whole),
                self.channel_noise,
                1,
                random,
                self.method,
                start,
            )[0]
            self._state = path[-1] if memory else None
            # The noise strikes at each sample, and the equations fill in the steps between.
            held = np.repeat(stimulus.input[:, None], _FINER, axis=1)
            return self._solve(held, step, path[:-1], self.method).ravel()
        fine = np.repeat(whole, _FINER, axis=0)[: len(stimulus) * _FINER + 1]
        if memory:
            self._state = self._solve(fine, step, start, self.method, states=True)[-1]
        return self._solve(fine, step, start, self.method)

    def _solve(
        self, u: Array, step_ms: float, start: Array | None, method: str, states: bool = False
    ) -> Array:
        with torch.no_grad():
            solved = simulate(self.model, u, step_ms, method=method, start=start, states=states)
        return solved.numpy()


def check_finite(model: Model, response: Array) -> None:
    """Refuse the response of a model that has diverged."""
    if not np.isfinite(response).all():
        raise InputError(
            f"The virtual cell {model.name} diverges under this stimulus. Check its rates, or "
            "narrow the input's range."
        )
