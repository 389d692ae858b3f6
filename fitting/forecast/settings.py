"""How a forecaster is trained."""

from dataclasses import dataclass

from odesim.errors import check_choice, check_number

#: The sample step of simulated experiments.
DT = 0.1  # ms
FORECASTERS = ("rbf", "mlp")
MOST_UNITS, MOST_DIMENSIONS, LONGEST_LAG = 256, 8, 16


@dataclass(frozen=True)
class ForecastSettings:
    """
    Attributes:
        form: "intrinsic" embeds the voltage and its recent changes, less what the injected current
            did. "paper" is Eq. 4 of Fehrman and Meliza as it stands.
        units: The number of centres, or of hidden units.
        dimension: Of the embedding. Without it, simplex projection chooses.
        lag: The samples between the embedding's delays.
        folds: Of the RBF's cross-validation.
        steps: How many samples ahead the MLP's loss looks.
        iterations: Of the MLP's optimiser.
        threshold: The voltage whose upward crossing is a spike, in mV.
    """

    form: str = "intrinsic"
    units: int = 64
    dimension: int | None = None
    lag: int = 1
    folds: int = 10
    steps: int = 10
    iterations: int = 1500
    threshold: float = 0.0

    def __post_init__(self) -> None:
        check_choice("form", self.form, ("intrinsic", "paper"))
        check_number("units", self.units, at_least=3, at_most=MOST_UNITS, whole=True)
        if self.dimension is not None:
            check_number(
                "dimension", self.dimension, at_least=1, at_most=MOST_DIMENSIONS, whole=True
            )
        check_number("lag", self.lag, at_least=1, at_most=LONGEST_LAG, whole=True)
        check_number("folds", self.folds, at_least=2, at_most=50, whole=True)
        check_number("steps", self.steps, at_least=1, at_most=200, whole=True)
        check_number("iterations", self.iterations, at_least=1, at_most=1_000_000, whole=True)
        check_number("threshold", self.threshold)
