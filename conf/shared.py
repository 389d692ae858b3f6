"""The keys that several tasks share, and those of rigs and tracking."""

from dataclasses import dataclass, field
from typing import Any

from odesim.conf.fields import REQUIRED, Data, File, Folder, ModelName, Models, Text, Values, key


@dataclass
class Amplifier:
    """What the user knows of the amplifier and the clamp."""

    filter_hz: float | None = key(
        None, "the low-pass filter's -3 dB point (default: from the file, or else fitted)"
    )
    series_mohm: float | None = key(
        None,
        "the series resistance that compensation leaves (default: from the file or a test "
        "pulse, or else fitted)",
    )
    membrane_pf: float | None = key(None, "the cell's capacitance (default: likewise)")
    max_lag_ms: float = key(
        0.5, "the most lag that the unknown parts of the rig may be given together"
    )


@dataclass
class Batch:
    """Where many loops run."""

    device: str = key(
        "cpu", "cpu, or cuda: all runs as one batch on the scan solver", may_change=True
    )
    dtype: str = key("float64", "the precision of scan's trajectories: float64 or float32")


@dataclass
class Design:
    """How stimuli are designed."""

    method: str = key(
        "auto",
        "gradient (ascent with box projection), auto (coordinate exchange first, for schemes) "
        "or ipopt",
    )
    amplitude_cost: float = key(
        0.05, "the share of the separation that full power throughout costs"
    )
    memory_cost: float = key(0.1, "the same, for overlap with each remembered stimulus")
    memory: int = key(5, "how many earlier stimuli are remembered")
    starts: int = key(16, "how many random stimuli to start from")
    iterations: int = key(60, "the steps from each start")
    criterion: str = key(
        "refit",
        "separation (Eq. 7), refit (what refitting would leave of it) or precision (of the "
        "parameters)",
    )
    contest: str = key(
        "joint",
        "in a loop: joint, for all unbeaten candidates at once, or tournament, two at a time",
    )
    sharpen: int = key(
        0, "in a loop: further recordings after a win, designed to pin down the winner's parameters"
    )


@dataclass
class Fit:
    """How models are fitted."""

    optimizer: str = key("lm", "lm (Levenberg-Marquardt on all recordings) or adam (the paper's)")
    starts: int = key(
        64, "how many starts lm tries; with 1 it only descends from the model's values"
    )
    blind: bool = key(False, "start from random values only; always so against a virtual cell")
    rate_bounds: list[float] | None = key(
        None,
        "[low,high] per ms, for each rate's largest value over the input's range; the field uses "
        "[1.67e-5,1000]",
    )
    artefacts: str = key(
        "auto",
        "auto allows for the rig, rundown and the cell's memory where the data call for them; "
        "none fits the bare model",
    )
    delay: bool = key(False, "also fit a shift of the output against the input, of up to 50 ms")
    offset: bool = key(False, "also fit one baseline for all recordings")
    gain: bool = key(
        False, "also fit a gain for each recording after the first, in place of a steady rundown"
    )
    adam_steps: int = key(200, "Adam's steps in each fit")
    learning_rate: float = key(0.02, "Adam's step size")
    solver: str = key("auto", "auto, compiled, scan or torchdiffeq")
    method: str = key(
        "auto", "how the solver steps: auto, exact, rosenbrock, rk4 or euler (the paper's)"
    )


@dataclass
class ForecasterTrain:
    """The keys `train.*`."""

    form: str = key("intrinsic", "intrinsic, or paper for its Eq. 4 as it stands")
    units: int = key(64, "centres, or hidden units")
    dimension: int | None = key(None, "of the delay embedding (default: by simplex projection)")
    lag: int = key(1, "samples between the embedding's delays")
    folds: int = key(10, "of the RBF's cross-validation")
    steps: int = key(10, "how many samples ahead the MLP's loss looks")
    iterations: int = key(1500, "of the MLP's optimiser")
    threshold: float = key(0.0, "a spike is an upward crossing of this voltage, in mV")


@dataclass
class Forecaster:
    """How a task comes by its forecaster."""

    forecaster: str = key("rbf", "rbf or mlp")
    saved: File | None = key(
        None, "a forecaster.json, or its run's folder, to use in place of training one"
    )
    snr: float = key(5.0, "the simulated neuron's injected power over that of its synaptic noise")
    training_ms: float = key(5000.0, "how long the simulated neuron is recorded for training")
    broadband: float = key(25.0, "RMS of the white noise in its training current, in µA/cm²")
    claims: bool = key(False, "say which of the paper's claims hold")
    train: ForecasterTrain = field(default_factory=ForecasterTrain)


@dataclass
class Health:
    """When a cell is too far gone to go on."""

    max_holding_shift: float | None = key(
        None,
        "the drift that ends a run on a rig, in the output's unit (default: 0.5 nA)",
        may_change=True,
    )
    max_noise_rise: float = key(
        5.0, "the same for the noise, as a multiple of its median so far", may_change=True
    )
    max_clipped: float = key(0.1, "the same for the share of samples that clip", may_change=True)
    min_response: float = key(
        0.5, "the same for rundown, as a share of the first response", may_change=True
    )


