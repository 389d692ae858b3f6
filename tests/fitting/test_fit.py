from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.optimize import least_squares
from torch import nn

import odesim
from odesim import InputError, Recording, Stimulus, load_model
from odesim.fitting import FitSettings, fit
from odesim.fitting.search.starts import blinded
from odesim.models.files import parse_model
from odesim.solvers import respond
from odesim.solvers.system import system_of

CELL = """
states: [C, O, D]
start: C
parameters: {a: 0.7, b: 0.15, c: 0.03, g: -2}
transitions: {C -> O: a * u, O -> D: b, D -> C: c}
output: g * O
"""
TRUTH = parse_model(CELL).values()
QUICK = FitSettings(starts=16)


def candidate(text=CELL):
    return parse_model(text.replace("a: 0.7, b: 0.15, c: 0.03, g: -2", "a: 1, b: 1, c: 1, g: -1"))


def record(seed=0, noise=0.0, dt=0.25, samples=600, model=None):
    random = np.random.default_rng(seed)
    u = random.choice([0, 0, 0.3, 2.0], samples // 50).repeat(50)
    stimulus = Stimulus(np.concatenate([np.zeros(40), u]), dt, start=-40 * dt)
    y = respond(model or parse_model(CELL), stimulus)
    return Recording(stimulus, y + noise * random.standard_normal(len(y)))


def test_recordings_of_different_lengths_and_rates_give_the_true_values_back():
    result = fit(candidate(), [record(), record(1, dt=0.1, samples=2000)], QUICK)
    assert result.parameters == pytest.approx(TRUTH, rel=1e-8)
    assert result.rmse < 1e-10
    assert not result.flags


def test_the_optimum_under_noise_is_the_one_that_scipy_finds():
    recording, model = record(noise=0.05), parse_model(CELL)

    def residual(theta):
        y = odesim.simulate(model, recording.stimulus.input, 0.25, parameters=theta)
        return y.numpy() - recording.output

    expected = least_squares(residual, list(TRUTH.values()), x_scale="jac", xtol=1e-14, ftol=1e-14)
    result = fit(candidate(), recording, QUICK)
    assert list(result.parameters.values()) == pytest.approx(expected.x, rel=1e-4)
    assert result.rmse == pytest.approx(np.sqrt(np.mean(expected.fun**2)), rel=1e-8)


@pytest.mark.parametrize("blind", [False, True])
@pytest.mark.parametrize(("light", "current"), [(1e17, 1e3), (1e-3, 1e-9)])
def test_other_units_give_the_same_fit(blind, light, current):
    plain, settings = record(noise=0.02), replace(QUICK, blind=blind)
    scaled = Recording(Stimulus(plain.stimulus.input * light, 0.25), plain.output * current)
    expected, result = (fit(load_model("opsin3_hill"), r, settings) for r in (plain, scaled))
    assert result.rmse / current == pytest.approx(expected.rmse, rel=1e-5)
    assert result.parameters["Gd"] == pytest.approx(expected.parameters["Gd"], rel=1e-2)
    assert result.parameters["g"] / current == pytest.approx(expected.parameters["g"], rel=1e-2)


@pytest.mark.parametrize("seed", range(3))
def test_values_that_are_in_the_datas_units_are_not_taken_for_others(seed):
    model = load_model("opsin6")
    result = fit(model, record(seed, noise=0.002, model=model), FitSettings(starts=1))
    assert result.rmse < 0.0022


def test_a_cell_far_quicker_than_its_model_is_not_taken_for_one_in_another_unit():
    model = load_model("opsin6")
    values = [4.8, 0.91, 0.29, 3e-4, 0.87, 0.57, 0.15, 0.0012, 0.09, -0.93, -0.57]
    cell = model.with_values(dict(zip(model.values(), values, strict=True)))
    noise, recordings = 0.0065 * np.random.default_rng(0).standard_normal(2000), []
    for levels in ([0, 3, 10, 10, 0.3, 10, 10, 10, 0, 0.3], [0, 3, 0, 0, 2, 10, 0.3, 0, 2, 10]):
        stimulus = Stimulus(np.repeat(levels, 200), 0.1)
        recordings.append(Recording(stimulus, respond(cell, stimulus) + noise))
    assert fit(model, recordings).rmse <= np.sqrt(np.mean(noise**2))


@pytest.mark.parametrize("fast", ["1e3", "1e9", "1e15"])
def test_an_equilibrium_of_any_speed_does_not_spoil_the_fit(fast):
    text = CELL.replace("O, D]", "O, D, E]").replace("D -> C: c", "D -> E: k, E -> D: k, E -> C: c")
    text = text.replace("g: -2}", f"g: -2, k: {{value: {fast}, fixed: true}}}}")
    result = fit(candidate(text), record(model=parse_model(text)), QUICK)
    assert result.parameters == pytest.approx(parse_model(text).values(), rel=1e-7)


class Ringing(odesim.Model):
    states = ("x", "v")

    def __init__(self, speed, damping):
        super().__init__()
        self.speed, self.damping = (nn.Parameter(torch.tensor(v)) for v in (speed, damping))

    def dynamics(self, x, u):
        return torch.stack([self.speed * x[1], self.speed * (u - x[0]) - self.damping * x[1]])

    def output(self, x, u):
        return x[0]


@pytest.mark.parametrize("speed", [0.5, 3.0, 7.0])
def test_a_response_that_rings_long_after_a_step_is_not_averaged_away(speed):
    stimulus, cell = Stimulus(np.repeat([0, 1, 3.0, 0], 600), 0.1), Ringing(speed, 0.01)
    result = fit(Ringing(1.0, 0.05), Recording(stimulus, respond(cell, stimulus)))
    assert result.parameters == pytest.approx(cell.values(), rel=1e-6)


def test_a_model_that_begins_away_from_rest_is_fitted_to_its_lead_too():
    text = CELL.replace("start: C", "start: D")
    stimulus = Stimulus(np.repeat([0, 2.0], [300, 20]), 0.25)
    recording = Recording(stimulus, respond(parse_model(text), stimulus))
    assert not system_of(parse_model(text)).at_rest((0.0,))
    assert system_of(parse_model(CELL)).at_rest((0.0,))
    assert fit(candidate(text), recording, QUICK).rmse < 1e-9


def test_a_blind_fit_does_not_depend_on_the_models_values():
    settings = FitSettings(optimizer="adam", adam_steps=3, blind=True)
    ours, theirs = (fit(m, record(), settings).parameters for m in (candidate(), parse_model(CELL)))
    assert ours == theirs != pytest.approx(TRUTH, rel=0.1)
    assert (
        blinded(candidate(), 1.0, [0], 100).values()
        == blinded(parse_model(CELL), 1.0, [0], 100).values()
    )


def test_a_fixed_parameter_stays_and_one_that_runs_to_its_bound_is_flagged():
    text = CELL.replace("b: 0.15", "b: {value: 0.05, bounds: [0.01, 0.1]}").replace(
        "g: -2", "g: {value: -2.1, fixed: true}"
    )
    result = fit(parse_model(text), record(), QUICK)
    assert (result.parameters["b"], result.parameters["g"]) == (pytest.approx(0.1), -2.1)
    assert result.parameters["b"] <= 0.1
    assert result.flags == {"b": "at its upper bound"}


def test_parameters_that_only_act_as_a_product_are_flagged():
    model = parse_model(CELL.replace("g: -2", "g: -1, h: 1").replace("g * O", "g * h * O"))
    assert set(fit(model, record(noise=0.01), QUICK).flags) == {"g", "h"}


def test_a_masked_artefact_does_not_move_the_fit():
    clean = record()
    output, mask = clean.output.copy(), np.ones(len(clean), dtype=bool)
    output[200:230], output[230:260], mask[200:260] = 50, np.nan, False
    result = fit(candidate(), Recording(clean.stimulus, output, mask=mask), QUICK)
    assert result.parameters == pytest.approx(TRUTH, rel=1e-7)


def test_delay_offset_and_rundown_are_found_when_asked_for():
    recordings = []
    for seed, gain in enumerate([1.0, 0.8, 0.6]):
        clean = record(seed)
        late = np.concatenate([np.zeros(4), clean.output[:-4]])
        recordings.append(Recording(clean.stimulus, gain * late + 0.07))
    assert fit(candidate(), recordings, QUICK).rmse > 0.05
    result = fit(candidate(), recordings, replace(QUICK, delay=True, offset=True, gain=True))
    found = (result.delay_ms, result.offset, *result.gains)
    assert found == pytest.approx((1.0, 0.07, 1.0, 0.8, 0.6), rel=1e-5)
    assert result.parameters == pytest.approx(TRUTH, rel=1e-4)
    assert result.predict(recordings[2].stimulus) == pytest.approx(recordings[2].output, abs=1e-5)


def test_starts_that_diverge_do_not_spoil_the_others():
    # Euler at this step is unstable for any rate above 4 per ms, as many starts have.
    stimulus = record(dt=0.5).stimulus
    recording = Recording(stimulus, respond(parse_model(CELL), stimulus, method="euler"))
    result = fit(candidate().with_values({"a": 500}), recording, FitSettings(method="euler"))
    assert result.parameters == pytest.approx(TRUTH, rel=1e-6)


def test_adam_fits_the_newest_recording_alone():
    older = record(1, model=parse_model(CELL).with_values({"g": -9}))
    settings = FitSettings(optimizer="adam", adam_steps=1500, learning_rate=0.05)
    assert fit(candidate(), [older, record()], settings).parameters == pytest.approx(
        TRUTH, rel=0.02
    )


def test_a_measured_input_that_changes_at_every_sample_is_fitted():
    u = record().stimulus.input + 0.01 * np.random.default_rng(0).random(640)
    stimulus = Stimulus(u, 0.25)
    result = fit(candidate(), Recording(stimulus, respond(parse_model(CELL), stimulus)), QUICK)
    assert result.parameters == pytest.approx(TRUTH, rel=1e-7)


class Logistic(odesim.Model):
    states, outputs = ("x",), ("x", "square")

    def __init__(self, rate, size):
        super().__init__()
        self.rate, self.size = (nn.Parameter(torch.tensor(v).double()) for v in (rate, size))

    def dynamics(self, x, u):
        return self.rate * x * (1 - x / self.size) + u / 100

    def output(self, x, u):
        return torch.cat([x, x * x])


class Branching(Logistic):
    def dynamics(self, x, u):
        return super().dynamics(x, u) if u >= 0 else -x


@pytest.mark.filterwarnings("ignore:.*cannot be compiled")
@pytest.mark.parametrize(("kind", "starts"), [(Logistic, 8), (Branching, 1)])
def test_a_subclass_with_two_outputs_is_fitted_whether_or_not_it_compiles(kind, starts):
    stimulus = Stimulus(np.full(8, 20.0), 1.0)
    recording = Recording(stimulus, respond(Logistic(0.5, 2.0), stimulus))
    result = fit(kind(0.4, 2.5), recording, FitSettings(starts=starts, method="rk4"))
    assert result.parameters == pytest.approx({"rate": 0.5, "size": 2.0}, rel=1e-3)


def test_data_of_the_wrong_sign_get_a_note():
    clean = record()
    result = fit(candidate(), Recording(clean.stimulus, -clean.output), QUICK)
    assert (result.status, result.notes[0]) == ("stuck", result.warning)
    assert "has the sign of the data" in result.notes[1]


def test_data_that_are_mostly_noise_are_not_blamed_on_the_sign():
    (note,) = fit(candidate(), record(noise=2.0), QUICK).notes
    assert "noise" in note
    assert "sign of" not in note


def test_a_holding_current_gets_a_note_in_a_bare_fit_and_is_otherwise_allowed_for():
    clean = record(noise=0.005)
    held = Recording(clean.stimulus, clean.output - 0.05)
    bare = replace(QUICK, artefacts="none")
    (note,) = fit(candidate(), held, bare).notes
    assert float(note.split("data are ")[1].split()[0]) == pytest.approx(-0.05, abs=0.003)
    assert not fit(candidate(), held, replace(bare, offset=True)).notes
    assert not fit(candidate(), clean, bare).notes
    assert fit(candidate(), held, QUICK).artefacts["holding"].value == pytest.approx(
        -0.05, rel=0.02
    )


@pytest.mark.parametrize(("gain", "notes"), [(0.5, 0), (2.0, 1)])
def test_a_gain_that_no_rundown_explains_gets_a_note(gain, notes):
    later = Recording(record(1).stimulus, gain * record(1).output)
    result = fit(candidate(), [record(), later], replace(QUICK, gain=True))
    assert ["2 times" in note for note in result.notes] == [True] * notes


def test_progress_ends_with_the_rmse_of_the_result():
    lines = []
    result = fit(candidate(), record(noise=0.05), QUICK, progress=lines.append)
    assert float(lines[-1].split()[-1]) == pytest.approx(result.rmse, rel=1e-3)


def test_starts_that_agree_end_the_search_and_those_that_do_not_go_on():
    def starts(model):
        return fit(model, record(noise=0.02), FitSettings(blind=True)).starts

    two_states = "states: [C, O]\nstart: C\nparameters: {a: 1, b: 1, g: -1}\noutput: g * O\n"
    assert starts(parse_model(two_states + "transitions: {C -> O: a * u, O -> C: b}")) == 16
    assert starts(load_model("opsin6_hill")) >= 64


def test_recordings_with_nothing_to_fit_are_refused():
    clean = record()
    with pytest.raises(InputError, match="flat"):
        fit(candidate(), Recording(clean.stimulus, np.ones(len(clean))))
    with pytest.raises(InputError, match="input is zero"):
        fit(candidate(), Recording(Stimulus(np.zeros(len(clean)), 0.25), clean.output))


def test_with_no_time_left_a_refit_tries_no_further_starts_and_keeps_what_it_had():
    first, stages = fit(candidate(), record(), QUICK), []
    again = fit(
        candidate(), [record(), record(1)], QUICK, warm=first, budget_s=0, progress=stages.append
    )
    assert len(stages) == 2
    assert again.parameters == pytest.approx(TRUTH, rel=1e-8)


def test_ctrl_c_reaches_the_caller_and_no_file_is_left(tmp_path, monkeypatch):
    def interrupt(line):
        raise KeyboardInterrupt

    monkeypatch.chdir(tmp_path)
    with pytest.raises(KeyboardInterrupt):
        fit(candidate(), record(), QUICK, progress=interrupt)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("name", "limit"), [("opsin3_hill", 0.0315), ("opsin4_hill", 0.0165), ("opsin6_hill", 0.0165)]
)
def test_real_chr2_currents_are_fitted_better_than_by_their_published_values(
    shared_data, name, limit
):
    recordings = odesim.read_recordings(shared_data / "chr2")
    assert fit(load_model(name), recordings, seed=11).rmse <= limit
