"""Steps of a linear system as matrices, and their prefix products.

A step x → x + E·x is held as E, its *change*. Adding the identity would round away the slow rates
of a stiff scheme. Nothing here depends on a tensor's value, so nothing waits for the device.
"""

from functools import lru_cache

import torch
from torch import Tensor

from odesim.solvers.graph import ZERO, Function
from odesim.solvers.scan.algebra import evaluate
from odesim.solvers.system import System

# An exact step is 2^24 steps of Heun's method, by squaring. That is exact to rounding for each
# mode that outlives the step, and keeps occupancies non-negative up to a rate·dt of 2^24.
SQUARINGS = 24
_DEGREES = {"euler": 1, "exact": 2, "rk4": 4}


class Propagators:
    """For a linear system. A constant term b becomes one more state, which stays at 1."""

    def __init__(self, system: System) -> None:
        places, generator = system.generator
        self.states, inputs, parameters, _ = system.sizes
        self.size = self.states + any(j == self.states for _, j in places)
        entries = dict(zip(places, generator.results, strict=True))
        dense = (entries.get((i, j), ZERO) for i in range(self.size) for j in range(self.size))
        self._generator = Function(generator.arguments, tuple(dense))
        random = torch.Generator().manual_seed(0)
        u, p = (torch.rand(16, n, generator=random).double() + 0.5 for n in (inputs, parameters))
        matrices = self._matrices(u, p)
        leaks = matrices.sum(-2).abs() > 1e-14 * matrices.abs().sum(-2)
        self._conserves = system.occupancies and bool(matrices.isfinite().all() & ~leaks.any())

    def changes(
        self, u: Tensor, theta: Tensor, dt: float, method: str, dtype: torch.dtype
    ) -> Tensor:
        """(..., size, size) for one step. Rates are found in the arguments' own precision, since
        their terms may overflow a float32."""
        squarings = SQUARINGS if method == "exact" else 0
        a = (self._matrices(u, theta) * (dt / 2**squarings)).to(dtype)
        change = a / _DEGREES[method]
        for k in range(_DEGREES[method] - 1, 0, -1):
            change = (a + a @ change) / k
        for done in range(1, squarings + 1):
            change = torch.add(change @ change, change, alpha=2)
            if done % 4 == 0:
                change = self._mended(change)
        return change

    def run(self, changes: Tensor, hold: int, x: Tensor) -> tuple[Tensor, Tensor]:
        """From x (rows, size), take each of the steps (rows, levels, size, size) `hold` times.

        Returns the state before every step, as (rows, levels, hold, size), and after the last.
        """
        powers = [changes]
        while 2 ** len(powers) <= hold:
            powers.append(self._after(powers[-1], powers[-1]))
        whole, *rest = (power for bit, power in enumerate(powers) if hold >> bit & 1)
        for power in rest:
            whole = self._after(power, whole)
        states = self._prefixes(whole, x[..., None])
        end = states[:, -1] + whole[:, -1] @ states[:, -1]
        for power in powers:
            if (missing := hold - states.shape[-1]) > 0:
                known = states[..., :missing]
                states = torch.cat([states, known + power @ known], dim=-1)
        return states.mT, end[..., 0]

    def _matrices(self, u: Tensor, theta: Tensor) -> Tensor:
        return evaluate(self._generator, u, theta).unflatten(-1, (self.size, self.size))

    def _mended(self, change: Tensor) -> Tensor:
        """Each squaring doubles what rounding has added to the total occupancy, so take it out."""
        return change - torch.diag_embed(change.sum(-2)) if self._conserves else change

    def _after(self, second: Tensor, first: Tensor) -> Tensor:
        return self._mended(first + second + second @ first)

    def _prefixes(self, changes: Tensor, x: Tensor) -> Tensor:
        """The state before each step. Pairs of steps make a problem of half the length."""
        count = changes.shape[1]
        if count == 1:
            return x[:, None]
        padded = torch.nn.functional.pad(changes, (0, 0, 0, 0, 0, count % 2))
        first, second = padded.unflatten(1, (-1, 2)).unbind(2)
        even = self._prefixes(self._after(second, first), x)
        return torch.stack([even, even + first @ even], dim=2).flatten(1, 2)[:, :count]


propagators_of = lru_cache(maxsize=256)(Propagators)
