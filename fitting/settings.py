"""How a fit is made."""

from dataclasses import dataclass

from odesim.errors import InputError, check_choice, check_number
from odesim.recording import Amplifier
from odesim.solver_names import check_solver


@dataclass(frozen=True)
class FitSettings:
    """
    Attributes:
        optimizer: "lm" is Levenberg-Marquardt from many starts, on all recordings. "adam" is the
            paper's method: Adam from one start, on the newest recording.
        starts: How many starts "lm" tries, unless the first few agree. With 1 it only descends
            from the model's values.
        blind: Ignore the model's values (not their signs or bounds), and start at random.
        delay: Also fit a lag of the output behind the input.
        offset: Also fit a constant added to the output.
        gain: Also fit a factor for each recording after the first, as for a cell that runs down.
        adam_steps, learning_rate: For "adam", which moves rates on a log scale.
        solver, method: As for `odesim.simulate`.
        artefacts: "auto" allows for the rig, for rundown and for the cell's memory, where the data
            call for them. "none" fits the bare model, from rest in every recording.
        amplifier: What is known of the rig. It overrides what the recordings say.
        rate_bounds: (low, high), per ms, for the largest value that each of a scheme's rates takes
            over the range of the recorded input. Beattie et al. (2018) use (1.67e-5, 1000).
    """

    optimizer: str = "lm"
    starts: int = 64
    blind: bool = False
    delay: bool = False
    offset: bool = False
    gain: bool = False
    adam_steps: int = 200
    learning_rate: float = 0.02
    solver: str = "auto"
    method: str = "auto"
    artefacts: str = "auto"
    amplifier: Amplifier = Amplifier()  # noqa: RUF009 (it is frozen)
    rate_bounds: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        check_choice("artefacts", self.artefacts, ("auto", "none"))
        if not isinstance(self.amplifier, Amplifier):
            raise InputError(f"amplifier is {self.amplifier!r:.80}. Give an odesim.Amplifier.")
        check_choice("optimizer", self.optimizer, ("lm", "adam"))
        check_solver(self.solver, self.method)
        check_number("starts", self.starts, at_least=1, at_most=10_000, whole=True)
        check_number("adam_steps", self.adam_steps, at_least=1, whole=True)
        check_number("learning_rate", self.learning_rate, above=0)
        if self.rate_bounds is not None:
            if not isinstance(self.rate_bounds, list | tuple) or len(self.rate_bounds) != 2:
                raise InputError(
                    f"rate_bounds is {self.rate_bounds!r:.80}. Give the least and the greatest "
                    "rate per ms, such as [1.67e-5, 1000]."
                )
            low, high = self.rate_bounds
            check_number("The first of rate_bounds", low, at_least=0)
            check_number("The second of rate_bounds", high, above=low)
            object.__setattr__(self, "rate_bounds", (float(low), float(high)))
