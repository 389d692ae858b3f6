"""The faults of a rehearsal, against SciPy's own solvers and against closed forms."""

import numpy as np
import pytest
from scipy import signal
from scipy.integrate import solve_ivp

from odesim import InputError, Stimulus, load_model
from odesim.hardware import (
    Artefacts,
    NidaqRig,
    NidaqSettings,
    Protocol,
    Repetition,
    SimulatedDevice,
    VirtualCell,
)
from odesim.hardware.virtual.artefacts import PRESETS
from odesim.hardware.virtual.circuit import answer_to_command
from odesim.solvers import respond

TYPICAL = PRESETS["typical"]
DARK = Stimulus(np.zeros(2000), 0.1)


def repeats(model, stimulus, count=1, gap_ms=2000.0, unit="", **faults):
    protocol, artefacts = Repetition(count, gap_ms), Artefacts(**faults)
    cell = VirtualCell(model, protocol=protocol, unit=unit, artefacts=artefacts)
    return cell.record(stimulus).repeats


def bessel(filter_hz):
    return signal.bessel(4, 2 * np.pi * filter_hz / 1000, analog=True, norm="mag")


def two_state_current(time):
    """The closed form for the `step` fixture, at any times."""
    rise = 0.8 * -np.expm1(-0.5 * (time - 10).clip(0, 20))
    return -2 * rise * np.exp(-0.1 * (time - 30).clip(0))


def test_a_cell_without_faults_is_the_model_plus_its_noise_and_states_its_gaps(two_states, step):
    plain = VirtualCell(two_states, 0.01, protocol=Repetition(3, 700)).record(step())
    harmless = Artefacts(membrane_pf=20, hum_hz=60)
    same = VirtualCell(two_states, 0.01, protocol=Protocol(3, 700), artefacts=harmless)
    np.testing.assert_array_equal(same.record(step()).repeats, plain.repeats)
    exact = VirtualCell(two_states).record(step()).repeats[0]
    np.testing.assert_array_equal(exact, respond(two_states, step()))
    assert (plain.rest_ms, plain.gap_ms, plain.amplifier) == (700, 700, None)
    assert VirtualCell(two_states, artefacts=TYPICAL).record(step()).amplifier is None


@pytest.mark.parametrize("filter_hz", [100, 2000, 10_000])
def test_the_filter_agrees_with_lsim_and_adds_no_delay(two_states, step, filter_hz):
    time = np.arange(20_000) * 0.002
    expected = signal.lsim(bessel(filter_hz), two_state_current(time), time)[1][::50]
    # Half a fine step of delay would be off by 4e-3 nA.
    np.testing.assert_allclose(
        repeats(two_states, step(), filter_hz=filter_hz)[0], expected, atol=1e-5
    )


@pytest.mark.parametrize(("mohm", "pf", "mv"), [(1, 10, 60), (6, 40, 60), (20, 100, 30)])
def test_series_resistance_agrees_with_the_circuit_solved_by_solve_ivp(
    two_states, step, mohm, pf, mv
):
    def slope(time, potential):  # the cell is held at -mv, and its current reverses at 0 mV
        conductance = two_state_current(np.array(time)) / -mv
        return 1000 / pf * ((-mv - potential) / mohm - conductance * potential)

    options = {"t_eval": step().time, "rtol": 1e-10, "atol": 1e-10, "max_step": 0.1}
    potential = solve_ivp(slope, (0, 40), [-mv], "LSODA", **options).y[0]
    found = repeats(two_states, step(), series_mohm=mohm, membrane_pf=pf, driving_mv=mv)[0]
    np.testing.assert_allclose(found, (-mv - potential) / mohm, atol=3e-5)


def test_series_resistance_divides_the_driving_force_in_the_cells_own_unit(two_states, step):
    in_pa = two_states.with_values({"g": -2000})
    found = repeats(in_pa, step(), unit="pA", series_mohm=5)[0, 299]
    assert found == pytest.approx(-1000 * 60 / (5 + 60 / 1.6), rel=1e-3)
    with pytest.raises(InputError, match="acts on a current"):
        repeats(two_states, step(), unit="mV", series_mohm=5)


def test_latency_shifts_the_response_by_a_part_of_a_sample(two_states, step):
    expected = two_state_current(step().time - 0.237)
    np.testing.assert_allclose(
        repeats(two_states, step(), latency_ms=0.237)[0], expected, atol=1e-5
    )


def test_rundown_compounds_over_sweeps_and_recordings(two_states, step, closed_form):
    cell = VirtualCell(two_states, protocol=Repetition(3), artefacts=Artefacts(rundown=0.1))
    sweeps = np.concatenate([cell.record(step()).repeats for _ in range(2)])
    np.testing.assert_allclose(sweeps, np.outer(0.9 ** np.arange(6), closed_form()), atol=1e-9)


def test_a_cell_with_memory_answers_as_if_the_gaps_were_part_of_one_stimulus(step):
    model, light = load_model("opsin4"), step(end=400)
    cell = VirtualCell(model, protocol=Repetition(2, 30), artefacts=Artefacts(memory=True))
    sweeps = np.concatenate([cell.record(light).repeats for _ in range(2)])
    whole = Stimulus(np.tile(np.append(light.input, np.zeros(300)), 4), 0.1)
    np.testing.assert_allclose(sweeps, respond(model, whole).reshape(4, -1)[:, :400], atol=1e-9)


def test_the_resting_input_holds_in_the_gaps_even_if_the_stimulus_starts_lit(two_states):
    cell = VirtualCell(two_states, artefacts=Artefacts(memory=True), resting_input=0)
    assert np.abs(cell.record(Stimulus(np.ones(100), 0.1)).repeats[:, 0]).max() < 1e-9


