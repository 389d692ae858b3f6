"""Everything between a bare model and the samples, as one set of values."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from odesim.prediction.baseline import Baseline
from odesim.prediction.stages import ChainValues

#: The order of an observation's vector. The gain of each recording follows these.
SCALARS = ("retention", *ChainValues._fields[:-2], "delay_ms", "offset")
#: Those that the compiled kernel has derivatives for.
IN_KERNEL = SCALARS[:6]


@dataclass(frozen=True)
class Observation:
    """The data are gain·chain(y)(t − delay) + offset + baseline, for the cell's output y.

    The defaults are an ideal rig, and a cell that starts every sweep from rest.

    Attributes:
        retention: In a gap the cell follows its own equations. Of the departure from rest that
            those leave after `retention_ms`, it keeps this share: 1 is all, and 0 starts afresh.
        rundown: The share of the conductance that each sweep takes away. Below 0 it is run-up.
        compression: Series resistance over driving force, in 1 / the output's unit.
        lag_ms: The lag of the rig's unknown parts together.
        clamp_share: The share of that lag which is series resistance times capacitance.
        latency_share: The share of the remainder which is a latency. The rest is the filter's.
        known_clamp_ms, known_filter_ms: The lags of the clamp and the filter, where they are known.
        delay_ms, offset, gains: A shift of any size, one constant for all sweeps, and a factor for
            each recording. Recordings past the last of the `gains` have that one.
        baseline: The terms that each sweep has of its own.
        free: The names of the values that a fit may change. Gain n is "gain n", counted from 0.
    """

    retention: float = 0.0
    rundown: float = 0.0
    compression: float = 0.0
    lag_ms: float = 0.0
    clamp_share: float = 0.0
    latency_share: float = 0.0
    known_clamp_ms: float = 0.0
    known_filter_ms: float = 0.0
    delay_ms: float = 0.0
    offset: float = 0.0
    gains: tuple[float, ...] = (1.0,)
    retention_ms: float = 1.0
    baseline: Baseline = Baseline()  # noqa: RUF009 (it is frozen)
    free: tuple[str, ...] = ()

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        """The inverse of `dataclasses.asdict`, after a trip through JSON."""
        baseline = Baseline(**stored["baseline"] | {"hum_hz": tuple(stored["baseline"]["hum_hz"])})
        lists = {name: tuple(stored[name]) for name in ("gains", "free")}
        return cls(**{**stored, **lists, "baseline": baseline})

    @property
    def names(self) -> list[str]:
        """Of the entries of `vector`."""
        return [*SCALARS, *(f"gain {n}" for n in range(len(self.gains)))]

    @property
    def chain(self) -> ChainValues:
        return ChainValues(*(getattr(self, name) for name in ChainValues._fields[:-2]))

    def vector(self) -> Tensor:
        values = [*(getattr(self, name) for name in SCALARS), *self.gains]
        return torch.tensor(values, dtype=torch.float64)

    def with_vector(self, vector: Sequence[float]) -> Self:
        scalars: dict[str, Any] = dict(zip(SCALARS, vector, strict=False))
        return replace(self, **scalars, gains=tuple(vector[len(SCALARS) :]))

    def has(self, *names: str) -> bool:
        """True if any of these values has an effect, or may come to have one in a fit."""
        return any(getattr(self, name) or name in self.free for name in names)

    @property
    def has_chain(self) -> bool:
        return self.has("rundown", "compression", "lag_ms", "known_clamp_ms", "known_filter_ms")

    @property
    def has_gains(self) -> bool:
        return any(g != 1 for g in self.gains) or any(n.startswith("gain") for n in self.free)

    @property
    def tells_repeats_apart(self) -> bool:
        """True if repeats of one stimulus are expected to differ."""
        return self.has("retention", "rundown")

    @property
    def has_artefacts(self) -> bool:
        """False if it holds no more than a delay, an offset and gains."""
        return self.has_chain or self.has("retention") or bool(self.baseline.terms)


IDEAL = Observation()


def delayed(values: Tensor, time: Tensor, delay: Tensor) -> tuple[Tensor, Tensor]:
    """values (rows, samples, ...) at time − delay (rows), by linear interpolation, and their
    slope there. Past either end they hold still."""
    if len(time) < 2:
        return values, torch.zeros_like(values)
    wanted = time - delay[:, None]
    right = torch.searchsorted(time, wanted.detach()).clamp(1, len(time) - 1)
    rows = torch.arange(len(values), device=values.device)[:, None]
    fill = (..., *[None] * (values.ndim - 2))
    width = time[right] - time[right - 1]
    share = (wanted - time[right - 1]) / width
    left = values[rows, right - 1]
    rise = values[rows, right] - left
    inside = (share >= 0) & (share <= 1)
    return left + share.clamp(0, 1)[fill] * rise, rise * (inside / width)[fill]
