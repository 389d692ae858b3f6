"""What the controller minimises and how, and the trials of a study."""

from dataclasses import dataclass

from odesim.control.design.space import require_ipopt
from odesim.errors import InputError, check_choice, check_number
from odesim.fitting.forecast.experiment import AMPLITUDES, DT
from odesim.models.files import read_declaration

_MOST_SAMPLES = 10_000_000


@dataclass(frozen=True)
class MPCSettings:
    """The cost is s·e_T² + Σ (q·e² + r·ΔI²) over the horizon, for errors e in mV.

    Currents are in the forecaster's unit. The defaults suit µA/cm², where 1 moves the voltage by
    0.1 mV in a sample.

    Attributes:
        horizon: In samples.
        limit: The largest current, of either sign.
        safe_current: Given when a step fails.
        delay: 1 if a current takes effect one sample after the voltage that it answers.
        solver: "compiled", or in Torch "gradient" or "ipopt".
        iterations: The most that a step may take. Without it, the solver's own default.
        memory: Of the adaptive controller, in samples.
    """

    q: float = 5.0
    s: float = 1.0
    r: float = 0.005
    horizon: int = 5
    limit: float = 100.0
    safe_current: float = 0.0
    delay: int = 0
    solver: str = "compiled"
    iterations: int | None = None
    memory: float = 3000.0

    def __post_init__(self) -> None:
        for name in "qsr":
            check_number(name, getattr(self, name), at_least=0)
        if self.q == self.s == 0:
            raise InputError("q and s are both 0, so errors cost nothing. Set one above 0.")
        check_number("horizon", self.horizon, at_least=1, at_most=100, whole=True)
        check_number("limit", self.limit, above=0)
        check_number("safe_current", self.safe_current, at_least=-self.limit, at_most=self.limit)
        check_number("delay", self.delay, at_least=0, at_most=1, whole=True)
        check_choice("solver", self.solver, ("compiled", "gradient", "ipopt"))
        if self.iterations is not None:
            check_number("iterations", self.iterations, at_least=1, at_most=10_000, whole=True)
        check_number("memory", self.memory, at_least=10)
        if self.solver == "ipopt":
            require_ipopt()


@dataclass(frozen=True)
class Drift:
    """A parameter that moves steadily through each trial, and ends changed by the share `by`."""

    parameter: str = "g_Na"
    by: float = 0.0

    def __post_init__(self) -> None:
        check_number("drift.by", self.by, at_least=-0.99, at_most=10)


def check_study(neuron: str, target: str, trials: int, duration: float, drift: Drift) -> None:
    check_choice("target", target, (*AMPLITUDES, "spikes"))
    check_number("trials", trials, at_least=1, at_most=1000, whole=True)
    check_number("duration_ms", duration, at_least=1)
    check_choice("drift.parameter", drift.parameter, read_declaration(neuron).parameter_names)
    if trials * duration / DT > _MOST_SAMPLES:
        raise InputError(
            f"The trials last over {_MOST_SAMPLES * DT / 1000:g} s in all. Set fewer trials, "
            "or a shorter duration_ms."
        )
