import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from odesim import InputError, simulate
from odesim.models.expression import FUNCTIONS, Expression, parse
from odesim.models.files import parse_model

trees = st.recursive(
    st.builds(lambda v: Expression("number", (v,)), st.floats(0, 1e300).map(abs))
    | st.builds(
        lambda n: Expression("name", (n,)), st.sampled_from(["u", "E", "lambda", "γ", "e1"])
    ),
    lambda inner: (
        st.builds(Expression, st.sampled_from(["+", "-", "*", "/", "**"]), st.tuples(inner, inner))
        | st.builds(Expression, st.sampled_from(["negate", *FUNCTIONS]), st.tuples(inner))
    ),
    max_leaves=12,
)


def output_of(formula, u, solver="compiled"):
    """The formula's values and slopes in u."""
    model = parse_model(f"""
        states: [C, O]
        start: C
        parameters: {{half: -40, slope: 10, n: 0.7}}
        transitions: {{C -> O: 1}}
        output: {formula}
    """)
    u = torch.tensor(u, dtype=torch.float64, requires_grad=True)
    y = simulate(model, u, 1.0, solver=solver)
    (y.sum() + 0 * u.sum()).backward()
    assert all(p.grad is None or p.grad.isfinite() for p in model.parameters())
    return y.tolist(), u.grad.tolist()


@settings(max_examples=200)
@given(trees)
def test_a_written_formula_reads_back_equal(tree):
    assert parse(str(tree)) == tree


@settings(max_examples=300)
@given(st.text() | st.text("ux1.e+-*/() ^,_"))
def test_any_text_gives_a_tree_or_our_own_error_in_one_line(text):
    try:
        tree = parse(text)
    except InputError as error:
        assert len(str(error).splitlines()) == 1
    else:
        assert parse(str(tree)) == tree


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("-u ** 2", -9),
        ("2 ** u ** 2", 512),
        ("u - 1 - 1", 1),
        ("12 / u / 2", 2),
        ("2 ** -u", 0.125),
    ],
)
def test_precedence_is_that_of_mathematics(formula, value):
    assert output_of(formula, [3.0])[0] == pytest.approx([value])


@pytest.mark.parametrize(
    "text", ["__import__('os')", "u.real", "u[0]", "abs(u)", "u if u else 1", "2 u", "(" * 99 + "u"]
)
def test_python_is_not_a_formula(text):
    with pytest.raises(InputError):
        parse(text)


@pytest.mark.parametrize("solver", ["compiled", "torchdiffeq"])
@pytest.mark.parametrize(
    "gate",
    [
        "0.1 * (u + 40) / (1 - exp(-(u + 40) / 10))",
        "(0.1 * u + 4) / (1 - exp(-0.1 * (u + 40)))",
        "-0.1 * (u + 40) / (exp(-u / 10 - 4) - 1)",
        "(half - u) / slope / (exp((half - u) / slope) - 1)",
        "(u + 40) * (0.1 / (1 - exp(-(u + 40) / 10)))",
    ],
)
def test_a_gate_has_its_limit_where_the_formula_is_zero_over_zero(gate, solver):
    values, slopes = output_of(gate, [-40.0, -30.0, -250.0], solver)
    assert values == pytest.approx([1, 1 / (1 - np.exp(-1)), 21 / np.expm1(21)], rel=1e-12)
    assert slopes[0] == pytest.approx(0.05)


def test_a_steep_gate_does_not_overflow_at_minus_250_mv():
    values, slopes = output_of("1 / (1 + exp(-(u - half) / 0.2))", [-250.0, 250.0])
    assert (values, slopes) == (pytest.approx([0, 1]), pytest.approx([0, 0]))


@pytest.mark.parametrize("hill", ["1 / (1 + (slope / u) ** n)", "u ** n / (u ** n + slope ** n)"])
def test_a_hill_function_is_zero_in_the_dark_however_it_is_written(hill):
    values, slopes = output_of(hill, [0.0, 10.0])
    assert values == pytest.approx([0, 0.5])
    assert 0 < slopes[0] < np.inf
