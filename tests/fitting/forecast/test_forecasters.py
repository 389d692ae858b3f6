import copy
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from odesim import Channel, InputError, Recording, SolverError, Stimulus, read_recordings
from odesim.fitting.forecast import (
    ForecastSettings,
    hold_out,
    load_forecaster,
    save_forecaster,
    score,
    train_forecaster,
)
from odesim.fitting.forecast.embedding import choose_dimension
from odesim.fitting.forecast.experiment import Experiment
from odesim.fitting.forecast.files import FORMAT
from odesim.fitting.forecast.windows import Stretches

STORED = Path(__file__).with_name("format_1.json")
SMALL = ForecastSettings(units=27, dimension=2, folds=3, iterations=150, steps=4)


@pytest.fixture(scope="module")
def training():
    return Experiment("cs_2").record(1500, seed=0, broadband=25)


@pytest.fixture(scope="module")
def unseen():
    return Experiment("cs_2").record(500, seed=1, broadband=10)


@pytest.fixture(scope="module", params=["rbf", "mlp"])
def trained(request, training):
    return train_forecaster([training], request.param, SMALL)


def in_units(recording, voltage, current):
    stimulus = recording.stimulus
    stimulus = replace(
        stimulus, input=stimulus.input * current[0], channel=Channel("I", current[1])
    )
    return Recording(stimulus, recording.output * voltage[0], Channel("V", voltage[1]))


def test_a_forecaster_learns_the_membranes_gain_and_beats_persistence(trained, unseen):
    assert trained.gain == pytest.approx(0.1, rel=0.25)  # dt / C
    ahead, held = score(trained, [unseen]).horizons[0.5]
    assert ahead < held / 5


def test_the_compiled_forecast_is_the_modules_own(trained, unseen, lanes):
    voltage, current = torch.tensor(unseen.output), torch.tensor(unseen.stimulus.input)
    length = trained.length
    expected = trained(voltage[:length], current[:199]).detach().numpy()
    first = hold_out([unseen], 0.9)[0][0]
    assert trained.forecast(first)[length:200] == pytest.approx(expected, abs=1e-5)


def test_a_forecast_sees_no_voltage_after_its_first_samples(trained, unseen):
    first = hold_out([unseen], 0.9)[0][0]
    blanked = replace(first, output=first.output * (np.arange(len(first)) < trained.length))
    assert np.array_equal(trained.forecast(blanked), trained.forecast(first))


def test_a_saved_or_copied_forecaster_is_the_same_bit_for_bit(trained, tmp_path):
    save_forecaster(trained, tmp_path / "forecaster.json")
    for other in (load_forecaster(tmp_path), copy.deepcopy(trained)):
        assert (type(other), other.dt, other.unit) == (type(trained), 0.1, "µA/cm²")
        assert all(np.array_equal(a, trained.arrays()[n]) for n, a in other.arrays().items())


def test_more_iterations_make_the_mlp_better(training, unseen):
    brief, long = (
        score(train_forecaster([training], "mlp", replace(SMALL, iterations=n)), [unseen])
        for n in (1, 150)
    )
    assert long.horizons[0.5][0] < brief.horizons[0.5][0] / 2


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
@pytest.mark.parametrize("prefix", ["", "mlp_"], ids=["rbf", "mlp"])
def test_a_file_of_each_format_keeps_its_meaning(unseen, prefix, version, tmp_path):
    path = STORED.with_name(f"{prefix}format_{version}.json")
    stored = json.loads(path.read_text())
    projection, linear, table = (np.array(stored[key]) for key in ("projection", "linear", "table"))
    length, current = projection.shape[1] // 2, unseen.stimulus.input
    voltage = list(unseen.output[:length])
    for n in range(length, 30):
        window = np.r_[voltage[::-1][:length], current[n - length : n][::-1], 1]
        if stored["forecaster"] == "mlp":
            units = np.tanh(table[:, :-1] @ projection @ window + table[:, -1])
        else:
            units = np.exp(-table[:, -1] * ((projection @ window - table[:, :-1]) ** 2).sum(axis=1))
        voltage.append(voltage[-1] + np.r_[units, linear @ window] @ stored["readout"])
    first = Recording(Stimulus(current[:30], 0.1), unseen.output[:30])
    assert load_forecaster(path).forecast(first) == pytest.approx(voltage)
    save_forecaster(load_forecaster(path), tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == stored | {"format": FORMAT}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": 2}, "Upgrade odesim"),
        ({"forecaster": "lstm"}, "damaged"),
        ({"readout": [1.0]}, "damaged"),
        ({"table": 3}, "damaged"),
        ({"projection": [[1, 2], [3]]}, "damaged"),
        ({"span_mv": [0, float("nan")]}, "damaged"),
        ({"dt_ms": "0.1"}, "damaged"),
    ],
)
def test_a_damaged_or_newer_file_is_refused(tmp_path, change, message):
    (tmp_path / "f.json").write_text(json.dumps(json.loads(STORED.read_text()) | change))
    with pytest.raises(InputError, match=message):
        load_forecaster(tmp_path / "f.json")


