from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import curve_fit

from odesim import InputError, Recording, Stimulus, load_model
from odesim.fitting import FitSettings, fit, uncertainty
from odesim.fitting.statistics import intervals
from odesim.hardware import Protocol, VirtualCell
from odesim.solvers import respond

DESCEND = FitSettings(starts=1)
ONCE = Protocol(repeats=1)
REDUNDANT = """
name: redundant
input: u
states: [C, O]
start: C
parameters: {k_open: 0.2, k_close: 0.1, channels: 100, g: 0.02, idle: 0.3}
transitions:
  C -> O: k_open * u
  O -> C: k_close + 0 * idle
output: channels * g * O
"""


def rich(seed, steps=50):
    levels = np.random.default_rng(seed).choice([0, 0, 0, 0.3, 2, 10], steps)
    return Stimulus(np.repeat(np.r_[0, 0, 0, 0, levels], 10), 0.5)


@pytest.fixture(scope="module")
def opsin3():
    return load_model("opsin3")


@pytest.fixture(scope="module")
def redundant(tmp_path_factory):
    path = tmp_path_factory.mktemp("models") / "redundant.yaml"
    path.write_text(REDUNDANT)
    return load_model(path)


def known(model, recordings, settings=DESCEND, **options):
    fitted = fit(model, recordings, settings)
    return fitted, uncertainty(fitted, recordings, **options)


@pytest.mark.parametrize("artefacts", [False, True])
def test_under_white_noise_the_intervals_are_those_of_scipy(opsin3, artefacts):
    stimulus, cell = rich(0, 400), VirtualCell(opsin3, 0.01, protocol=ONCE)
    recordings = [cell.record(stimulus), cell.record(stimulus)]
    fitted, found = known(opsin3, recordings, replace(DESCEND, offset=artefacts, gain=artefacts))

    def trace(_, *p):
        y = respond(opsin3.with_values(dict(zip(found.intervals, p, strict=False))), stimulus)
        offset, gain = p[4:] or (0, 1)
        return np.r_[y, gain * y] + offset

    start = [*fitted.parameters.values(), *[0.001, 1] * artefacts]
    _, covariance = curve_fit(trace, None, np.concatenate([r.output for r in recordings]), start)
    ours = [(high - low) / 2 for low, high in found.intervals.values()]
    assert ours == pytest.approx(1.96 * np.sqrt(np.diag(covariance))[:4], rel=0.08)


@pytest.mark.parametrize(
    "noise",
    [
        {"noise": 0.01, "noise_tau_ms": 6.5},
        {"noise": 0.01, "noise_tau_ms": 6.5, "protocol": ONCE},
        {"channel_noise": 0.01},
    ],
    ids=["slow", "slow, one repeat", "channel"],
)
def test_intervals_and_bands_hold_the_truth_about_95_times_in_100(opsin3, noise):
    cell, held, inside = VirtualCell(opsin3, **noise), [], []
    for _ in range(40):
        fitted, found = known(opsin3, [cell.record(rich(0)), cell.record(rich(1))])
        held += [low <= opsin3.values()[k] <= high for k, (low, high) in found.intervals.items()]
        error = np.abs(fitted.predict(rich(2)) - respond(opsin3, rich(2)))
        inside.append(np.mean((error <= found.band(rich(2)))[error > 0]))
    assert len(held) == 160
    assert 0.88 <= np.mean(held) < 1
    assert 0.88 <= np.mean(inside) < 1


@pytest.mark.parametrize("name", ["opsin3", "opsin4", "opsin6"])
def test_the_opsins_are_identifiable_under_a_rich_stimulus(name):
    model = load_model(name)
    _, found = known(model, VirtualCell(model, 1e-4).record(rich(0, 200)))
    assert found.intervals.keys() == model.values().keys()
    assert found.statement == "The data identify every free parameter."


def test_one_step_of_light_does_not_identify_the_four_state_opsin():
    model, step = load_model("opsin4"), Stimulus(np.full(400, 10.0), 0.5)
    assert len(known(model, VirtualCell(model, 1e-4).record(step))[1].unidentified) >= 2


@pytest.mark.parametrize("noise", [0, 0.01])
def test_redundant_parameters_are_named_with_the_product_that_is_fixed(redundant, noise):
    _, found = known(redundant, VirtualCell(redundant, noise).record(rich(0)), level=0.999)
    assert list(found.intervals) == ["k_open", "k_close"]
    assert found.statement == (
        "The data cannot identify channels, g, idle. Of these they do fix channels * g."
    )
    low, high = found.combinations["channels * g"]
    assert 1.98 < low <= 2 <= high < 2.02
    assert found.band(rich(1)).max() < 0.05


def test_a_model_that_misses_the_data_gets_intervals_from_its_residuals(opsin3):
    recording = VirtualCell(load_model("opsin4"), 1e-4).record(rich(0, 200))
    _, found = known(opsin3, recording)
    assert found.source == "the residuals"
    assert all(high - low > 0.01 * abs(low) for low, high in found.intervals.values())


@pytest.mark.parametrize("repeats", [1, 5])
def test_intervals_keep_to_the_units_and_survive_the_binning_of_long_data(
    opsin3, repeats, monkeypatch
):
    recording = VirtualCell(opsin3, 0.01, protocol=Protocol(repeats)).record(rich(0, 200))
    expected = np.ptp(known(opsin3, recording)[1].intervals["theta4"])
    in_pa = Recording(recording.stimulus, 1000 * recording.output, repeats=1000 * recording.repeats)
    assert np.ptp(known(opsin3, in_pa)[1].intervals["theta4"]) == pytest.approx(
        1000 * expected, rel=1e-3
    )
    monkeypatch.setattr(intervals, "_MOST_SAMPLES", 700)
    assert np.ptp(known(opsin3, recording)[1].intervals["theta4"]) == pytest.approx(
        expected, rel=0.2
    )


def test_a_fitted_delay_and_a_masked_artefact_leave_the_truth_inside(opsin3):
    recordings = []
    for stimulus in (rich(0, 100), Stimulus(rich(1).input, 0.25)):
        lag = round(1 / stimulus.dt)
        late = Stimulus(np.r_[np.zeros(lag), stimulus.input[:-lag]], stimulus.dt)
        output, mask = VirtualCell(opsin3, 0.002).record(late).output, np.ones(len(late), bool)
        output[100:150], mask[100:150] = np.nan, False
        recordings.append(Recording(stimulus, output, mask=mask))
    _, found = known(opsin3, recordings, replace(DESCEND, delay=True), level=0.999)
    assert all(low < opsin3.values()[k] < high for k, (low, high) in found.intervals.items())
    assert len(found.intervals) == 4
    assert 0 < found.band(rich(2)).max() < 0.01


def test_three_samples_identify_nothing(opsin3):
    recording = Recording(Stimulus(np.ones(3), 1.0), np.array([0, -0.1, -0.2]))
    assert not known(opsin3, recording)[1].intervals


def test_other_recordings_than_the_fits_are_refused(opsin3):
    recording = VirtualCell(opsin3, 0.01).record(rich(0))
    with pytest.raises(InputError, match="not the recordings of this fit"):
        uncertainty(fit(opsin3, recording, DESCEND), [recording, recording])
