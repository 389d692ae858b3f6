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

    def __post_init__(self) -> None:
        check_choice("artefacts", self.artefacts, ("auto", "none"))
        if not isinstance(self.amplifier, Amplifier):
            raise InputError(f"amplifier is {self.amplifier!r:.80}. Give an odesim.Amplifier.")
        check_choice("optimizer", self.optimizer, ("lm", "adam"))
        check_solver(self.solver, self.method)
        check_number("starts", self.starts, at_least=1, at_most=10_000, whole=True)
        check_number("adam_steps", self.adam_steps, at_least=1, whole=True)
        check_number("learning_rate", self.learning_rate, above=0)