def test_the_papers_form_is_its_equation_4_with_ridge_weights(training):
    settings = ForecastSettings(form="paper", units=12, dimension=2)
    lines = []
    forecaster = train_forecaster([training], "rbf", settings, progress=lines.append)
    ridge = float(lines[-1].split("ridge of ")[1].split()[0])
    v, i = training.output, training.stimulus.input
    centres = forecaster.arrays()["table"][:, :2] / 0.1
    basis = np.exp(-0.01 * ((np.c_[v[1:-1], v[:-2]][:, None] - centres) ** 2).sum(axis=2))
    pair = i[1:-1] + i[:-2]
    x = np.r_[np.c_[basis, pair / pair.std()], np.sqrt(ridge * len(pair)) * np.eye(13)]
    weights = np.linalg.lstsq(x, np.r_[np.diff(v)[1:], np.zeros(13)], rcond=None)[0]
    assert forecaster.arrays()["readout"] == pytest.approx(weights, rel=1e-4)
    assert forecaster.gain == pytest.approx(weights[-1] / pair.std(), rel=1e-4)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_simplex_projection_finds_the_order_of_a_chaotic_map(order):
    x = list(np.random.default_rng(0).uniform(0.2, 0.8, order))
    for _ in range(4000):
        x.append(3.9 * x[-order] * (1 - x[-order]))
    assert choose_dimension(Stretches([(np.array(x), np.zeros(len(x)))], 1, ""), 1, None) == order


def test_volts_and_amperes_give_the_forecast_of_millivolts_and_picoamperes(training, unseen):
    small, large = ((1, "mV"), (1, "pA")), ((1e-3, "V"), (1e-12, "A"))
    one, other = (train_forecaster([in_units(training, *u)], "rbf", SMALL) for u in (small, large))
    test = [in_units(unseen, *small)]
    assert score(other, test).horizons[0.5] == pytest.approx(score(one, test).horizons[0.5], 1e-3)


def test_masked_samples_are_neither_learnt_nor_scored(training):
    mask = np.arange(len(training)) % 5000 < 4500
    masked = [
        replace(training, output=np.where(mask, training.output, filler), mask=mask)
        for filler in (np.nan, 500)
    ]
    one, other = (score(train_forecaster([r], "rbf", SMALL), [r]) for r in masked)
    assert one.horizons == other.horizons
    assert len(one.traces) == 3


@given(st.integers(2, 200), st.floats(0.01, 0.9))
def test_the_held_out_part_is_the_end_of_the_sweep_and_nothing_else(samples, share):
    whole = Recording(Stimulus(np.arange(samples), 0.1), np.arange(samples))
    (early,), (late,) = hold_out([whole], share)
    assert np.array_equal(np.r_[early.output, late.output], whole.output)
    assert late.stimulus.start == pytest.approx(0.1 * len(early))
    assert abs(len(late) - share * samples) <= 1


def test_persistence_on_a_ramp_has_the_error_of_a_sum_of_squares():
    forecaster = load_forecaster(STORED)
    samples = 500 + forecaster.length
    ramp = Recording(Stimulus(np.zeros(samples), 0.1), 0.01 * np.arange(samples) - 70)
    result = score(forecaster, [ramp])
    for ms, (_, held) in result.horizons.items():
        n = round(10 * ms)
        assert held == pytest.approx(1e-4 * (n + 1) * (2 * n + 1) / 6)
    assert "no spikes" in result.notes[-1]


def test_a_forecast_that_diverges_says_when():
    forecaster = load_forecaster(STORED)
    flood = Recording(Stimulus(1e5 * (np.arange(100) >= 49), 0.1), np.full(100, -70.0))
    with pytest.raises(SolverError, match="diverges after 5 ms"):
        forecaster.forecast(flood)
    result = score(forecaster, [flood])
    assert result.forecast.mse == np.inf
    assert "diverges after 5 ms" in result.notes[0]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda r: hold_out([r], 0.01)[1], "too short"),
        (lambda r: [replace(r, output=r.output.clip(max=-50))], "no spikes"),
        (lambda r: [replace(r, stimulus=Stimulus(np.ones(len(r)), 0.1))], "1 throughout"),
        (lambda r: [replace(r, channel=Channel("I", "pA"))], "needs a voltage"),
        (lambda r: [r, replace(r, stimulus=replace(r.stimulus, dt=0.05))], "step of 0.05 ms"),
        (lambda r: [r, in_units(r, (1, "mV"), (1, "mW"))], "is in mW"),
        (lambda r: [r] * 200, "read.downsample"),
        (lambda r: [], "no recordings"),
    ],
)
def test_data_that_teach_nothing_are_refused_with_the_cause(training, spoil, message):
    with pytest.raises(InputError, match=message):
        train_forecaster(spoil(training))


def test_a_real_cells_next_two_milliseconds_are_forecast_far_better_than_by_persistence(
    shared_data,
):
    early, late = hold_out(read_recordings(shared_data / "axon" / "17o05027_ic_ramp.abf"))
    result = score(train_forecaster(early), late)
    ahead, held = result.horizons[2.0]
    assert ahead < held / 3
    assert result.spikes == 4
