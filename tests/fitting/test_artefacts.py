"""Fits of cells behind the virtual rig, whose faults are made by SciPy on a finer step."""

import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

from odesim import Amplifier, InputError, Recording, Stimulus, load_model
from odesim.control import compare
from odesim.control.discrimination.evidence import Evidence
from odesim.fitting import FitSettings, fit, uncertainty
from odesim.fitting.artefacts.description import allowed_for
from odesim.hardware import Artefacts, Repetition, VirtualCell
from odesim.models.files import parse_model
from odesim.solvers import respond

CELL = """
states: [C, O, D]
start: C
parameters: {a: 1.5, b: 0.1, c: 0.02, r: 0.0004, g: -2}
transitions: {C -> O: a * u, O -> D: b, D -> C: r + c * u}
output: g * O
"""
TRUTH = parse_model(CELL).values()
BLIND = FitSettings(blind=True, starts=24)
NOISE = 0.004
ALL = Artefacts(
    filter_hz=2000,
    series_mohm=5,
    membrane_pf=30,
    rundown=0.008,
    memory=True,
    holding=-0.05,
    hum=0.006,
    hum_hz=60,
)
FILTER_MS = 0.1682  # of a four-pole Bessel at 2 kHz


def stimuli(seed=0, count=2):
    levels = np.random.default_rng(seed).choice([0, 0, 0.2, 1.0], (count, 12))
    return [Stimulus(np.r_[np.zeros(200), np.ones(50), one.repeat(100)], 0.1) for one in levels]


def record(artefacts=None, seed=0, model=None, count=2, **how):
    cell = VirtualCell(
        model or parse_model(CELL), NOISE, seed, unit="nA", artefacts=artefacts, **how
    )
    return [cell.record(stimulus) for stimulus in stimuli(seed, count)]


def values(result):
    return {name: one.value for name, one in result.artefacts.items()}


@pytest.fixture(scope="module")
def with_all():
    recordings = record(ALL)
    return recordings, fit(parse_model(CELL), recordings, BLIND)


def test_every_fault_at_once_is_found_and_the_rates_come_back(with_all):
    recordings, result = with_all
    assert result.parameters == pytest.approx(TRUTH, rel=0.02)
    found, peak = values(result), np.abs(recordings[0].repeats + 0.05).max()
    assert found["lag_ms"] == pytest.approx(FILTER_MS + 5 * 0.03, rel=0.05)
    assert found["lost_driving_force"] == pytest.approx(5 * peak / 60, rel=0.1)
    expected = {"rundown": 0.008, "retention": 1, "holding": -0.05, "hum": 0.006, "hum_hz": 60}
    assert {name: found[name] for name in expected} == pytest.approx(expected, rel=0.05)
    assert {one.source for one in result.artefacts.values()} == {"fitted"}
    assert result.rmse == pytest.approx(NOISE, rel=0.04)
    bare = fit(parse_model(CELL), recordings, replace(BLIND, artefacts="none"))
    assert not bare.artefacts
    assert abs(bare.parameters["a"] / TRUTH["a"] - 1) > 0.2


def test_repeats_that_differ_by_recovery_are_not_noise(with_all):
    recordings, result = with_all
    plain = result.without_artefacts(recordings)[0].repeats
    assert recordings[0].repeats.std(axis=0, ddof=1).mean() > 2 * NOISE * 5**0.5
    assert plain.var(axis=0, ddof=1).mean() ** 0.5 == pytest.approx(NOISE * 5**0.5, rel=0.03)
    low, high = uncertainty(result, recordings).intervals["r"]
    assert 0.9 * TRUTH["r"] < low < TRUTH["r"] < high < 1.1 * TRUTH["r"]


def test_the_next_recording_is_predicted_from_the_state_that_the_cell_is_in(with_all):
    _, result = with_all
    cell = VirtualCell(parse_model(CELL), unit="nA", artefacts=replace(ALL, hum=0))
    *_, third = (cell.record(stimulus) for stimulus in [*stimuli(), stimuli(1)[0]])
    assert np.std(result.predict(third.stimulus) - third.output) < NOISE / 3


