import pytest

from odesim.io.units import conversion, parse_title
from odesim.recording import Channel


@pytest.mark.parametrize(
    ("title", "name", "unit"),
    [
        ("Time (s)", "Time", "s"),
        ("I [pA]", "I", "pA"),
        ("CURRENT_NA", "CURRENT", "nA"),
        ("CurrentPA", "Current", "pA"),
        ("timeMs", "time", "ms"),
        ("V_m / millivolts", "V_m", "mV"),
        ("light_mW_mm2", "light", "mW/mm2"),
        ("flux (photons/(mm2 s))", "flux", "photons/(mm2 s)"),
        ("I_Na", "I_Na", ""),
        ("V_m", "V_m", ""),
        ("cell_a", "cell_a", ""),
    ],
)
def test_a_title_gives_its_name_and_unit(title, name, unit):
    assert parse_title(title) == Channel(name, unit)


@pytest.mark.parametrize(
    ("unit", "target", "factor"),
    [
        ("pA", "nA", 1e-3),
        ("amperes", "pA", 1e12),
        ("µs", "ms", 1e-3),
        ("min", "ms", 6e4),
        ("mW/mm²", "W/m^2", 1e3),
        ("photons/s/cm2", "photons/mm2/s", 1e-2),
        ("a.u.", "A.U.", 1),
        ("mV", "nA", None),
        ("nS", "ns", None),
        ("", "nA", None),
    ],
)
def test_units_convert_by_their_powers_of_ten(unit, target, factor):
    assert conversion(unit, target) == factor
