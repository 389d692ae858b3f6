import json
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from odesim.errors import InputError
from odesim.io import (
    ReadSettings,
    inspect_recordings,
    read_recordings,
    read_stimulus,
    write_recording,
    write_stimulus,
)
from odesim.recording import Channel, Recording, Stimulus

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

NUMBERS = st.floats(-1e100, 1e100)
PAIRS = st.lists(st.tuples(NUMBERS, NUMBERS), min_size=2, max_size=30)
NAMES = st.text(st.sampled_from("abIV12_ ,;\t|\"'=+-@#%()[]/.µé光"), min_size=1, max_size=8).filter(
    lambda name: name == name.strip()
)
NAMES |= st.sampled_from(["input", "light", "current_nA", "V", "x1", "x2", "sweep", "time"])
UNITS = st.sampled_from(["", "nA", "mV", "µA/cm²", "mW/mm^2", "photons/(mm2 s)", "a.u."])
CELLS = [
    "0",
    "1",
    "2",
    "-3.5",
    "1,5",
    "1e999",
    "nan",
    "",
    " ",
    '"',
    "time_s",
    "t",
    "light",
    "sweep",
]
CELLS += ["I (pA)", "ms", "#", "x1", "x2", "1,000", "1e308", "5e-324", "\r", "Signals="]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("tables") / "table.csv"


@settings(max_examples=100)
@given(PAIRS, st.floats(1e-3, 1e3), st.floats(-1e3, 1e3), NAMES, UNITS, NAMES, UNITS)
def test_what_is_written_reads_back_equal(path, pairs, dt, start, name, unit, other, other_unit):
    input, output = np.array(pairs).T
    stimulus = Stimulus(input, dt, start, Channel(name, unit))
    write_recording(path, Recording(stimulus, output, Channel(other, other_unit)))
    (found,) = read_recordings(path, ReadSettings(input=2, output=3, keep_zeros=True))
    assert (found.stimulus.channel, found.channel) == (stimulus.channel, Channel(other, other_unit))
    np.testing.assert_array_equal(found.stimulus.input, input)
    np.testing.assert_array_equal(found.output, output)
    np.testing.assert_allclose(found.stimulus.time, stimulus.time, rtol=0, atol=1e-9)


@given(st.integers(1, 9999), st.integers(-(10**6), 10**6), st.integers(2, 500))
def test_a_decimal_step_and_start_read_back_exactly(path, step, start, count):
    write_stimulus(path, Stimulus(np.ones(count), step / 1000, start / 100))
    found = read_stimulus(path)
    assert (found.dt, found.start, len(found)) == (step / 1000, start / 100, count)


@settings(max_examples=100)
@given(
    PAIRS,
    st.sampled_from([(",", "."), (";", "."), (";", ","), ("\t", "."), ("\t", ","), (" ", ",")]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.permutations(range(3)),
)
def test_any_dialect_reads_back_equal(path, pairs, marks, end, encoding, order):
    rows = [["time_µs", "light", "I_pA"]]
    rows += [[repr(12.5 * n), repr(u), repr(y)] for n, (u, y) in enumerate(pairs)]
    lines = [marks[0].join(row[k].replace(".", marks[1]) for k in order) + end for row in rows]
    path.write_bytes("".join(lines).encode(encoding))
    (found,) = read_recordings(path, ReadSettings(keep_zeros=True))
    assert found.stimulus.dt == 0.0125
    assert list(zip(found.stimulus.input, found.output, strict=True)) == pairs


TABLES = st.builds(
    lambda rows, separator: "\n".join(separator.join(row) for row in rows),
    st.lists(st.lists(st.sampled_from(CELLS), max_size=5), max_size=8),
    st.sampled_from(",;\t "),
)


@settings(max_examples=400)
@given(st.binary() | (st.text() | TABLES).map(str.encode))
def test_arbitrary_text_gives_a_result_or_our_own_error(path, content):
    path.write_bytes(content)
    for read in (read_recordings, read_stimulus):
        try:
            read(path)
        except InputError as error:
            assert len(str(error).splitlines()) == 1
    with suppress(InputError):
        json.dumps(inspect_recordings(path), allow_nan=False)