@settings(max_examples=6)
@given(st.integers(0, 1000), st.sampled_from([0.0, 1.5]))
def test_an_ideal_cell_gets_exactly_the_bare_fit(seed, noise_tau_ms):
    recordings = record(seed=seed, noise_tau_ms=noise_tau_ms)
    auto, bare = (
        fit(parse_model(CELL), recordings, replace(BLIND, artefacts=how))
        for how in ("auto", "none")
    )
    assert (auto.artefacts, auto.parameters, auto.rmse) == ({}, bare.parameters, bare.rmse)


@pytest.mark.parametrize(
    ("faults", "expected"),
    [
        ({"filter_hz": 2000}, {"lag_ms": FILTER_MS}),
        ({"latency_ms": 0.3}, {"lag_ms": 0.3, "latency_ms": 0.3}),
        ({"rundown": 0.005}, {"rundown": 0.005}),
        ({"memory": True}, {"retention": 1}),
        ({"holding": 0.3}, {"holding": 0.3}),
    ],
)
def test_one_fault_alone_is_the_only_one_kept(faults, expected):
    result = fit(parse_model(CELL), record(Artefacts(**faults)), BLIND)
    found = values(result)
    if "latency_ms" in faults:  # the shifted corner is not exact, and this makes up for it
        assert found.pop("lost_driving_force", 0) < 0.02
    assert found == pytest.approx(expected, rel=0.12)
    assert result.parameters["b"] == pytest.approx(TRUTH["b"], rel=0.01)


def test_a_scheme_that_never_recovers_in_the_dark_gets_a_recovery_in_the_gaps():
    model = load_model("opsin3")
    recordings = record(Artefacts(memory=True, recovery_ms=4000), model=model)
    result = fit(model, recordings, BLIND)
    assert values(result) == pytest.approx({"retention": np.exp(-2000 / 4000)}, rel=0.02)
    assert result.parameters == pytest.approx(model.values(), rel=0.02)


def test_single_sweeps_with_rests_between_them_give_the_recovery():
    once = Repetition(repeats=1, dark_gap_ms=1500)
    recordings = record(Artefacts(memory=True), count=4, protocol=once)
    assert fit(parse_model(CELL), recordings, BLIND).parameters == pytest.approx(TRUTH, rel=0.05)


def test_a_slow_rig_is_held_to_the_limit_unless_it_is_stated():
    slow = {"filter_hz": 600, "series_mohm": 6, "membrane_pf": 40}
    recordings = record(Artefacts(**slow))
    unknown = fit(parse_model(CELL), recordings, BLIND)
    assert (unknown.artefacts["lag_ms"].value, unknown.artefacts["lag_ms"].at_limit) == (0.5, True)
    assert any("State amplifier.filter_hz" in note for note in unknown.notes)
    stated = fit(parse_model(CELL), recordings, replace(BLIND, amplifier=Amplifier(**slow)))
    assert stated.parameters["a"] == pytest.approx(TRUTH["a"], rel=0.02)
    assert "lag_ms" not in stated.artefacts
    assert {stated.artefacts[name].source for name in slow} == {"stated"}


def test_a_stated_value_overrides_one_that_was_read_and_the_others_stay():
    read = Amplifier(filter_hz=10_000, membrane_pf=30, source="read")
    recordings = [replace(r, amplifier=read) for r in record(Artefacts(filter_hz=2000))]
    result = fit(parse_model(CELL), recordings, replace(BLIND, amplifier=Amplifier(2000)))
    sources = {name: (one.value, one.source) for name, one in result.artefacts.items()}
    assert sources == {"filter_hz": (2000, "stated"), "membrane_pf": (30, "read")}


@pytest.mark.parametrize("faults", [None, Artefacts(filter_hz=2000, holding=-0.05), ALL])
def test_intervals_take_the_fits_recordings_with_fewer_repeats_or_none(faults):
    recordings = record(faults)
    result = fit(parse_model(CELL), recordings, FitSettings(starts=1))
    width = np.ptp(uncertainty(result, recordings).intervals["b"])
    for kept in (0, 3, 5):
        given = [replace(r, repeats=r.repeats[:kept].copy() if kept else None) for r in recordings]
        known = uncertainty(result, given)
        assert np.ptp(known.intervals["b"]) == pytest.approx(width, rel=0.6)
        assert known.source == ("repeats" if kept or faults is ALL else "the residuals")