@dataclass
class LoopVerdict:
    """The keys `verdict.*`."""

    rule: str = key(
        "evidence", "evidence, which weighs errors against the noise, or threshold (Algorithm 1)"
    )
    tolerance: float = key(
        0.005, "evidence: the adequate misfit beyond the noise, as a share of the signal's range"
    )
    odds: float = key(1000.0, "evidence: the odds at which a rival is beaten")
    max_loss: float = key(
        1e-05, "threshold: the mean squared prediction error below which a model is adequate"
    )
    max_change: float = key(
        0.01, "threshold: the change of parameters below which a fit has settled"
    )


@dataclass
class Loop:
    """The course of a closed loop."""

    resume: bool = key(False, "go on with the run in out, from its stored recordings and settings")
    candidates: Models = key(REQUIRED, "two or more, as a [list]; pair= sets this too")
    max_rounds: int = key(20, "the most recordings to make", may_change=True)
    rounds: int | None = key(
        None,
        "make this many instead, whatever the verdict, as the paper's bench does",
        may_change=True,
    )
    first: str = key("random", "the first stimulus: random or box")
    budget_s: float | None = key(
        None,
        "the most time to compute in a round (default: none until round 20, then 40% of the "
        "recording's time)",
        may_change=True,
    )
    verdict: LoopVerdict = field(default_factory=LoopVerdict)


@dataclass
class Protocol:
    """How each stimulus is repeated."""

    repeats: int = key(5, "how many times each stimulus is played and averaged")
    dark_gap_ms: float = key(2000.0, "the dark time after each repeat")


@dataclass
class Reference:
    """The virtual cell."""

    model: ModelName | None = key(
        None, "the virtual cell, with its values as they stand, in place of the group's"
    )
    values: Values = key(
        {}, "new values for some of its parameters, such as reference.values.theta1=0.3"
    )
    noise: float = key(
        0.0, "the standard deviation of the averaged recording, in the output's unit"
    )
    noise_tau_ms: float = key(0.0, "the noise's correlation time; 0 is white")
    channel_noise: float = key(
        0.0, "alpha of the paper's Eq. 10, in 1/sqrt(ms), for each single repeat; try 0.005"
    )
    method: str = key("auto", "how its solver steps; euler is the paper's")
    as_printed: bool = key(False, "keep the paper's negative theta4 in reference=opsin6")
    artefacts: str = key(
        "none", "the faults of a real rig and cell: none or typical; each key below overrides it"
    )
    filter_hz: float | None = key(
        None, "the -3 dB point of a four-pole Bessel filter; 0 is none (typical: 5000)"
    )
    series_mohm: float | None = key(None, "the series resistance (typical: 3)")
    membrane_pf: float | None = key(None, "the membrane's capacitance (typical: 25)")
    driving_mv: float | None = key(
        None, "the driving force at which the model's output is the current (default: 60)"
    )
    latency_ms: float | None = key(None, "how late the input reaches the cell (typical: 0.05)")
    rundown: float | None = key(
        None, "the share of the conductance lost with each sweep (typical: 0.005)"
    )
    memory: bool | None = key(
        None, "the cell's state lasts through the gaps between sweeps (typical: true)"
    )
    recovery_ms: float | None = key(
        None, "the time constant of an extra recovery in those gaps; 0 is none (typical: 5000)"
    )
    holding: float | None = key(None, "the holding current, in the output's unit (typical: -0.03)")
    drift: float | None = key(
        None, "the standard deviation of the baseline's slow wander, in that unit (typical: 0.003)"
    )
    hum: float | None = key(None, "the amplitude of mains hum, in that unit (typical: 0.003)")
    hum_hz: float | None = key(None, "the frequency of the mains (default: 50)")
    # Each option of the group sets these. reference.model sets them aside.
    preset: dict[str, Any] = field(
        default_factory=lambda: {"model": None, "values": {}, "printed": {}, "unit": ""}
    )


@dataclass
class Run:
    """What every task with a run folder takes."""

    seed: int = key(0, "the same seed gives the same result")
    out: Folder | None = key(None, "the run folder (default: a new one under ./runs)")
    overwrite: bool = key(False, "replace a run that is already in out")


@dataclass
class Stimulus:
    """The stimuli that a loop may play."""

    duration_ms: float = key(200.0, "its length, lead included")
    dt_ms: float = key(0.1, "the sample step")
    step_ms: float = key(2.0, "how long each level is held")
    lead_ms: float = key(20.0, "the time at rest before it starts")
    low: float = key(0.0, "the least input")
    high: float = key(10.0, "the greatest input")
    rest: float = key(0.0, "the input at rest")
    energy_floor: float = key(
        0.01, "the least mean of (u - rest)^2, as a share of its largest possible value"
    )


