import numpy as np
import pytest
from scipy.integrate import solve_ivp

from odesim import simulate
from odesim.fitting.forecast.currents import Lorenz, synaptic_noise
from odesim.fitting.forecast.experiment import Experiment


def test_the_drive_is_the_lorenz_system_twenty_times_slower():
    def slope(_, s):
        return [10 * (s[1] - s[0]), s[0] * (28 - s[2]) - s[1], s[0] * s[1] - 8 / 3 * s[2]]

    times = np.arange(400) * 0.1 / 20
    expected = solve_ivp(slope, (0, 2), [1, 2, 20], t_eval=times, rtol=1e-10, atol=1e-10).y[0]
    x = simulate(Lorenz(), np.zeros(400), 0.1, method="rk4", start=[1, 2, 20])
    assert x.numpy() == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(("neuron", "amplitude"), [("cs_1", 1.8), ("cs_2", 0.5)])
def test_each_trial_has_the_papers_amplitude_and_five_times_its_noises_power(neuron, amplitude):
    drive, noise = Experiment(neuron).currents(8, 1000, np.random.default_rng(0))
    assert np.mean(drive**2, axis=1) / np.mean(noise**2, axis=1) == pytest.approx(5)
    # On the attractor, x has a root mean square of 7.92.
    assert np.sqrt(np.mean(drive**2)) == pytest.approx(7.92 * amplitude, rel=0.03)


def test_the_noise_is_balanced_and_has_the_autocorrelation_of_a_10_ms_alpha_function():
    noise = synaptic_noise(np.ones((150, 50_000)), 1, np.random.default_rng(0))
    assert abs(noise.mean()) < 0.03
    for ms in (10, 30):
        found = np.mean(noise[:, 10 * ms :] * noise[:, : -10 * ms])
        assert found == pytest.approx((1 + ms / 10) * np.exp(-ms / 10), abs=0.03)


def test_a_recording_holds_the_injected_current_and_hides_the_noise():
    loud, quiet = (Experiment("cs_2", snr).record(300, broadband=10) for snr in (5, 1e16))
    assert np.array_equal(loud.stimulus.input, quiet.stimulus.input)
    expected = simulate(Experiment("cs_2").model, quiet.stimulus.input, 0.1).detach().numpy()
    assert quiet.output == pytest.approx(expected, abs=0.3)
    assert abs(loud.output - expected).max() > 3