def test_recordings_through_different_filters_get_a_note():
    pairs = zip(record(), (2000, 10_000), strict=True)
    recordings = [replace(r, amplifier=Amplifier(hz, source="read")) for r, hz in pairs]
    result = fit(parse_model(CELL), recordings, BLIND)
    assert "filter_hz" not in result.artefacts
    assert any("from 2000 to 10000" in note for note in result.notes)


def test_a_wrong_models_misfit_under_a_50_hz_train_is_not_taken_for_hum():
    train = Stimulus(np.r_[np.zeros(400), np.tile(np.repeat([1.0, 0], [50, 150]), 10)], 0.1)
    recording = VirtualCell(load_model("opsin4_hill"), NOISE).record(train)
    two_states = "states: [C, O]\nstart: C\nparameters: {a: 1, b: 1, g: -1}\noutput: g * O\n"
    result = fit(parse_model(two_states + "transitions: {C -> O: a * u, O -> C: b}"), recording)
    assert not {"hum", "drift", "holding"} & result.artefacts.keys()


def test_rundown_under_rising_light_is_called_confounded():
    result = fit(parse_model(CELL), single_sweeps([0.1, 0.3, 1, 3], 0.95, rest_ms=None), BLIND)
    assert result.artefacts["rundown"].value == pytest.approx(0.05, rel=0.05)
    assert "level" in result.artefacts["rundown"].confounded_with
    assert any("shuffled" in note for note in result.notes)


def test_the_same_recordings_in_picoamperes_give_the_same_rig(with_all):
    recordings, expected = with_all
    unit = replace(recordings[0].channel, unit="pA")
    scaled = [
        replace(r, output=1000 * r.output, repeats=1000 * r.repeats, channel=unit)
        for r in recordings
    ]
    found, before = values(fit(parse_model(CELL), scaled, BLIND)), values(expected)
    assert found == pytest.approx(
        before | {n: 1000 * before[n] for n in ("holding", "hum")}, rel=0.02
    )


def test_a_delay_and_an_offset_that_are_asked_for_work_beside_the_rest():
    recordings = record(replace(ALL, latency_ms=2.0))
    result = fit(parse_model(CELL), recordings, replace(BLIND, delay=True, offset=True))
    assert result.delay_ms + result.artefacts["lag_ms"].value == pytest.approx(2.32, abs=0.03)
    assert result.offset == pytest.approx(-0.05, abs=0.001)
    assert result.parameters == pytest.approx(TRUTH, rel=0.03)


def test_a_masked_stretch_moves_neither_the_rates_nor_the_baseline(with_all):
    recordings, expected = with_all
    mask, holed = np.arange(len(recordings[0])) // 100 != 7, []
    for r in recordings:
        output, repeats = (np.where(mask, part, np.nan) for part in (r.output, r.repeats))
        holed.append(replace(r, output=output, repeats=repeats, mask=mask))
    result = fit(parse_model(CELL), holed, BLIND)
    assert result.parameters == pytest.approx(expected.parameters, rel=0.01)
    assert np.isfinite(result.predictions).all()
    assert uncertainty(result, holed).intervals.keys() == TRUTH.keys()


def test_a_neuron_is_fitted_bare_and_told_that_the_amplifier_is_not_used():
    model, current = load_model("fhn"), Stimulus(np.repeat([0, 0.5], [20, 200]), 0.2)
    settings = FitSettings(starts=1, amplifier=Amplifier(filter_hz=5000))
    result = fit(model, Recording(current, respond(model, current)), settings)
    assert not result.artefacts
    assert any("not used" in note for note in result.notes)


@pytest.mark.parametrize("given", [{"filter_hz": 2}, {"series_mohm": 5e6}, {"membrane_pf": 3e-11}])
def test_an_amplifier_in_the_wrong_unit_is_refused(given):
    with pytest.raises(InputError, match=next(iter(given))):
        Amplifier(**given)


def single_sweeps(levels, factor=1.0, holding=0.0, rest_ms=1e6):
    """Fully recovered sweeps, each `factor` times as large as the one before."""
    model, recordings = parse_model(CELL), []
    for number, level in enumerate(levels):
        light = Stimulus(level * stimuli()[0].input, 0.1)
        noise = NOISE * np.random.default_rng(number).standard_normal(len(light))
        output = factor**number * respond(model, light) + holding + noise
        recordings.append(Recording(light, output, rest_ms=rest_ms))
    return recordings


