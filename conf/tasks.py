"""Each task's own keys. Its YAML file lists the shared ones that it takes too."""

from dataclasses import dataclass, field

from odesim.conf.fields import REQUIRED, Data, File, Folder, ModelName, Models, Text, Values, key


@dataclass
class DesignStimulus:
    """The keys `stimulus.*`."""

    duration_ms: float | None = key(
        None, "its length (this and the next six default to suit the recordings)"
    )
    dt_ms: float | None = key(None, "the sample step")
    step_ms: float | None = key(None, "how long each level is held")
    lead_ms: float | None = key(None, "the time at rest before it starts")
    low: float | None = key(None, "the least input")
    high: float | None = key(None, "the greatest input")
    rest: float | None = key(None, "the input at rest")
    energy_floor: float | None = key(
        None, "the least mean of (u - rest)^2, as a share of its largest possible value"
    )


@dataclass
class DesignTask:
    """The keys of `odesim design`."""

    candidates: Models = key(REQUIRED, "two or more, as a [list]; pair= sets this too")
    data: Data = key(REQUIRED, "a file, a folder, a glob or a [list] of recordings")
    budget_s: float | None = key(None, "the most time to fit; a fit that it cuts short says so")
    stimulus: DesignStimulus = field(default_factory=DesignStimulus)


@dataclass
class DiscriminateTask:
    """The keys of `odesim discriminate`."""

    live: bool | None = key(
        None,
        "serve a page that follows the run (default: unless hardware=virtual)",
        may_change=True,
    )
    live_port: int = key(0, "its port on loopback; 0 takes any free one", may_change=True)


@dataclass
class ExportSubject:
    """The keys `subject.*`."""

    id: Text | None = key(None, "the animal's or donor's name, for the NWB file")
    species: Text | None = key(None, 'its Latin name, such as "Mus musculus"')
    sex: Text | None = key(None, "M, F, U (unknown) or O (other)")
    age: Text | None = key(None, "its age in ISO 8601, such as P21D")


@dataclass
class ExportTask:
    """The keys of `odesim export`."""

    run: Folder | None = key(
        None, "a run folder, to write as NWB, with its models and its next stimulus"
    )
    data: Data | None = key(None, "recordings, to write as NWB together with their input")
    model: ModelName | None = key(None, "a built-in name or a model file, to write as NMODL")
    stimulus: File | None = key(None, "a stimulus, to write as ATF")
    unit: Text | None = key(
        None,
        "the unit of the models' output (default: that of the run that fitted them, or else nA)",
    )
    voltage: Text | None = key(
        None, "the model's input or parameter that is the membrane potential in NEURON"
    )
    dt: float | None = key(None, "the ATF file's sample step in ms (default: the stimulus's own)")
    holding: float | None = key(
        None, "the ATF file's level at rest (default: 0 for light, or else the first sample)"
    )
    cell: Text | None = key(None, "the cell's name, for the NWB file")
    subject: ExportSubject = field(default_factory=ExportSubject)


@dataclass
class FigureTask:
    """The keys of `odesim figure`."""

    show: str = key(
        "box", "box (against the designed stimulus), rounds, quantiles, parameters or clusters"
    )
    references: Models = key(["opsin3"], "the virtual cells, one run for each")
    candidates: Models = key(
        ["opsin3", "opsin4"], "the models to tell apart; parameters shows the first"
    )
    sweeps: int = key(500, "quantiles: how many single sweeps they are taken over")
    clusters: int = key(6, "clusters: the k of k-means")


@dataclass
class FitTask:
    """The keys of `odesim fit`."""

    model: ModelName = key(
        REQUIRED, "a built-in name or a model file; the fit starts from its values and others"
    )
    data: Data = key(REQUIRED, "a file, a folder, a glob or a [list] of recordings")
    budget_s: float | None = key(None, "the most time to fit; a fit that it cuts short says so")


@dataclass
class ForecastTask:
    """The keys of `odesim forecast`."""

    neuron: str | None = key(
        None, "a simulated neuron, cs_1 or cs_2 (default: cs_1, unless there is data)"
    )
    data: Data | None = key(
        None, "current-clamp recordings, as a file, a folder, a glob or a [list]"
    )
    held_out: float = key(
        0.25, "the share at the end of each sweep of data that is scored, not trained on"
    )
    test_ms: float = key(2000.0, "the length of the simulated neuron's held-out recording")


