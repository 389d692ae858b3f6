import itertools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

from odesim import Amplifier, InputError, Recording, SignalLabel, Stimulus
from odesim.fitting import FitSettings, fit, validate
from odesim.fitting.validation import held_out
from odesim.hardware import Artefacts, VirtualCell
from odesim.models.files import parse_model

CELL = """
states: [C, O, D]
start: C
parameters: {a: 1.5, b: 0.1, c: 0.02, r: 0.0004, g: -2}
transitions: {C -> O: a * u, O -> D: b, D -> C: r + c * u}
output: g * O
"""
NOISE = 0.004
NANOAMPS = SignalLabel("current", "nA")


def record(artefacts=None, count=4):
    cell = VirtualCell(parse_model(CELL), NOISE, 0, unit="nA", artefacts=artefacts)
    levels = np.random.default_rng(0).choice([0, 0, 0.2, 1.0], (count, 12))
    lights = [np.r_[np.zeros(200), np.ones(50), one.repeat(100)] for one in levels]
    return [cell.record(Stimulus(light, 0.1)) for light in lights]


@pytest.fixture(scope="module")
def ideal():
    recordings = record()
    return fit(parse_model(CELL), recordings[:2], FitSettings(starts=8)), recordings[2:]


def test_a_true_model_misses_by_the_noise_and_sees_none_of_the_new_output(ideal):
    fitted, unseen = ideal
    found = validate(fitted, unseen)
    assert found.rmse == pytest.approx(NOISE, rel=0.05)
    assert found.notes == ()
    doubled = validate(fitted, [replace(r, output=2 * r.output, repeats=None) for r in unseen])
    np.testing.assert_array_equal(doubled.predictions, found.predictions)
    assert doubled.rmse > 20 * NOISE


def test_rundown_filter_and_hum_go_on_into_the_new_recordings():
    recordings = record(Artefacts(filter_hz=2000, rundown=0.008, holding=-0.05, hum=0.01))
    fitted = fit(parse_model(CELL), recordings[:2], FitSettings(starts=8))
    found = validate(fitted, recordings[2:])
    assert found.rmse == pytest.approx(NOISE, rel=0.1)
    assert "holding current" in found.notes[0]
    assert "inherit the rundown" in found.notes[1]
    # Out of order, the conductance is not what the fit expects.
    assert validate(fitted, recordings[:1:-1]).rmse > 1.5 * NOISE


def test_other_units_are_converted(ideal):
    fitted, (one, _) = ideal
    picoamps = SignalLabel("current", "pA")
    other = replace(one, output=1e3 * one.output, repeats=1e3 * one.repeats, channel=picoamps)
    found = validate(fitted, other)
    assert found.rmse == pytest.approx(validate(fitted, one).rmse)
    assert found.recordings[0].channel.unit == "nA"


@pytest.mark.parametrize(("unit", "remedy"), [("mV", "same kind"), ("", "read.output_unit")])
def test_units_that_cannot_be_converted_are_refused(ideal, unit, remedy):
    fitted, (one, _) = ideal
    with pytest.raises(InputError, match=remedy):
        validate(fitted, replace(one, channel=SignalLabel("current", unit)))


def test_a_holding_current_that_the_fit_never_met_is_named(ideal):
    fitted, (one, _) = ideal
    found = validate(fitted, replace(one, output=one.output - 0.1, repeats=None))
    assert found.rmse == pytest.approx(0.1, rel=0.01)
    assert "validate_read.baseline" in found.notes[0]


def test_another_filter_is_named():
    recordings = record(Artefacts(filter_hz=2000), count=2)
    first, second = (
        replace(one, amplifier=Amplifier(hz, source="read"))
        for one, hz in zip(recordings, (2000, 5000), strict=True)
    )
    (note,) = validate(fit(parse_model(CELL), first, FitSettings(starts=8)), second).notes
    assert "5000 Hz" in note


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.lists(st.integers(0, 400), min_size=4, max_size=4, unique=True), st.floats(-1, 1))
def test_stretches_of_one_sweep_are_refused_just_where_they_overlap(edges, baseline):
    output = np.random.default_rng(0).standard_normal(400)

    def stretch(ends, offset):
        a, b = sorted(ends)
        return Recording(Stimulus(np.ones(b - a), 0.1, 0.1 * a), output[a:b] + offset, NANOAMPS)

    shared = min(max(edges[:2]), max(edges[2:])) - max(min(edges[:2]), min(edges[2:]))
    pair = [stretch(edges[:2], baseline)], [stretch(edges[2:], 0)]
    if shared >= 8:
        with pytest.raises(InputError, match="same sweep"):
            held_out(*pair)
    else:
        assert len(held_out(*pair)) == 1