@dataclass
class ValidateReadKeys:
    """The keys `validate_read.*`."""

    sweeps: Any = key(
        None, "read.sweeps for those (this and the next eight default to their read.* key)"
    )
    stimulus: Text | None = key(None, "likewise read.stimulus")
    pulses: Any = key(None, "likewise read.pulses")
    level: Any = key(None, "likewise read.level")
    window: Any = key(None, "likewise read.window")
    baseline: Any = key(None, "likewise read.baseline")
    mask: Any = key(None, "likewise read.mask")
    blank_ms: float | None = key(None, "likewise read.blank_ms")
    rest_ms: float | None = key(None, "likewise read.rest_ms")


@dataclass
class Validate:
    """Recordings that test a fit."""

    validate: Data | None = key(
        None, "other recordings of the cell, which are predicted and not fitted"
    )
    cross_validate: bool = key(
        False, "also fit to each protocol of data and validate alone, and predict the others"
    )
    validate_read: ValidateReadKeys = field(default_factory=ValidateReadKeys)


@dataclass
class VirtualRig:
    """The reference model as a cell."""

    rig: str = key("virtual", "the rig that plays stimuli; hardware= sets it")


@dataclass
class NidaqRig:
    """A National Instruments card."""

    rig: str = key("nidaq", "the rig that plays stimuli; hardware= sets it")
    device: str = key("Dev1", "the card's name in NI MAX", may_change=True)
    server: Text | None = key(
        None,
        "the host:port of an NI gRPC Device Server (default: the driver here)",
        may_change=True,
    )
    led_channel: str = key("ao0", "the output to the LED, at which 0 V must be dark")
    led_max_v: float = key(10.0, "the most volts that it ever gets")
    calibration: File | None = key(
        None, "a CSV table of volts and light; with it, stimuli are in its unit of light"
    )
    max_dose_s: float = key(
        120.0, "the most light in the run, in seconds at the LED's brightest", may_change=True
    )
    input_channel: str = key("ai0", "the input from the amplifier", may_change=True)
    terminal: str = key(
        "default",
        "its mode: default (differential, on most channels), diff, rse, nrse or pseudo_diff",
        may_change=True,
    )
    input_range_v: float = key(10.0, "it spans at least plus and minus this", may_change=True)
    trigger: Text | None = key(
        None,
        "the PFI terminal that starts a USB-6001, 6002 or 6003, such as PFI0 (default: none is "
        "needed)",
        may_change=True,
    )
    trigger_line: str = key(
        "port0/line0", "the digital output that is wired to that terminal", may_change=True
    )
    gain: float = key(0.5, "the amplifier's volts for one unit", may_change=True)
    unit: Text = key("nA", "the unit of the recordings")
    rate_hz: float | None = key(
        None, "the sample rate (default: that of stimulus.dt_ms)", may_change=True
    )
    baseline_ms: float = key(200.0, "how much of the dark gap is recorded before each repeat")
    subtract_baseline: bool = key(True, "subtract from each repeat its own mean at rest")
    holding_mv: float | None = key(None, "the holding potential (default: none is put out)")
    holding_channel: str = key("ao1", "the output to the amplifier's command input")
    holding_gain: float = key(20.0, "that input's mV for one volt")
    test_pulse_mv: float = key(
        -5.0,
        "with holding_mv, the step that measures series resistance and capacitance; 0 plays none",
        may_change=True,
    )
    simulate: bool = key(False, "rehearse on a simulated card, with the reference as its cell")
    product: str = key(
        "PCIe-6321", "the card that is simulated: PCIe-6321, USB-6001, USB-6002 or USB-6003"
    )
    speed: float = key(
        1.0,
        "how much faster than real time the simulated card plays sweeps and dark gaps",
        may_change=True,
    )
    fault: str | None = key(
        None,
        "rehearse timeout, overrun, wait, range, busy, route, lost_cell, noise, clipping or "
        "rundown",
    )
    fault_sweep: int = key(8, "the sweep in which that fault strikes")


@dataclass
class Wandb:
    """Tracking with Weights & Biases."""

    mode: str = key(
        "offline",
        'offline, for "wandb sync" later, or online, which needs a login',
        may_change=True,
    )
    project: Text = key("odesim", "the wandb project", may_change=True)
    entity: Text | None = key(
        None, "the wandb team or user (default: that of the login)", may_change=True
    )
    group: Text | None = key(
        None, "the group of runs (default in a sweep: one for it)", may_change=True
    )


#: By the config's name in Hydra: its keys, and the package that they go under.
SHARED: dict[str, tuple[type, str]] = {
    "keys/amplifier": (Amplifier, "amplifier"),
    "keys/batch": (Batch, "_global_"),
    "keys/design": (Design, "design"),
    "keys/fit": (Fit, "fit"),
    "keys/forecaster": (Forecaster, "_global_"),
    "keys/health": (Health, "health"),
    "keys/loop": (Loop, "_global_"),
    "keys/protocol": (Protocol, "hardware"),
    "keys/reference": (Reference, "reference"),
    "keys/run": (Run, "_global_"),
    "keys/stimulus": (Stimulus, "stimulus"),
    "keys/validate": (Validate, "_global_"),
    "hardware/virtual": (VirtualRig, "hardware"),
    "hardware/nidaq": (NidaqRig, "hardware"),
    "tracking/wandb": (Wandb, "tracking"),
}