def test_extra_recovery_revives_a_scheme_that_never_recovers_in_the_dark(step):
    model, light = load_model("opsin3"), step()
    closed = respond(model, light, states=True)[-1, 0]
    never, slowly = (repeats(model, light, 2, memory=True, recovery_ms=ms) for ms in (None, 4000))
    # The first sample of light opens channels in proportion to those that are closed.
    assert never[1, 101] / never[0, 101] == pytest.approx(closed, abs=3e-3)
    recovered = 1 - (1 - closed) * np.exp(-2000 / 4000)
    assert slowly[1, 101] / slowly[0, 101] == pytest.approx(recovered, abs=3e-3)


def test_hum_has_its_amplitude_and_frequency_and_a_new_phase_in_each_sweep(two_states):
    sweeps = repeats(two_states, DARK, 50, hum=0.01, hum_hz=60, holding=-0.3)
    line = (sweeps * np.exp(-2j * np.pi * 0.06 * DARK.time)).mean(axis=1) * 2
    np.testing.assert_allclose(np.abs(line), 0.01)
    np.testing.assert_allclose(sweeps.mean(axis=1), -0.3)
    assert abs(line.mean()) < 0.004


def test_drift_has_its_deviation_and_is_slow_within_a_sweep(two_states):
    sweeps = repeats(two_states, Stimulus(np.zeros(20), 10.0), 500, drift=0.01)
    assert sweeps.std() == pytest.approx(0.01, rel=0.15)
    assert 0.0005 < np.ptp(sweeps, axis=1).mean() < 0.004


def test_the_noise_keeps_its_deviation_behind_the_filter(two_states):
    cell = VirtualCell(two_states, 0.01, artefacts=Artefacts(filter_hz=500))
    assert cell.record(DARK).output.std() == pytest.approx(0.01, rel=0.06)


def test_channel_noise_scatters_the_repeats_around_the_response_with_the_faults(step):
    model = load_model("opsin4")
    quiet, faint, noisy = (
        VirtualCell(model, channel_noise=alpha, artefacts=TYPICAL).record(step()).repeats
        for alpha in (0, 1e-6, 0.02)
    )
    assert np.abs(faint - quiet).max() < 1e-5
    assert 0.001 < (noisy - quiet).std() < 0.02


@pytest.mark.parametrize("artefacts", [TYPICAL, Artefacts(rundown=0.01, drift=0.01, hum=0.01)])
def test_a_resumed_cell_goes_on_bit_for_bit(step, artefacts):
    model, stimuli = load_model("opsin3"), [step(1.0), step(3.0, end=400), step(2.0)]
    whole, resumed = (
        VirtualCell(model, 0.01, 7, channel_noise=0.01, artefacts=artefacts) for _ in range(2)
    )
    expected = [whole.record(stimulus) for stimulus in stimuli][-1]
    resumed.resume(stimuli[:2])
    np.testing.assert_array_equal(resumed.record(stimuli[2]).repeats, expected.repeats)


@pytest.mark.parametrize(
    "wrong",
    [{"filter_hz": 5}, {"series_mohm": 3e6}, {"rundown": 1}, {"memory": 1}, {"recovery_ms": 5000}],
)
def test_an_impossible_fault_is_refused_by_name(wrong):
    with pytest.raises(InputError, match=f"^{next(iter(wrong))} is"):
        Artefacts(**wrong)


def test_a_cell_with_faults_takes_no_response_from_a_batch(two_states, step, closed_form):
    with pytest.raises(InputError, match="batch"):
        VirtualCell(two_states, artefacts=TYPICAL).record(step(), closed_form())


@pytest.mark.parametrize("filter_hz", [None, 2000])
def test_the_answer_to_a_voltage_step_agrees_with_lsim(filter_hz):
    time, steps = np.arange(400) * 0.01, np.repeat([0.0, -5, 0, 0], 100)
    # The state is the membrane's potential; it has 500 MΩ and 25 pF, behind 3 MΩ.
    cell = signal.lti(-40 * (1 / 3 + 1 / 500), 40 / 3, -1 / 3, 1 / 3).to_tf()
    b, a = bessel(filter_hz) if filter_hz else ([1], [1])
    whole = np.polymul(cell.num, b), np.polymul(cell.den, a)
    expected = signal.lsim(whole, steps, time, interp=False)[1]
    found = answer_to_command(steps, 0.01, Artefacts(filter_hz, 3, 25))
    np.testing.assert_allclose(found, expected, atol=1e-7)


def test_a_hurried_card_records_what_the_virtual_cell_does_and_states_the_same_gaps(step):
    faults = Artefacts(2000, 5, 30, rundown=0.05, memory=True, recovery_ms=5000, holding=-0.1)
    protocol, wiring = Repetition(3, 2000), NidaqSettings(subtract_baseline=False, gain=10)
    cell = VirtualCell(load_model("opsin3"), protocol=protocol, artefacts=faults)
    with (
        SimulatedDevice(cell, wiring, speed=1000) as device,
        NidaqRig(device.settings, protocol) as rig,
    ):
        recordings = [rig.record(step(level)) for level in (1.0, 3.0)]
    for recording in recordings:
        expected = cell.record(recording.stimulus).repeats
        np.testing.assert_allclose(recording.repeats, expected, atol=2e-4)
    assert [(one.rest_ms, one.gap_ms) for one in recordings] == [(None, 2000), (2000, 2000)]
