"""The faults of an ordinary rig and cell, which a rehearsal can have."""

from dataclasses import dataclass

from odesim.errors import SettingError, check_number


@dataclass(frozen=True)
class Artefacts:
    """What sets a real recording apart from its model. Every fault is off by default.

    Attributes:
        filter_hz: The -3 dB point of the amplifier's four-pole Bessel filter. None or 0 is none.
        series_mohm: The series resistance, in MΩ. It costs driving force, and with the
            membrane's capacitance it slows the recorded current.
        membrane_pf: The membrane's capacitance, in pF.
        driving_mv: The distance from the holding potential to the reversal potential, in mV. The
            model's output is the current at this driving force.
        latency_ms: How much later than its command the input reaches the cell.
        rundown: The share of the conductance that is lost with each sweep, such as 0.005.
        memory: The cell's state lasts through the gaps between repeats and recordings, where it
            follows its own equations at the resting input. Otherwise each sweep starts afresh.
        recovery_ms: The time constant of an extra recovery toward the initial state, in the gaps
            alone. It is for schemes that never recover in the dark. None or 0 is none.
        holding: The holding current, in the output's unit.
        drift: The standard deviation of the baseline's slow wander, in the output's unit.
        hum: The amplitude of mains hum, in the output's unit. Each sweep has its own phase.
        hum_hz: The frequency of the mains.

    Raises:
        InputError: If a value is out of its range, or `recovery_ms` is given without `memory`.
    """

    filter_hz: float | None = None
    series_mohm: float = 0.0
    membrane_pf: float = 0.0
    driving_mv: float = 60.0
    latency_ms: float = 0.0
    rundown: float = 0.0
    memory: bool = False
    recovery_ms: float | None = None
    holding: float = 0.0
    drift: float = 0.0
    hum: float = 0.0
    hum_hz: float = 50.0

    def __post_init__(self) -> None:
        # The limits are wide of any patch clamp, and catch a value in kHz, Ω, V or percent.
        if self.filter_hz not in (None, 0):
            check_number("filter_hz", self.filter_hz, at_least=20, at_most=1e7)
        check_number("series_mohm", self.series_mohm, at_least=0, at_most=1000)
        check_number("membrane_pf", self.membrane_pf, at_least=0, at_most=1e6)
        check_number("driving_mv", self.driving_mv, at_least=1, at_most=500)
        check_number("latency_ms", self.latency_ms, at_least=0, at_most=1000)
        check_number("rundown", self.rundown, at_least=0, at_most=0.5)
        if not isinstance(self.memory, bool):
            raise SettingError("memory", f" is {self.memory!r:.80}. Set it to true or false.")
        if self.recovery_ms is not None:
            check_number("recovery_ms", self.recovery_ms, at_least=0)
        if self.recovery_ms and not self.memory:
            raise SettingError(
                "recovery_ms",
                f" is {self.recovery_ms:g}, but a cell without memory starts each "
                "sweep afresh. Turn memory on as well.",
            )
        check_number("holding", self.holding, at_least=-1e5, at_most=1e5)  # 100 nA, in pA
        check_number("drift", self.drift, at_least=0)
        check_number("hum", self.hum, at_least=0)
        check_number("hum_hz", self.hum_hz, above=0, at_most=10_000)

    def __bool__(self) -> bool:
        """True if any fault is on. Capacitance, driving force and frequency alone are none."""
        distorts = self.filter_hz or self.series_mohm or self.latency_ms or self.rundown
        return bool(distorts or self.memory or self.holding or self.drift or self.hum)


#: The options of `reference.artefacts`. "typical" is the middle of ordinary whole-cell recording:
#: filters of 2 to 10 kHz, up to 6 MΩ with 10 to 40 pF, up to 1% of rundown a sweep, and recovery
#: in 1 to 10 s. Its currents are in nA, and hum and drift are 0.3% of a response of 1 nA.
PRESETS = {
    "none": Artefacts(),
    "typical": Artefacts(
        filter_hz=5000.0,
        series_mohm=3.0,
        membrane_pf=25.0,
        latency_ms=0.05,
        rundown=0.005,
        memory=True,
        recovery_ms=5000.0,
        holding=-0.03,
        drift=0.003,
        hum=0.003,
    ),
}
