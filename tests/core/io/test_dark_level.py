"""Recorded light is made from known light, with an offset and noise, and must give it back."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

from odesim.errors import InputError
from odesim.io import ReadSettings, read_recordings, read_stimulus, write_table
from odesim.io.dark import find_floor, remove_floor

DT, COUNT, NOISE = 0.1, 6000, 0.002
TIME = DT * np.arange(COUNT)
SEEDS = st.integers(0, 2**32 - 1)


def flashes(*stretches):
    light = np.zeros(COUNT)
    for begin, end, level in stretches:
        light[begin:end] = level
    return light


FLASH = flashes((2000, 2500, 1.0))


def noise(seed=0, kind="white"):
    """Noise with a deviation of about NOISE."""
    rng = np.random.default_rng(seed)
    values = rng.normal(size=COUNT + 200)
    if kind == "filtered":
        values = signal.lfilter(*signal.bessel(4, 0.2, norm="mag"), values)
    if kind == "hum":
        hertz, phase = rng.choice([50, 60]), rng.uniform(0, 7)
        values += rng.uniform(1, 10) * np.sin(2e-3 * np.pi * hertz * DT * np.arange(6200) + phase)
    return NOISE * values[200:] / values.std()


def cleaned(values):
    return remove_floor(values, find_floor(values, np.ptp(values)), DT)


@pytest.fixture
def read(tmp_path):
    """Save each input as a file of its own, and read them together."""

    def read(*inputs, title="LED (V)", output="current (pA)", **keys):
        paths = [tmp_path / f"sweep{k}.csv" for k in range(len(inputs))]
        for path, values in zip(paths, inputs, strict=True):
            write_table(path, {"time_ms": TIME, title: values, output: noise(99)})
        return read_recordings(paths, ReadSettings(input=2, output=3, **keys))

    return read


@settings(max_examples=200)
@given(
    SEEDS,
    st.sampled_from(["white", "filtered", "hum"]),
    st.floats(-0.5, 0.05),
    st.sampled_from([0, 0, -10 * NOISE, 3 * NOISE, 10 * NOISE]),
    st.sampled_from([None, NOISE / 3, NOISE, 3 * NOISE]),
)
def test_flashes_come_back_on_their_samples_at_one_level_each(seed, kind, offset, drift, step):
    rng = np.random.default_rng(seed)
    edges = 600 + 20 * np.sort(rng.choice(250, 6, replace=False))
    stretches = [(*pair, rng.uniform(0.5, 2)) for pair in edges.reshape(3, 2)]
    light = flashes(*stretches)
    recorded = light + offset + drift * TIME / TIME[-1] + noise(seed, kind)
    found = cleaned(recorded if step is None else step * np.round(recorded / step))
    np.testing.assert_array_equal(found > 0, light > 0)
    np.testing.assert_allclose(found, light, atol=5 * NOISE)
    assert len(np.unique(found)) == 4


@given(SEEDS, st.floats(3, 30))
def test_dim_light_beside_bright_light_is_kept(seed, height):
    light = flashes((1000, 1200, 1.0), (3000, 4000, height * NOISE))
    found = cleaned(light - 0.01 + noise(seed))
    assert np.count_nonzero((found > 0) != (light > 0)) <= (8 if height < 12 else 0)
    np.testing.assert_allclose(found[3010:3990], height * NOISE, atol=NOISE / 2)


@given(SEEDS)
def test_a_flash_of_one_sample_is_kept_and_a_spike_of_noise_is_not(seed):
    light = flashes((500, 501, 0.1), (2000, 2500, 1.0))
    recorded = light - 0.01 + noise(seed)
    recorded[[100, 3000, 4000]] = -0.01 + NOISE * np.array([9, -30, 7])
    np.testing.assert_array_equal(cleaned(recorded) > 0, light > 0)


@given(SEEDS, st.sampled_from([0.3, 0.5]))
def test_ringing_neither_lights_the_dark_nor_raises_the_level(seed, damping):
    detector = signal.lti([20.0**2], [1, 2 * damping * 20, 20.0**2])  # rings at about 3 kHz
    found = cleaned(signal.lsim(detector, FLASH, TIME, interp=False)[1] + 0.02 + noise(seed))
    np.testing.assert_allclose(np.unique(found), [0, 1], atol=NOISE)
    np.testing.assert_allclose(np.flatnonzero(found)[[0, -1]], [2001, 2500], atol=1)


@given(SEEDS)
def test_a_slow_undershoot_is_dark(seed):
    undershoot = -0.1 * np.exp(-(TIME - 250).clip(0) / 20) * (TIME >= 250)
    found = cleaned(FLASH + undershoot - 0.01 + noise(seed))
    np.testing.assert_array_equal(found > 0, FLASH > 0)
    assert found.max() == pytest.approx(1, abs=NOISE)


@given(SEEDS, st.sampled_from(["ramp", "sine", "ripple", "noise"]))
def test_moving_light_keeps_its_samples(seed, shape):
    time = TIME[:4000]
    light = np.zeros(COUNT)
    light[1000:5000] = {
        "ramp": time / 400,
        "sine": 0.5 - 0.5 * np.cos(2 * np.pi * time / 50),
        "ripple": 1 + 4 * NOISE * np.sin(time / 5),
        "noise": np.random.default_rng(seed).uniform(0.2, 1, 4000),
    }[shape]
    recorded = light + noise(seed)
    found, clear = cleaned(recorded - 0.01), light > 12 * NOISE
    np.testing.assert_allclose(found[clear], recorded[clear], atol=NOISE / 2)
    assert found.min() == 0 and not found[:990].any() and not found[5010:].any()


@given(SEEDS)
def test_each_step_of_a_staircase_is_one_level(seed):
    light = flashes((1000, 1500, 0.3), (1500, 1550, 1.0), (1550, 3000, 0.6))
    found = cleaned(light + 0.01 + noise(seed))
    np.testing.assert_array_equal(np.flatnonzero(np.diff(found)) + 1, [1000, 1500, 1550, 3000])


@given(SEEDS)
def test_a_sweep_that_is_lit_nearly_throughout_has_its_dark_level_found(seed):
    light = flashes((100, COUNT, 1.0))
    found = cleaned(light - 0.05 + noise(seed))
    np.testing.assert_array_equal(found > 0, light > 0)
    assert found.max() == pytest.approx(1, abs=NOISE)


@pytest.mark.parametrize("offset", [-0.01, 0.03])
def test_sweeps_that_are_dark_or_lit_throughout_are_understood_from_the_others(read, offset):
    lights = [np.zeros(COUNT), FLASH, np.full(COUNT, 0.5)]
    found = read(*(light + offset + noise(k) for k, light in enumerate(lights)))
    for recording, light in zip(found, lights, strict=True):
        np.testing.assert_allclose(recording.stimulus.input, light, rtol=1e-3)
    assert "in the dark, with noise of 0.002 V" in found[0].notes[0]


@pytest.mark.parametrize(
    "recorded",
    [
        FLASH - 0.01,
        (FLASH + noise()).clip(0),
        FLASH - 0.01 + 0.001 * (np.arange(COUNT) % 311 == 7),
    ],
    ids=["no noise", "clipped noise", "rare flips of one bit"],
)
def test_odd_kinds_of_darkness_become_zero(read, recorded):
    np.testing.assert_allclose(read(recorded)[0].stimulus.input, FLASH, rtol=2e-3)


@pytest.mark.parametrize(
    ("title", "values"),
    [
        ("command (mV)", -80 + 100 * FLASH + noise()),
        ("IN 1 (V)", -0.08 + 0.1 * FLASH + noise() / 100),
        ("Vcmd (V)", FLASH + noise()),
        ("IN 1 (pA)", 50 * FLASH - 50 * np.roll(FLASH, 1000) + noise()),
        ("intensity (pA)", 50 * FLASH + noise()),
        ("input", FLASH + noise()),
        ("IN 1 (V)", 500 * noise()),
        ("light", 1 + 100 * noise()),
        ("light", np.random.default_rng(0).random(COUNT)),
        ("light", np.abs(np.cumsum(noise()))),
        ("light", 1 - np.cos(TIME / 20)),
        ("light", 0.01 + FLASH),
        ("light", flashes((10, 11, 1e-4), (100, 4000, 1e-3), (5000, 5001, 1.0))),
    ],
)
def test_inputs_that_are_clean_or_are_not_light_stay_as_they_are(read, title, values):
    np.testing.assert_array_equal(read(values, title=title)[0].stimulus.input, values)


def test_an_unnamed_drive_is_light_under_voltage_clamp_and_otherwise_on_request(read):
    recorded = FLASH - 0.01 + noise()
    assert read(recorded, title="IN 2 (V)")[0].stimulus.input.min() == 0
    (kept,) = read(recorded, title="IN 2 (V)", output="Vm (mV)")
    assert kept.stimulus.input.min() < 0 and "read.dark=find" in kept.notes[0]
    (found,) = read(recorded, title="IN 2 (V)", output="Vm (mV)", dark="find")
    assert found.stimulus.input.min() == 0


def test_a_background_light_is_kept_with_a_note(read):
    recorded = 0.3 + FLASH + noise()
    (kept,) = read(recorded)
    np.testing.assert_array_equal(kept.stimulus.input, recorded)
    assert "0.3 V, which is kept as a background" in kept.notes[0]
    (stated,) = read(recorded, dark=0.1)
    np.testing.assert_allclose(np.unique(stated.stimulus.input), [0.2, 1.2], atol=NOISE)


def test_light_that_is_left_negative_gets_a_note(read):
    recorded = FLASH - 0.01 + noise()
    (kept,) = read(recorded, dark="none")
    np.testing.assert_array_equal(kept.stimulus.input, recorded)
    assert "goes below 0" in kept.notes[0]


@pytest.mark.parametrize("dark", ["auto", 0.02])
def test_an_inverted_photodiode_is_a_question_that_a_key_settles(read, dark):
    recorded = 0.02 - FLASH + noise()
    with pytest.raises(InputError, match=r"read\.invert=true"):
        read(recorded)
    (found,) = read(recorded, invert=True, dark=dark)
    np.testing.assert_allclose(found.stimulus.input, FLASH, rtol=1e-3)


def test_a_window_without_darkness_and_downsampling_keep_the_levels(read):
    recorded = FLASH - 0.05 + noise()
    np.testing.assert_allclose(read(recorded, window=[210, 240])[0].stimulus.input, 1, rtol=1e-3)
    expected = FLASH[: COUNT // 7 * 7].reshape(-1, 7).mean(axis=1)
    np.testing.assert_allclose(read(recorded, downsample=7)[0].stimulus.input, expected, rtol=1e-3)


def test_a_stimulus_file_is_cleaned_too(tmp_path):
    light, cell = tmp_path / "light.csv", tmp_path / "cell.csv"
    write_table(light, {"time_ms": TIME, "photodiode (V)": FLASH - 0.01 + noise()})
    write_table(cell, {"time_ms": TIME[::2], "current (pA)": noise()[::2]})
    np.testing.assert_allclose(read_stimulus(light).input, FLASH, rtol=1e-3)
    (found,) = read_recordings(cell, ReadSettings(stimulus=light))
    np.testing.assert_allclose(found.stimulus.input, FLASH[::2], rtol=1e-3)
    assert "in the dark" in found.notes[0]


@pytest.mark.parametrize("keys", [{"dark": "0.1 V"}, {"dark": np.nan}, {"invert": "yes"}])
def test_a_bad_key_is_refused_by_name(keys):
    with pytest.raises(InputError, match=f"read.{next(iter(keys))}"):
        ReadSettings(**keys)


def test_the_chrimson_drive_is_seven_flashes_of_5_ms(shared_data):
    found = read_recordings(shared_data / "chrimson/18n270027_1.abf", ReadSettings(output=1))
    for number, recording in enumerate(found, start=1):
        light = recording.stimulus.input
        np.testing.assert_allclose(np.unique(light), [0, 0.5 * number], rtol=2e-3)
        np.testing.assert_array_equal(np.flatnonzero(light), 23817 + np.arange(100))
    assert light.max() == 3.5


@pytest.mark.parametrize(("tau_ms", "noted"), [(0.05, False), (0.3, True), (1, True), (10, False)])
def test_light_that_is_measured_through_a_slow_detector_gets_a_note(read, tau_ms, noted):
    kept = np.exp(-DT / tau_ms)
    (found,) = read(signal.lfilter([1 - kept], [1, -kept], FLASH) + 0.02 + noise())
    times = [float(t) for t in re.findall(r"takes about (\S+) ms", " ".join(found.notes))]
    assert times == pytest.approx([tau_ms * np.log(9)] * noted, abs=1.5 * DT)
