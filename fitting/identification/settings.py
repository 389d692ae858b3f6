"""How an experiment and its estimate are set."""

from dataclasses import dataclass

from odesim.errors import InputError, check_choice, check_number

MOST_SAMPLES = 20_000_000
ESTIMATORS = ("auto", "ls", "iv")
#: "euler" is the paper's discrete-time cell. The others are a cell in continuous time, whose
#: current is held over each sample, or is sampled like its voltage.
SCHEMES = ("euler", "held", "sampled")


@dataclass(frozen=True)
class ClampSettings:
    """The defaults are the paper's Example 3.

    Attributes:
        gain: Of the feedback, I = gain·(reference − V), in mS/cm².
        mean: Of the reference, in mV.
        sigma: Of the white noise that is filtered into the reference, and the limit of the result.
        pole: The filter is pole² / (s + pole)², with s in 1/ms.
        input_noise: The standard deviation of an unmeasured current, in µA/cm².
        voltage_noise: That of the measured voltage, which the feedback sees too, in mV.
    """

    gain: float = 50.0
    duration_ms: float = 5000.0
    dt_ms: float = 0.005
    mean: float = -45.0
    sigma: float = 100.0
    pole: float = 10.0
    input_noise: float = 2.5
    voltage_noise: float = 0.0

    def __post_init__(self) -> None:
        for key in ("gain", "duration_ms", "dt_ms", "pole"):
            check_number(f"clamp.{key}", getattr(self, key), above=0)
        for key in ("sigma", "input_noise", "voltage_noise"):
            check_number(f"clamp.{key}", getattr(self, key), at_least=0)
        check_number("clamp.mean", self.mean)
        if not 100 <= self.duration_ms / self.dt_ms <= MOST_SAMPLES:
            raise InputError(
                f"The experiment has {self.duration_ms / self.dt_ms:.3g} samples. Change "
                f"clamp.duration_ms or clamp.dt_ms, to have from 100 to {MOST_SAMPLES:,}."
            )

    @property
    def samples(self) -> int:
        return round(self.duration_ms / self.dt_ms)


def check_options(estimator: str, scheme: str, discard_ms: float | None, lag_ms: float) -> None:
    """Those of `identify`."""
    check_choice("estimator", estimator, ESTIMATORS)
    check_choice("scheme", scheme, ("auto", *SCHEMES))
    check_number("discard_ms", discard_ms or 0, at_least=0)
    check_number("lag_ms", lag_ms, at_least=0)
