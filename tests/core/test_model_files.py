from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import null_space

from odesim import InputError, load_model, save_model, simulate
from odesim.models.files import FORMAT, parse_model

TEXT = """\
name: my_opsin
input: u
states: [C, O, D]
start: C
parameters:
  k_open: 0.2  # per µW
  k_close: {value: 0.05, bounds: [1e-3, 10]}
  k_recover: 2e-2
  g: 0.01
  V: {value: -60, fixed: true}
transitions:
  C -> O: k_open * u
  O -> D: k_close
  D -> C: k_recover * u
output: g * O * V
"""
VALUES = {"k_open": 0.2, "k_close": 0.05, "k_recover": 0.02, "g": 0.01, "V": -60}


def test_a_file_gives_its_values_bounds_and_fixed_parameters():
    model = parse_model(TEXT)
    assert model.values() == VALUES
    assert model.bounds == {"k_close": (0.001, 10)}
    assert [name for name, p in model.named_parameters() if not p.requires_grad] == ["V"]


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
@pytest.mark.parametrize("kind", ["model", "neuron"])
def test_a_stored_file_of_each_format_keeps_its_meaning(kind, version):
    stored = load_model(Path(__file__).parent / "stored" / f"{kind}_format_{version}.yaml")
    expected = parse_model(TEXT)
    if kind == "neuron":
        expected = load_model("hh2d").with_opsin(load_model("chr2_3"), g=1.5)
        assert stored.threshold == 90
    assert (stored.values(), stored.bounds) == (expected.values(), expected.bounds)
    free = [[p.requires_grad for p in model.parameters()] for model in (stored, expected)]
    assert free[0] == free[1]
    outputs = [simulate(model, [1.0] * 9, 1.0, solver="compiled") for model in (stored, expected)]
    assert torch.equal(*outputs)


@given(st.floats(-1e300, 1e300), st.floats(1e-3, 10))
def test_a_saved_model_reads_back_exactly(tmp_path_factory, g, k_close):
    path = tmp_path_factory.getbasetemp() / "sauvé [1].yaml"
    model = parse_model(TEXT).with_values({"g": g, "k_close": k_close})
    save_model(model, path)
    again = load_model(path)
    assert (again.name, again.values(), again.bounds) == (model.name, model.values(), model.bounds)
    assert again.kinetics.transitions == model.kinetics.transitions
    assert not again.V.requires_grad


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_files_from_windows_editors_read_the_same(tmp_path, encoding):
    path = tmp_path / "model.yaml"
    path.write_bytes(TEXT.replace("\n", "\r\n").replace("\n  ", "\n\t").encode(encoding))
    assert load_model(path).values() == VALUES


def test_any_declared_name_is_the_users(tmp_path):
    names = "I E S N beta gamma lambda exp name states type forward value True".split()
    text = f"""
        input: NO
        states: [ON, OFF]
        start: OFF
        parameters: {{{", ".join(f"{name}: 2" for name in names)}}}
        transitions: {{OFF -> ON: NO * exp(exp - 2), ON -> OFF: 1}}
        output: ON * ({" + ".join(names)})
    """
    save_model(parse_model(text).with_values({"name": 4}), tmp_path / "m.yaml")
    y = simulate(load_model(tmp_path / "m.yaml"), [1.0, 1.0], 1e3)
    assert y[1].item() == pytest.approx(len(names) + 1)


@pytest.mark.parametrize("solver", ["compiled", "torchdiffeq"])
def test_a_steady_start_is_the_equilibrium_at_the_first_voltage(solver):
    model = parse_model("""
        input: V
        states: [C, O, I]
        start: steady
        transitions:
          C -> O: exp(V / 30)
          O -> C: 0.2 * exp(-V / 40)
          O -> I: 0.5
          I -> C: 0.01
          I -> O: 0.003
        output: O * (V + 85)
    """)
    up, down = np.exp(-80 / 30), 0.2 * np.exp(2)
    rest = null_space([[-up, down, 0.01], [up, -down - 0.5, 0.003], [0, 0.5, -0.013]])[:, 0]
    y = simulate(model, [-80.0, -80.0, 0.0], 5.0, solver=solver)
    assert y.tolist() == pytest.approx(rest[1] / rest.sum() * np.array([5, 5, 85]), rel=1e-7)


def test_a_steady_start_in_the_dark_is_the_first_state():
    model = parse_model(TEXT.replace("start: C", "start: steady"))
    assert simulate(model, [0.0], 1.0, states=True)[0].tolist() == pytest.approx([1, 0, 0])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("transitions:", "transitons:", 'line 11: "transitons" .* Did you mean "transitions"'),
        ("bounds:", "bound:", 'line 7: "bound" .* Did you mean "bounds"'),
        ("D: k_close", "D: k_clsoe", 'line 13: .* "k_clsoe", which is not declared.*"k_close"'),
        ("D -> C:", "C->O:", "line 14: C->O is listed twice"),
        ("D -> C:", "C -> O:", "line 14: C -> O is listed twice"),
        ("D -> C:", "D <-> C:", "line 14: .* one line for each way"),
        ("D -> C:", "D -> X:", 'line 14: "X" .* is no state'),
        ("k_open * u", "k_open * u^2", r"line 12: .*Write \*\*"),
        ("k_open * u", "k_open * (u", r'line 12: .* needs "\)"'),
        ("g: 0.01", "g: 0,01", "line 9: .* plain number"),
        ("g: 0.01", "g: .nan", "line 9: .* plain number"),
        ("g: 0.01", "O: 0.01", 'line 9: "O" is declared twice'),
        ("[1e-3, 10]", "[1, 10]", "line 7: .* outside its bounds"),
        ("[1e-3, 10]", "[10, 1e-3]", "line 7: .* low < high"),
        ("start: C", "start: Z", 'line 4: start "Z" is no state'),
        ("output: g * O * V", "", 'has no "output"'),
        ("my_opsin", "../up", "line 1: the name must do as a file name"),
        ("[C, O, D]", "[C, O, D", "not valid YAML"),
        ("[C, O, D]", "[" * 5000, "nests more than"),
        ("[C, O, D]", str([f"S{i}" for i in range(65)]), "65 states"),
        ("  g: 0.01", "\tg: 0.01", "line 9 is indented with a tab"),
        ("name:", "# odesim model, format 2\nname:", "Upgrade"),
    ],
)
def test_a_mistake_is_named_with_its_place(old, new, message):
    with pytest.raises(InputError, match=message) as error:
        parse_model(TEXT.replace(old, new), "m.yaml")
    assert str(error.value).startswith("m.yaml")
    assert "\n" not in str(error.value)


@given(st.integers(0, len(TEXT)), st.integers(0, 20), st.text(max_size=8))
def test_any_damage_gives_a_model_or_our_own_error(place, length, junk):
    try:
        assert parse_model(TEXT[:place] + junk + TEXT[place + length :]).states
    except InputError as error:
        assert "\n" not in str(error)


def test_unknown_names_and_wrong_files_are_refused(tmp_path):
    with pytest.raises(InputError, match='Did you mean "opsin4_hill"'):
        load_model("opsin4hill")
    for content, message in [
        (b"", "empty"),
        ("name: 表".encode("cp932"), "line 1 is not UTF-8"),
        (b"\0\1", "not a text"),
        (b"#" * 300_000, "200 kB"),
    ]:
        (tmp_path / "m.yaml").write_bytes(content)
        with pytest.raises(InputError, match=message):
            load_model(tmp_path / "m.yaml")
