"""One minimal-time problem, and runs of its neuron under any light."""

import math
import threading
from dataclasses import dataclass

import numpy as np

from odesim.control.spiking.kernels import HEAD, SWITCHING, TIME, run_to_spike, tape_shape
from odesim.control.spiking.light import Light, check_limits
from odesim.errors import InputError, check_number
from odesim.models.layout import Layout
from odesim.models.neurons import Neuron
from odesim.recording import Array
from odesim.solvers.system import system_of

#: Relative errors of a step: to rank lights, to improve one, and to report its spike time.
ROUGH, WORKING, FINE = 1e-3, 3e-6, 3e-8
_local = threading.local()


def _tape(shape: tuple[int, int, int]) -> Array:
    """Memory that this thread reuses, since fresh pages cost more than a run."""
    if getattr(_local, "shape", None) != shape:
        _local.shape, _local.tape = shape, np.empty(shape)
    return _local.tape


@dataclass(frozen=True, eq=False)
class Path:
    """A run at the solver's own steps. The costate is −d(spike time)/d(state), and `switching`
    is the time gained for each ms of full light in place of darkness."""

    spike_time: float
    time: Array
    switching: Array
    states: Array
    costate: Array


class Course:
    """Each run ends at the first upward crossing of the threshold, or with its light."""

    def __init__(
        self, cell: Neuron, u_max: float, dose: float | None, horizon: float, threshold: float
    ) -> None:
        if not isinstance(cell, Neuron) or cell.opsin is None:
            raise InputError("Light needs a neuron with an opsin. Use neuron.with_opsin(opsin).")
        check_limits(u_max, dose, horizon)
        check_number("threshold", threshold)
        if (system := system_of(cell)) is None:
            raise InputError(f"{cell.name} cannot be compiled. Give its opsin as a model file.")
        if system.switches.marks.results:
            raise InputError(
                f"{cell.name} switches on its states or its own time, which the search for the "
                "soonest spike cannot follow. Smooth the switch with a sigmoid."
            )
        if threshold <= (start := cell.get_parameter("V0").item()):
            raise InputError(
                f"{cell.name} starts at {start:g}, not below the threshold {threshold:g}. Raise it."
            )
        self.cell, self.system, self.dose = cell, system, dose
        self.u_max, self.horizon, self.threshold = float(u_max), float(horizon), float(threshold)
        #: How long the light may be fully on, in all.
        self.lit_ms = math.inf if dose is None else dose / u_max
        self.theta = Layout(cell).vector().detach().cpu().numpy()
        self._kernel = run_to_spike(system)
        self.lanes = self._kernel.lanes

    def run(self, ends: Array, levels: Array, tolerance: float) -> tuple[Array, Array]:
        """For each row of `ends`, the spike time and the highest voltage. The time is infinite
        without a spike, and NaN if the run diverged."""
        return self._call(ends, levels, tolerance, tape=None, marks=None)

    def trace(self, ends: Array, levels: Array, tolerance: float) -> tuple[Path, Array]:
        """For up to `lanes` rows: the first one's path, and each one's switching function at the
        end of every arc."""
        n, marks = self.system.sizes[0], np.empty(ends.shape[1] + 1, dtype=np.int64)
        tape = _tape(tape_shape(self.system, self.lanes))
        times, _ = self._call(ends, levels, tolerance, tape=tape, marks=marks)
        own = tape[: marks[-1] + 1, :, 0]
        own = own[np.append(own[1:, TIME] > own[:-1, TIME], True)]
        path = Path(times[0], own[:, TIME], own[:, SWITCHING], own[:, HEAD:-n], own[:, -n:])
        return path, tape[marks[1:], SWITCHING, : len(ends)].T

    def spike_time(self, light: Light, tolerance: float = FINE) -> float:
        """With darkness after the light, up to the horizon."""
        whole = light.until(self.horizon)
        return float(self.run(whole.ends[None], whole.levels, tolerance)[0][0])

    def path(self, light: Light, end: float, points: int = 400) -> Path:
        """Up to the spike or the end, with at least that many points before the light's end."""
        grid = np.linspace(0, min(light.ends[-1], end), points)[1:]
        ends = np.unique(np.minimum(np.concatenate([grid, light.ends, [end]]), end))
        return self.trace(ends[None], light.at(np.append(0.0, ends[:-1])), FINE)[0]

    def _call(
        self, ends: Array, levels: Array, tolerance: float, **taped: np.ndarray | None
    ) -> tuple[Array, Array]:
        (rows, arcs), lanes = ends.shape, self.lanes
        blocks = -(-rows // lanes)
        table = np.empty((2, blocks, arcs, lanes))
        # Spare lanes repeat the last row.
        spread = ends.take(np.arange(blocks * lanes), axis=0, mode="clip")
        table[0], table[1] = spread.reshape(blocks, lanes, arcs).swapaxes(1, 2), levels[:, None]
        results = np.empty((blocks, 2, lanes))
        arrays = {"ends": table[0], "levels": table[1], "theta": self.theta, "results": results}
        numbers = {"threshold": self.threshold, "u_max": self.u_max, "tolerance": tolerance}
        self._kernel(**arrays, **taped, **numbers)
        return results[:, 0].ravel()[:rows], results[:, 1].ravel()[:rows]
