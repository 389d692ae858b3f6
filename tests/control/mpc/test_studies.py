from dataclasses import replace

import numpy as np
import pytest

from odesim import simulate
from odesim.control.mpc import MPCSettings, baselines
from odesim.control.mpc.claims import judge
from odesim.control.mpc.plant import Plant
from odesim.control.mpc.settings import Drift
from odesim.control.mpc.study import Run, Study
from odesim.fitting.forecast import train_forecaster
from odesim.fitting.forecast.experiment import Experiment
from odesim.fitting.forecast.spikes import spike_times


@pytest.fixture(scope="module")
def forecasters():
    return {n: train_forecaster([Experiment(n).record(5000, 7, 25)]) for n in ("cs_1", "cs_2")}


def small(neuron, target, **more):
    return Study(Experiment(neuron), target, trials=6, duration=250, **more)


def steered(study, forecasters, plant=None, **how):
    forecaster = forecasters[study.experiment.neuron]
    return study.measure(study.steer(forecaster, plant or study.scored.plant, **how))


@pytest.mark.parametrize("delay", [0, 1])
def test_the_plant_stepped_a_sample_at_a_time_is_the_model_simulated_whole(delay):
    experiment = Experiment("cs_1")
    drive, noise = experiment.currents(2, 40, np.random.default_rng(0))
    voltage, current = Plant(experiment.model, noise, delay).run(lambda n, _: 20 + drive[:, n])
    assert np.array_equal(current, np.pad(20 + drive, ((0, 0), (delay, 0)))[:, :400])
    expected = simulate(experiment.model, current + noise, 0.1).detach().numpy()
    assert expected.max() > 0
    assert voltage == pytest.approx(expected, abs=0.2)


def test_a_drifting_leak_moves_a_passive_cell_as_ohms_law_says():
    model = Experiment("cs_2").model.with_values({"g_Na": 0, "g_K": 0})
    voltage, _ = Plant(model, np.zeros((1, 3000)), drift=Drift("g_L", -0.3)).play(
        np.ones((1, 3000))
    )
    assert voltage[0, [1500, -1]] + 72.8 == pytest.approx([1 / 0.255, 1 / 0.21], rel=0.01)


@pytest.mark.parametrize("target", ["cs_1", "cs_2"])
@pytest.mark.parametrize("neuron", ["cs_1", "cs_2"])
def test_mpc_has_under_8_mv2_and_a_twentieth_of_open_loops_error(forecasters, neuron, target):
    study = small(neuron, target)
    mpc = steered(study, forecasters)
    open_loop = study.measure(Run(*study.scored.plant.play(study.scored.earlier)))
    assert mpc["mse"] < min(8, open_loop["mse"] / 20)
    assert mpc["spikes_met"] == mpc["target_spikes"] > 10
    assert mpc["extra_spikes"] == mpc["failures"] == 0


def test_the_adaptive_forecaster_tracks_a_drifting_cell_better(forecasters):
    study = replace(small("cs_2", "cs_2", drift=Drift("g_K", 0.3)), duration=500, trials=4)
    fixed, adaptive = (steered(study, forecasters, adaptive=flag) for flag in (False, True))
    assert adaptive["mse"] < 0.8 * fixed["mse"]


def test_allowing_for_a_delay_beats_ignoring_it(forecasters):
    aware = small("cs_2", "cs_1", settings=MPCSettings(delay=1))
    unaware = steered(small("cs_2", "cs_1"), forecasters, aware.scored.plant)
    assert steered(aware, forecasters)["mse"] < unaware["mse"] / 2


def test_tuned_baselines_beat_the_papers_gain_and_meet_a_spike_train():
    study = replace(small("cs_2", "spikes"), trials=2, duration=150)
    plant, target = study.scored.plant, study.scored.target
    tuned, papers = (
        study.measure(Run(*plant.run(baselines.proportional(target, *option, 100))))
        for option in (baselines.tune_proportional(plant, target, 100), (2, 0))
    )
    assert tuned["mse"] < papers["mse"] / 5
    current = baselines.pulses(target, *baselines.tune_pulses(plant, target, 100, 0), 0)
    pulsed = study.measure(Run(*plant.play(current)))
    assert pulsed["spikes_met"] == pulsed["target_spikes"] > 2


def test_late_spikes_are_missed_and_extra_and_the_current_is_summed_up():
    study = small("cs_2", "spikes")
    target = study.scored.target
    wanted = sum(len(spike_times(row, 0.1)) for row in target)
    current = np.tile([3.0, -4.0], (6, 1250))
    near, late = (study.measure(Run(np.roll(target, n, axis=1), current)) for n in (9, 11))
    assert (near["spikes_met"], near["extra_spikes"], near["share_met"]) == (wanted, 0, 1)
    assert (late["spikes_met"], late["extra_spikes"]) == (0, wanted)
    spent = [late[f"current_{key}"] for key in ("rms", "mean_abs", "peak")]
    assert spent == pytest.approx([12.5**0.5, 3.5, 4])


def test_claims_hold_or_fail_with_the_measures():
    def verdicts(neuron, target, ratio, fired=0):
        errors = ("mse", "isi_distance", "spike_distance")
        spikes = {"spikes_met": 0, "extra_spikes": fired, "target_spikes": 10}
        measures = {
            "mpc": dict.fromkeys(errors, ratio),
            "open_loop": dict.fromkeys(errors, 1) | spikes,
        }
        return [claim.holds for claim in judge(small(neuron, target), measures)]

    assert verdicts("cs_1", "cs_1", 0.1) == [True] * 3
    assert verdicts("cs_2", "cs_2", 0.1) == [False, True, True]
    assert verdicts("cs_2", "cs_2", 0.9) == [True, False, False]
    assert verdicts("cs_1", "cs_2", 0.1, fired=20) == [True, True, True, False]
    assert verdicts("cs_2", "cs_1", 2, fired=20) == [False, False, False, True]