@pytest.mark.parametrize(
    "copy",
    [
        lambda r: replace(r, mask=~r.mask),
        lambda r: replace(r, output=r.output.round(4)),
        lambda r: replace(r, stimulus=replace(r.stimulus, start=500.0)),
    ],
    ids=["the other half", "rounded", "on another clock"],
)
def test_a_copy_of_a_fitted_sweep_is_refused(ideal, copy):
    one = ideal[1][0]
    one = replace(one, mask=np.arange(len(one)) < 700, repeats=None)
    with pytest.raises(InputError, match="same sweep"):
        held_out([copy(one)], [one])


def on_clock(output, dt):
    return Recording(Stimulus(np.ones(len(output)), dt), output, NANOAMPS)


def interpolated(y, dt):
    return on_clock(np.interp(np.arange(0, 0.1 * len(y), dt), 0.1 * np.arange(len(y)), y), dt)


EXPORTS = {
    "two decimals": lambda y: on_clock(y.round(2) + 0.3, 0.1),
    "two digits": lambda y: on_clock(np.array([float(f"{v:.2g}") for v in y]), 0.1),
    "smoothed": lambda y: on_clock(np.convolve(y, np.ones(5) / 5, "same"), 0.1),
    "every third": lambda y: on_clock(y[1::3], 0.3),
    "block means": lambda y: on_clock(y[:1440].reshape(-1, 4).mean(axis=1), 0.4),
    "decimated": lambda y: on_clock(signal.decimate(y, 2, ftype="fir"), 0.2),
    "upsampled": lambda y: on_clock(signal.resample_poly(y, 2, 1), 0.05),
    "to 4 kHz": lambda y: interpolated(y, 0.25),
    "to 12.5 kHz": lambda y: interpolated(y, 0.08),
}


@pytest.mark.parametrize("export", EXPORTS.values(), ids=EXPORTS)
def test_an_export_of_a_sweep_is_refused_and_that_of_its_repeat_is_not(ideal, export):
    first, second = ideal[1][0].repeats[:2]
    for pair in itertools.permutations([[export(first)], [on_clock(first, 0.1)]]):
        with pytest.raises(InputError, match="same sweep"):
            held_out(*pair)
    for other in (on_clock(second, 0.1), export(second)):
        assert len(held_out([export(first)], [other])) == 1


def test_noiseless_responses_of_two_sizes_are_no_copies():
    time = 0.1 * np.arange(4000)
    for shape in (1 - np.exp(-time / 50), np.sin(time), time > 100):
        for step in (1, 2):
            larger = on_clock(1.1 * shape[::step], 0.1 * step)
            assert len(held_out([larger], [on_clock(1.0 * shape, 0.1)])) == 1


def test_another_repeat_of_the_same_stimulus_is_no_copy(ideal):
    one = ideal[1][0]
    first, second = (replace(one, output=sweep, repeats=None) for sweep in one.repeats[:2])
    assert len(held_out([first], [second])) == 1


def test_the_cells_state_is_carried_over_a_known_rest_and_an_unknown_one_is_named():
    recordings = record(Artefacts(memory=True))
    fitted = fit(parse_model(CELL), recordings[:2], FitSettings(starts=8))
    assert validate(fitted, recordings[2:]).rmse == pytest.approx(NOISE, rel=0.05)
    unknown = validate(fitted, replace(recordings[2], rest_ms=None))
    assert unknown.rmse > 1.2 * NOISE
    assert any("validate_read.rest_ms" in note for note in unknown.notes)