def test_run_up_is_fitted_unless_rising_light_could_pass_for_it():
    result = fit(parse_model(CELL), single_sweeps([1, 0.1, 3, 0.3], 1.03), BLIND)
    assert values(result) == pytest.approx({"rundown": -0.03}, rel=0.05)
    assert result.parameters["b"] == pytest.approx(TRUTH["b"], rel=0.01)
    assert "a run-up of" in allowed_for(result.artefacts)
    rising = fit(parse_model(CELL), single_sweeps([0.1, 0.3, 1, 3], 1.03), BLIND)
    assert values(rising).get("rundown", 0) >= 0


@pytest.mark.parametrize("levels", [[0.1, 0.3, 1, 3], [3, 1, 0.3, 0.1]])
@pytest.mark.parametrize("factor", [1.0, 1.03])
def test_a_run_up_that_ordered_levels_hide_gets_a_note(levels, factor):
    notes = fit(parse_model(CELL), single_sweeps(levels, factor), BLIND).notes
    assert any("no run-up is fitted" in note for note in notes) == (factor > 1)


@pytest.mark.parametrize("factor", [1.0, 1.03])
def test_a_lead_that_a_hidden_run_up_could_give_says_so(factor):
    # Its light acts through a power, which is just what can imitate a run-up under rising levels.
    larger = CELL.replace("a * u", "a * u**p").replace("g: -2", "g: -2, p: 1, s: 0.01")
    larger = larger.replace("g * O", "g * O * (1 + s * u)")
    # A twin of the leader must not hide the simpler rival.
    texts = {"true": CELL, "larger": larger, "twin": larger.replace("(1 + s * u)", "exp(s * u)")}
    models = [parse_model(f"name: {name}{text}") for name, text in texts.items()]
    found = compare(models, single_sweeps([0.1, 0.3, 1, 3], factor))
    assert (found.ranking[0] != "true") == (factor > 1)
    assert bool(re.search("a run-up could have given .* over true", found.sentence)) == (factor > 1)
    assert "true" in found.contenders


def drifting(length, lead, rise, seed, mask=None):
    """Six steps of light on a 3-state cell, by SciPy, each on its own slope of about `rise` pA."""
    random, time, recordings = np.random.default_rng(seed), np.arange(0, length, 0.05), []
    for level in (0.3, 1, 0.1, 2, 0.6, 1.5):
        light, state, current = level * ((time >= lead) & (time < 0.6 * length)), [1, 0, 0], []
        rates = {u: [[-0.5 * u, 0, 0.005], [0.5 * u, -0.1, 0], [0, 0.1, -0.005]] for u in {*light}}
        steps = {u: expm(0.05 * np.array(matrix)) for u, matrix in rates.items()}
        for u in light:
            current.append(-500 * state[1])
            state = steps[u] @ state
        baseline = random.normal(-30, 5) + rise * random.uniform(0.5, 1.5) * time / length
        output = current + baseline + random.normal(0, 3, len(time))
        keep = None if mask is None else time >= mask
        recordings.append(Recording(Stimulus(light, 0.05), output, mask=keep, rest_ms=30_000))
    return recordings


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("length", "lead", "rise", "mask"),
    [(60, 10, 3, None), (300, 50, 3, 49), (300, 50, 25, None)],
    ids=["short", "masked lead", "steep"],
)
def test_a_drift_is_not_taken_for_the_cells_rates(length, lead, rise, mask, seed):
    model = parse_model(CELL.replace("r + c * u", "r").replace("c: 0.02, ", ""))
    result = fit(model, drifting(length, lead, rise, seed, mask), BLIND)
    assert result.artefacts.keys() == {"holding", "drift"}
    assert result.parameters["b"] == pytest.approx(0.1, rel=0.01)
    assert result.parameters["g"] == pytest.approx(-500, rel=0.01)


PLAIN = "name: plain" + CELL.replace("r + c * u", "r").replace("c: 0.02, ", "")
SLOW_STATE = """
name: slow
states: [C, O, D, S]
start: C
parameters: {a: 1, b: 0.1, r: 0.005, e: 0.001, f: 0.02, h: 1, g: -400}
transitions: {C -> O: a * u, O -> D: b, D -> C: r, O -> S: e, S -> C: f}
output: g * (O + h * S)
"""


