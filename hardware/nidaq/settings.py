"""How the card is wired."""

import re
from dataclasses import dataclass

from odesim.errors import InputError, check_choice, check_number

TERMINALS = ("default", "diff", "rse", "nrse", "pseudo_diff")
_WIDEST_V = 10.0  # of NI's multifunction cards
_MOST_MV = 200.0  # no membrane bears more for long
_LARGEST_PULSE_MV = 20.0  # a larger step opens voltage-gated channels


@dataclass(frozen=True)
class SimulatedClock:
    """The time of a simulated card that does not run in real time.

    Attributes:
        speed: How much faster than real time its sweeps and gaps pass.
        gap_ms: How long its cell rests between two stimuli, whatever time really passes.
    """

    speed: float
    gap_ms: float


@dataclass(frozen=True)
class NidaqSettings:
    """How an NI card is wired to the LED and the amplifier.

    Attributes:
        server: The host:port of an NI gRPC Device Server. None is the driver on this computer.
        led_max_v: The LED's output stays between 0 V, which must be dark, and this.
        input_range_v: The input spans plus and minus this.
        gain: The amplifier's volts for one `unit`.
        rate_hz: None is the stimulus's own rate.
        baseline_ms: How much of the dark gap is recorded before each repeat.
        holding_mv: The potential to command on `holding_channel`. None leaves that output alone.
        holding_gain: The amplifier's command sensitivity, in mV for one volt.
        calibration: A CSV file of volts and light. With it, stimuli are in its unit of light.
        max_dose_s: The most light in all, in seconds at the brightest that `led_max_v` allows.
        test_pulse_mv: The voltage step that measures series resistance and capacitance, where
            `holding_mv` is set. 0 plays none.
        simulated_clock: Set by a `SimulatedDevice` that is hurried. None is real time.
        trigger: A PFI terminal on which output and input both start, for a card that cannot start
            one on the other. None starts the output on the input's own trigger.
        trigger_line: The digital output that is wired to that terminal.
    """

    device: str = "Dev1"
    server: str | None = None
    led_channel: str = "ao0"
    led_max_v: float = 10.0
    input_channel: str = "ai0"
    terminal: str = "default"
    input_range_v: float = 10.0
    gain: float = 0.5
    unit: str = "nA"
    rate_hz: float | None = None
    baseline_ms: float = 200.0
    subtract_baseline: bool = True
    holding_channel: str = "ao1"
    holding_mv: float | None = None
    holding_gain: float = 20.0
    calibration: str | None = None
    max_dose_s: float = 120.0
    test_pulse_mv: float = -5.0
    simulated_clock: SimulatedClock | None = None
    trigger: str | None = None
    trigger_line: str = "port0/line0"

    def __post_init__(self) -> None:
        # DAQmx reads commas and colons as lists, which would drive outputs that nobody named.
        for key, pattern, example in (
            ("device", r"[\w-]{1,255}", "Dev1"),
            ("led_channel", r"ao\d{1,3}", "ao0"),
            ("holding_channel", r"ao\d{1,3}", "ao1"),
            ("input_channel", r"ai\d{1,3}|_ao\d_vs_aognd", "ai0"),
            ("server", r"(\[[\w:]+\]|[\w.-]+):\d{1,5}", "localhost:31763"),
            ("trigger", r"(?i)PFI\d{1,2}", "PFI0"),
            ("trigger_line", r"port\d/line\d{1,2}", "port0/line0"),
        ):
            value = getattr(self, key)
            unset = value is None and key in ("server", "trigger")
            if not unset and not re.fullmatch(pattern, str(value)):
                raise InputError(f"hardware.{key} is {value!r}. Set it to one such as {example}.")
        check_choice("hardware.terminal", self.terminal, TERMINALS)
        check_number("hardware.led_max_v", self.led_max_v, above=0, at_most=_WIDEST_V)
        check_number("hardware.input_range_v", self.input_range_v, above=0)
        check_number("hardware.gain", self.gain)
        if not self.gain:
            raise InputError("hardware.gain is 0. Set it to the amplifier's volts for one unit.")
        if self.rate_hz is not None:
            check_number("hardware.rate_hz", self.rate_hz, at_least=1, at_most=1e7)
        check_number("hardware.baseline_ms", self.baseline_ms, at_least=0, at_most=10_000)
        check_number("hardware.holding_gain", self.holding_gain, above=0)
        check_number("hardware.max_dose_s", self.max_dose_s, above=0)
        most = _LARGEST_PULSE_MV
        check_number("hardware.test_pulse_mv", self.test_pulse_mv, at_least=-most, at_most=most)
        if self.holding_mv is not None:
            most = self.most_command_mv
            check_number("hardware.holding_mv", self.holding_mv, at_least=-most, at_most=most)
            if int(self.holding_channel[2:]) == int(self.led_channel[2:]):
                raise InputError(
                    f"The LED and the holding potential are both on {self.led_channel}. Set "
                    "another hardware.holding_channel."
                )

    @property
    def most_command_mv(self) -> float:
        """How far from 0 mV the amplifier may be commanded."""
        return min(_MOST_MV, _WIDEST_V * self.holding_gain)