@dataclass
class IdentifyClamp:
    """The keys `clamp.*`."""

    gain: float | None = key(
        None, "of the feedback (default 50 mS/cm²); with data=, it is checked if given"
    )
    duration_ms: float = key(5000.0, "the length of the experiment")
    dt_ms: float = key(0.005, "its step")
    mean: float = key(-45.0, "the reference's mean, in mV")
    sigma: float | None = key(
        None, "its deviation before filtering, and its limit (100 mV; 30 for cs_*)"
    )
    pole: float = key(10.0, "of its second-order filter, per ms")
    input_noise: float | None = key(
        None, "the deviation of the unmeasured current (2.5 µA/cm²; 1 for cs_*)"
    )
    voltage_noise: float = key(0.0, "the deviation of the measured voltage, in mV")


@dataclass
class IdentifyTask:
    """The keys of `odesim identify`."""

    neuron: ModelName | None = key(
        None, "the simulated cell: hh (the default), cs_a, cs_b, cs_c or a neuron's file"
    )
    data: Data | None = key(None, "recordings of voltage and current, in place of a simulated cell")
    library: Models | None = key(
        None, "neurons whose channels the cell may have (default: a built-in family)"
    )
    voltage: str = key("auto", "which signal of the data is the voltage: auto, input or output")
    estimator: str = key(
        "auto", "ls (least squares), iv (instruments, against voltage noise) or auto"
    )
    scheme: str = key(
        "auto", "how the data were stepped: euler (the paper's), held, sampled or auto"
    )
    discard_ms: float | None = key(
        None, "left out at each recording's start (default: a tenth, at most 500)"
    )
    lag_ms: float = key(
        0.0, "the age of iv's instruments; set it above the voltage noise's correlation time"
    )
    realisations: int = key(1, "how often the simulated experiment is repeated")
    study: str | None = key(None, "gain_bounds, channels or voltage_noise; experiment= sets it")
    clamp: IdentifyClamp = field(default_factory=IdentifyClamp)


@dataclass
class InspectTask:
    """The keys of `odesim inspect`."""

    data: Data = key(REQUIRED, "a file, a folder, a glob or a [list] of recordings")


@dataclass
class MpcDrift:
    """The keys `drift.*`."""

    parameter: str = key("g_Na", "the neuron's parameter that drifts through each trial")
    by: float = key(0.0, "its change by the end, as a share: -0.3 loses 30%")


@dataclass
class MpcKeys:
    """The keys `mpc.*`."""

    q: float = key(5.0, "weight of each squared error")
    s: float = key(1.0, "further weight of the last one")
    r: float = key(0.005, "weight of each squared change of current")
    horizon: int = key(5, "in samples")
    limit: float = key(100.0, "the largest current, in µA/cm², for the baselines too")
    safe_current: float = key(0.0, "given when a step fails")
    delay: int = key(0, "1 if currents arrive one sample late, which MPC then allows for")
    solver: str = key("compiled", "compiled, or the far slower gradient or ipopt")
    iterations: int | None = key(None, "the most in a step (default: the solver's own)")
    memory: float = key(3000.0, "of the adaptive forecaster, in samples")


@dataclass
class MpcTask:
    """The keys of `odesim mpc`."""

    neuron: str = key("cs_1", "the neuron to control: cs_1 or cs_2")
    target: str = key(
        "${neuron}", "what it should do: follow cs_1 or cs_2 (default: its own kind), or spikes"
    )
    trials: int = key(50, "each has its own target and noise")
    duration_ms: float = key(1000.0, "of a trial")
    adaptive: bool = key(
        False, "also run MPC with a forecaster that keeps learning (a drift implies it)"
    )
    gain: float | None = key(
        None, "also run proportional feedback with this gain, in µA/cm² per mV"
    )
    drift: MpcDrift = field(default_factory=MpcDrift)
    mpc: MpcKeys = field(default_factory=MpcKeys)