@pytest.mark.parametrize("rise", [0, 15])
@pytest.mark.parametrize(("lead", "mask"), [(0, None), (20, 20)], ids=["no lead", "masked lead"])
def test_a_steep_drift_that_no_lead_can_confirm_is_named(lead, mask, rise):
    recordings = drifting(200, lead, rise, 0, mask)
    if mask:
        recordings = [replace(r, output=np.where(r.mask, r.output, np.nan)) for r in recordings]
    notes = fit(parse_model(PLAIN), recordings, BLIND).notes
    assert any("Either there is a drift" in note for note in notes) == bool(rise)


def test_a_lead_that_such_a_drift_could_give_says_so():
    found = compare([parse_model(PLAIN), parse_model(SLOW_STATE)], drifting(200, 0, 15, 0))
    assert found.ranking[0] == "slow"
    assert "a drift could have given all of the lead of slow over plain" in found.sentence


@pytest.mark.parametrize("seed", range(4))
def test_a_short_lead_does_not_hide_a_drift_by_chance(seed):
    result = fit(parse_model(PLAIN), drifting(200, 2, -15, seed), BLIND)
    assert "drift" in result.artefacts or any("there is a drift" in note for note in result.notes)


@pytest.mark.parametrize("holding", [0, -0.1])
def test_a_real_slow_state_is_not_excused_as_a_drift_that_the_lead_rules_out(holding):
    cell = parse_model(SLOW_STATE).with_values({"e": 0.002, "f": 0.002, "g": -1})
    light = np.repeat([0.0, 1, 0], [1000, 1000, 1000])
    recordings = [VirtualCell(cell, NOISE, n).record(Stimulus(n * light, 0.1)) for n in (2, 1, 3)]
    recordings = [replace(r, output=r.output + holding, repeats=None) for r in recordings]
    found = compare([parse_model(PLAIN), parse_model(SLOW_STATE)], recordings)
    assert found.ranking[0] == "slow"
    assert "drift" not in found.sentence


def test_the_doubts_are_about_the_first_of_the_ranking_and_not_the_least_error():
    recordings = [replace(r, rest_ms=None) for r in drifting(200, 20, 0, 0)]
    fits = compare([parse_model(PLAIN), parse_model(SLOW_STATE)], recordings).fits
    assert fits["slow"].rmse < fits["plain"].rmse
    assert any("read.rest_ms" in note for note in fits["plain"].notes)
    assert not fits["slow"].notes


@pytest.mark.parametrize(("factor", "limit"), [(0.8, 0.1), (1.1, -0.05)])
def test_a_change_from_sweep_to_sweep_beyond_the_limits_names_the_gains(factor, limit):
    result = fit(parse_model(CELL), single_sweeps([1, 0.1, 3, 0.3], factor), BLIND)
    assert values(result)["rundown"] == pytest.approx(limit)
    assert any("fit.gain=true" in note for note in result.notes)


@pytest.mark.parametrize("rest_ms", [None, 1e6])
def test_unknown_rests_get_a_note(rest_ms):
    result = fit(parse_model(CELL), single_sweeps([1, 0.1], holding=0.1, rest_ms=rest_ms), BLIND)
    assert ["read.rest_ms" in note for note in result.notes] == [True] * (rest_ms is None)


@pytest.mark.parametrize("name", ["opsin3_hill", "opsin4_hill"])
def test_a_holding_current_does_not_hide_a_response_of_the_other_sign(name):
    inward = single_sweeps([1, 0.1, 3], holding=-0.2, rest_ms=5000)
    result = fit(load_model(name), [replace(r, output=-r.output) for r in inward], BLIND)
    assert any("sign of the data" in note for note in result.notes)


def test_misfit_that_a_holding_current_takes_up_is_named_and_is_no_noise():
    text = "states: [C, O]\nstart: C\nparameters: {a: 1, g: -1}\noutput: g * O\n"
    without_a_tail = parse_model(text + "transitions: {C -> O: a * u, O -> C: 5}")
    recordings = single_sweeps([1, 0.1, 3], holding=-0.2)
    result = fit(without_a_tail, recordings, BLIND)
    assert result.artefacts["holding"].value < -0.22
    assert any("not the cell's own" in note for note in result.notes)
    noise = Evidence.of({"wrong": result}, recordings).fitted.noise
    assert noise.deviation == pytest.approx(NOISE, rel=0.1)
