import operator

import mpmath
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


def by_mpmath(formula, u):
    """The value and the slope at u, from just beside it, with 120 digits."""
    names = {name: getattr(mpmath, name) for name in FUNCTIONS}
    operations = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
    operations |= {"**": operator.pow, "negate": operator.neg, **names}

    def value(tree, u):
        if tree.op in ("number", "name"):
            leaf = tree.args[0]
            return u if leaf == "u" else mpmath.mpf(str(PARAMETERS.get(leaf, leaf)))
        return operations[tree.op](*(value(arg, u) for arg in tree.args))

    with mpmath.workdps(120):
        step = mpmath.mpf("1e-25")
        near, far = (value(parse(formula), mpmath.mpf(str(u)) + n * step) for n in (1, 2))
        return float(near), float((far - near) / step)


PARAMETERS = {"half": -40, "slope": 10, "n": 0.7}
# Each is zero at u = -40, to first order.
ZEROS = [
    "(u + 40)",
    "(n * u + n * 40)",
    "(-4 - 0.1 * u)",
    "(1 - exp(-(u + 40) / slope))",
    "(exp(u / 10) - exp(-4))",
    "(exp((u + 40) / 9) - exp(-(u + 40) / 15))",
    "(1 - exp(-u / 20) * exp(-2))",
    "(10 ** ((u + 40) / 58) - 1)",
    "sinh((u + 40) / slope)",
    "tanh((u + 40) / slope)",
    "ln(1 + (u + 40) / 300)",
    "(u ** 2 - 1600)",
    "(sqrt(u + 140) - 10)",
    "(1 / (1 + exp((u + 40) / slope)) - 0.5)",
]


def assert_smooth(formula, point):
    u = [point, point + 1e-9, point - 1e-4, point + 3, point - 25]
    values, slopes = output_of(formula, u, "scan")
    right = np.array([by_mpmath(formula, one) for one in u])
    assert values == pytest.approx(right[:, 0], rel=1e-9, abs=1e-20)
    assert slopes == pytest.approx(right[:, 1], rel=1e-7, abs=1e-10 * abs(right[0, 0]))


@settings(max_examples=20)
@given(*[st.sampled_from(ZEROS)] * 2, st.integers(0, 2))
def test_any_quotient_of_two_zeros_is_smooth_through_their_point(above, below, spelling):
    forms = "{} / {}", "1 / {1} * n * {0}", "{0} ** 2 * {1} ** -2"
    assert_smooth(forms[spelling].format(above, below), -40.0)


@pytest.mark.parametrize(
    ("formula", "point"),
    [
        ("(u - half) / (1 - exp((half - u) / slope))", -40.0),
        ("u * (140 - 5 * exp(-u / 25)) / (1 - exp(-u / 25))", 0.0),  # Goldman, Hodgkin and Katz
        ("u / (1 - exp(-(u + 40) / 9)) + 40 / (1 - exp(-(u + 40) / 9))", -40.0),
        ("slope / u - 1 / (exp(u / slope) - 1)", 0.0),
        ("(cosh(u / slope) - 1) / u ** 2 + u", 0.0),
        ("(u + 40) * (u + 37) / (1 - exp(-(u + 40) / 9)) / (exp((u + 37) / 5) - 1)", -40.0),
    ],
)
def test_poles_that_cancel_in_a_sum_or_to_second_order_leave_a_smooth_function(formula, point):
    assert_smooth(formula, point)


def test_a_true_pole_and_a_kink_stay():
    assert output_of("(u + 41) / (1 - exp(-(u + 40) / 9))", [-39.99], "scan")[0][0] > 900
    assert output_of("sqrt(u * u) / u", [-2.0, 3.0], "scan")[0] == pytest.approx([-1, 1])


@pytest.mark.parametrize(
    "hill",
    [
        "1 / (1 + slope ** n / u ** n)",
        "1 / (1 + (u / slope) ** -n)",
        "(1 + slope ** n * u ** (-n)) ** -1",
        "1 / (1 + (2 * slope / (2 * u)) ** n)",
        "1 / (1 + exp(n * (log(slope) - ln(u))))",
        "1 / (1 + 10 ** ((1 - log10(u)) * n))",
        "1 - 1 / (1 + exp(n * log(u / slope)))",
        "1 / (1 + (u / slope) ** (half * 0.0175))",
    ],
)
def test_every_spelling_of_a_hill_function_has_the_same_values_and_slopes(hill):
    u = [0.0, 1e-3, 10.0]
    found, plain = (output_of(f, u, "scan") for f in (hill, "u ** n / (u ** n + slope ** n)"))
    assert found[0] == pytest.approx(plain[0], rel=1e-10, abs=1e-300)
    assert found[1] == pytest.approx(plain[1], rel=1e-10)


@pytest.mark.parametrize("formula", ["exp(-slope / u)", "u * log(u)", "1 / (1 + 1 / u + 2 / u**2)"])
def test_other_limits_in_the_dark_are_zero_with_a_finite_slope(formula):
    values, slopes = output_of(formula, [0.0], "scan")
    assert values == pytest.approx([0], abs=1e-20) and np.isfinite(slopes).all()


def test_an_unknown_function_is_not_mistaken_for_a_near_name():
    with pytest.raises(InputError, match="natural logarithm"):
        parse("log2(u)")