@dataclass
class ReportTask:
    """The keys of `odesim report`."""

    run: Folder = key(REQUIRED, "the run folder")
    seed: int = key(0, "has no effect: a report draws no random numbers")
    out: Folder | None = key(
        None, "copy the run to this folder, and build the report there (default: in place)"
    )
    overwrite: bool = key(False, "replace a run that is already in out")


@dataclass
class RigTask:
    """The keys of `odesim rig`."""

    pulse: float = key(0.1, "the pulse's light, as a share of the LED's brightest; 0 keeps it dark")
    pulse_ms: float = key(100.0, "its length")


@dataclass
class ServeHardware:
    """The keys `hardware.*`."""

    subtract_baseline: bool = key(True, "subtract from each repeat its own mean at rest")


@dataclass
class ServeTask:
    """The keys of `odesim serve`."""

    port: int = key(8765, "0 takes any free one", may_change=True)
    host: Text = key(
        "127.0.0.1", "the address to listen on; any but loopback needs a token", may_change=True
    )
    token: Text | None = key(
        None, "what rigs must send (default: ODESIM_TOKEN); it is never stored", may_change=True
    )
    max_mb: float = key(64.0, "the largest request", may_change=True)
    timeout_s: float = key(30.0, "the longest that a request may take to arrive", may_change=True)
    linger_s: float = key(60.0, "how long to wait for a rig to fetch the verdict", may_change=True)
    hardware: ServeHardware = field(default_factory=ServeHardware)


@dataclass
class SimulateTask:
    """The keys of `odesim simulate`."""

    model: ModelName = key(
        REQUIRED, "a built-in name or a model file, used with its values as they stand"
    )
    data: File = key(REQUIRED, "the stimulus, as columns of time and input, or a recording")
    solver: str = key("auto", "auto, compiled, scan or torchdiffeq")
    method: str = key("auto", "how it steps: auto, exact, rosenbrock, rk4 or euler (the paper's)")


@dataclass
class SpikeTask:
    """The keys of `odesim spike`."""

    neuron: ModelName = key(
        "hh", "fhn, ml, hh2d, hh (here with V counted from rest), any other neuron or its file"
    )
    opsin: ModelName | None = key(
        None, "chr2_3 (the default), chr2_4, any other scheme or a fitted model file"
    )
    u_max: float = key(1.0, "the brightest light, in the opsin's unit")
    dose: float | None = key(None, "the most light in all, in that unit times ms")
    method: str = key(
        "auto", "switching, transcription (needs Ipopt) or auto: switching, unless dimming pays"
    )
    threshold: float | None = key(
        None, "the voltage that counts as a spike (default: the neuron's)"
    )
    horizon_ms: float = key(200.0, "how long to wait for a spike")
    values: Values = key(
        {}, "new values for parameters, such as values.g_opsin=1 or values.E_opsin=0"
    )
    tradeoff: int = key(8, "how many smaller doses to try, for the curve of latency against dose")
    dt_ms: float | None = key(
        None, "the step of stimulus.csv (default: fine enough for 1,000 samples)"
    )
    study: str | None = key(None, "tables or morris_lecar; experiment= sets it")


@dataclass
class Table1Task:
    """The keys of `odesim table1`."""

    seeds: int = key(10, "the runs in each cell, whose seeds count up from seed")
    references: Models = key(
        ["opsin3", "opsin4", "opsin6"], "the virtual cells, with their values as they stand"
    )
    candidates: Models = key(
        ["opsin3", "opsin4", "opsin6"], "each pair of these meets each reference"
    )
    side_by_side: bool = key(
        True, "also run the other method: the paper's, or under experiment=paper the default"
    )
    workers: int | None = key(
        None, "the processes on the CPU (default: one for each core)", may_change=True
    )


TASKS: dict[str, type] = {
    "design": DesignTask,
    "discriminate": DiscriminateTask,
    "export": ExportTask,
    "figure": FigureTask,
    "fit": FitTask,
    "forecast": ForecastTask,
    "identify": IdentifyTask,
    "inspect": InspectTask,
    "mpc": MpcTask,
    "report": ReportTask,
    "rig": RigTask,
    "serve": ServeTask,
    "simulate": SimulateTask,
    "spike": SpikeTask,
    "table1": Table1Task,
}
