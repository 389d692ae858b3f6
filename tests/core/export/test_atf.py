import numpy as np
import pyabf
import pytest

from odesim.errors import InputError
from odesim.export import write_atf
from odesim.io import read_stimulus
from odesim.recording import Channel, Stimulus

LIGHT = np.r_[np.zeros(20), np.random.default_rng(0).random(600), np.zeros(20)]


def test_pyabf_and_our_reader_get_the_stimulus_back(tmp_path):
    path = tmp_path / "light.atf"
    write_atf(path, Stimulus(LIGHT, 0.05, -3, Channel("LED", "V")))
    atf = pyabf.ATF(path)
    assert (atf.sweepCount, atf.channelNames, atf.sweepLabelY) == (1, ["LED"], "Trace #1 (V)")
    np.testing.assert_allclose(atf.sweepX, 5e-5 * np.arange(640), rtol=1e-6)
    np.testing.assert_allclose(atf.sweepY, LIGHT, rtol=1e-6)
    found = read_stimulus(path)
    assert (found.dt, found.channel) == (0.05, Channel("LED", "V"))
    np.testing.assert_array_equal(found.input, LIGHT)


@pytest.mark.parametrize(
    ("values", "rest"), [(np.ones(6200), 0), (np.r_[-70, np.zeros(6199)], -70)]
)
def test_the_holding_periods_of_clampex_hide_nothing(tmp_path, values, rest):
    setup = write_atf(tmp_path / "a.atf", Stimulus(values, 0.1))
    played = read_stimulus(tmp_path / "a.atf").input
    held = len(played) // 64
    assert (np.r_[played[:held], played[-held:]] == rest).all()
    assert np.count_nonzero(played != rest) == np.count_nonzero(values != rest)
    assert f"Play {len(played)} samples at 10000 Hz" in setup


def test_a_coarse_stimulus_is_held_at_the_rate_of_the_rig(tmp_path):
    write_atf(tmp_path / "a.atf", Stimulus(LIGHT, 0.3), dt=0.1)
    np.testing.assert_array_equal(read_stimulus(tmp_path / "a.atf").input, np.repeat(LIGHT, 3))
    with pytest.raises(InputError, match="dt is 1"):
        write_atf(tmp_path / "a.atf", Stimulus(LIGHT, 0.3), dt=1)


def test_a_name_cannot_break_the_header(tmp_path):
    write_atf(tmp_path / "a.atf", Stimulus(LIGHT, 0.1, channel=Channel('="a"\t\nb', "µW/mm²")))
    atf = pyabf.ATF(tmp_path / "a.atf")
    assert (atf.channelNames, atf.sweepLabelY) == (["__a___b"], "Trace #1 (uW/mm2)")


@pytest.mark.parametrize(
    ("channel", "levels", "options", "holding"),
    [
        (Channel("voltage", "mV"), [40, 0, 20], {}, 40),
        (Channel("command", "V"), [0.04, 0, 0.04], {}, 0.04),
        (Channel("I", "pA"), [50, 200, 0], {}, 50),
        (Channel("LED", "V"), [0.2, 0, 0.2], {}, 0),
        (Channel("IN 2", "V"), [0.2, 0, 0.2], {}, 0),
        (Channel("light"), [1, 3, 1], {}, 1),
        (Channel("u"), [40, 0, 40], {"holding": 40}, 40),
    ],
)
def test_a_holding_level_above_zero_is_kept(tmp_path, channel, levels, options, holding):
    stimulus = Stimulus(np.repeat(levels, 200), 0.1, channel=channel)
    setup = write_atf(tmp_path / "a.atf", stimulus, **options)
    played = pyabf.ATF(tmp_path / "a.atf").sweepY
    assert f"holding level of {holding:g}." in setup
    assert played[[0, -1]] == pytest.approx([holding, holding])
