"""What a kernel asks of an integration method."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from odesim.solvers.compiled.code import Code, Memory, Value
from odesim.solvers.system import System

ADAPTIVE = ("rosenbrock", "switching")


@dataclass(frozen=True)
class Chain:
    """What a rig does to a cell's one output, as a map from sample to sample.

    The system's input is that output, and its dynamics give the change over one sample. A kernel
    sets its last two parameters: the time since the sample before, in ms, and the sweep's number.
    `free` lists the parameters whose sensitivities are carried.
    """

    system: System
    free: tuple[int, ...]


@dataclass(frozen=True)
class Plan:
    """What a kernel is made for. `free` lists the parameters whose sensitivities it carries.

    With a `chain`, the system's last parameter is the cell's retention over a gap. It comes first
    in `free`, and the chain's parameters follow it in a row of theta.
    """

    system: System
    method: str
    free: tuple[int, ...] = ()
    chain: Chain | None = None

    @property
    def carried(self) -> int:
        """How many numbers pass from sample to sample: the states, and a step size if adaptive."""
        return self.system.sizes[0] + (self.method in ADAPTIVE)

    @property
    def spacing(self) -> int:
        """The samples from one line of the adjoint's tape to the next. Exact steps are quicker to
        repeat, into the cache, than to read from memory."""
        return 64 if self.method == "exact" else 1


class Stepper(ABC):
    """Writes the code that takes one block of lanes from a sample to the next, or back.

    `sensitivities` holds dx/dp for each free parameter in turn. `gradient` collects the adjoint's
    result for every parameter. Each is None in kernels that do not need it.
    """

    def __init__(
        self,
        code: Code,
        plan: Plan,
        parameters: Sequence[Value],
        sensitivities: Memory | None = None,
        gradient: Memory | None = None,
    ) -> None:
        self.code, self.plan, self.parameters = code, plan, parameters
        self.sensitivities, self.gradient = sensitivities, gradient
        self.states, self.inputs = plan.system.sizes[:2]
        #: Reads the inputs and the step of the sample that comes next in the kernel's loop.
        self.upcoming: Callable[[], list[Value]]
        self.prepare()

    @abstractmethod
    def prepare(self) -> None:
        """Set up for a new block of lanes."""

    @abstractmethod
    def advance(self, carried: list[Value], u: list[Value], dt: Value) -> list[Value]:
        """What is carried to the next sample. The sensitivities move along with it."""

    @abstractmethod
    def adjoint_step(
        self, carried: list[Value], u: list[Value], dt: Value, adjoint: list[Value]
    ) -> list[Value]:
        """From the adjoint after the step, that before it, and then the gradient for `u`."""

    def finish(self) -> None:  # noqa: B027
        """Add to the gradient whatever `adjoint_step` has put off."""

    def direction(self, which: Value) -> list[Value]:
        """The unit vector of free parameter number `which`."""
        place = {parameter: index for index, parameter in enumerate(self.plan.free)}
        return [
            which.compare("==", place[i]).select(1, 0) if i in place else self.code.constant(0)
            for i in range(len(self.parameters))
        ]
