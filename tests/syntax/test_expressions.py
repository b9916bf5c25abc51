import math
import random

import jax
import numpy as np
import pytest

from qjax.errors import InputError
from qjax.syntax.expressions import parse_constraint, parse_expression

VALUES = {"lam": 0.7, "mu1": 2.0, "theta": 0.25, "N": 5, "n": 2, "mean_wait": 1.5, "wait_quantile(0.99)": 9.0}
NAMES = [name for name in VALUES if "(" not in name]


def parse(text):
    return parse_expression(text, NAMES, ["wait_quantile"])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-mu1**2", -4),
        ("2**3**2", 512),
        ("N**-1 + N/n", 2.7),
        ("N - n - 1", 2),
        ("mu1^3 + θ² × 16 − λ", 8.3),
        ("lambda + μ₁ + µ_1 + Mean_Wait", 6.2),
        ("max(1, N, n) * MIN(lam, .5)", 2.5),
        ("sqrt(theta) + log(exp(1e-1)) + ceil(lam)", 1.6),
        ("wait_quantile( .990 ) + wait_quantile(99/100)", 18),
    ],
)
def test_values(text, expected):
    assert parse(text).evaluate(VALUES) == pytest.approx(expected)


def test_names_are_those_that_are_read():
    assert parse("wait_quantile(0.990) + abs(λ) * 2").names == {"wait_quantile(0.99)", "lam"}


def test_arrays_and_derivatives():
    expression = parse("theta**2 + 1/lam")
    assert expression.evaluate({"theta": np.array([1, 2]), "lam": np.array([0, 1])}).tolist() == [np.inf, 5]
    assert jax.hessian(lambda theta: expression.evaluate({"theta": theta, "lam": 1}))(0.0) == 2


@pytest.mark.parametrize(
    ("text", "x", "expected"),
    [
        ("ceil(x / (1 - 0.3))", 21, 30),
        ("ceil(x)", 30.0000000000001, 31),
        ("ceil(x)", 1e-20, 1),
        ("floor(x * 100)", 4.35, 435),
        ("floor(x)", -2.5, -3),
        ("floor(x)", 1e17, 1e17),
        ("round(x)", 2.5, 3),
        ("round(x)", -0.5, -1),
        ("round(x)", 123456789012345, 123456789012345),
        ("round(x, 2)", 1.005, 1.01),
        ("round(x, -2)", 1250, 1300),
        ("ceil(x, 0.1)", 0.21, 0.3),
        ("floor(x, 5)", 14, 10),
    ],
)
def test_rounding_is_that_of_a_spreadsheet(text, x, expected):
    expression = parse_expression(text)
    assert expression.evaluate({"x": x}) == parse_expression(text.replace("x", repr(x))).evaluate({}) == expected
    value, slope = jax.value_and_grad(lambda x: expression.evaluate({"x": x}))(jax.numpy.asarray(float(x)))
    assert (value, slope) == (pytest.approx(expected, rel=1e-15), 0)


def test_rounding_agrees_with_exact_fractions():
    agents, percent = np.mgrid[1:400, 0:90].reshape(2, -1)
    values = {"c": agents, "s": percent / 100}
    above, below = 100 * agents, 100 - percent
    exact = {"ceil": -(-above // below), "floor": above // below, "round": (2 * above + below) // (2 * below)}
    for name, expected in exact.items():
        assert (parse_expression(f"{name}(c / (1 - s))").evaluate(values) == expected).all()


def test_a_constraint_always_means_left_at_most_right():
    for text in ("mean_wait <= 2*N", "2*N ≥ mean_wait", "mean_wait < 2*N"):
        constraint = parse_constraint(text, NAMES)
        assert (constraint.left.evaluate(VALUES), constraint.right.evaluate(VALUES)) == (1.5, 10)
    for text, message in [("lam", "<= or >="), ("lam == 1", "<= or >="), ("0 <= lam <= 1", "two constraints")]:
        with pytest.raises(InputError, match=message):
            parse_constraint(text, NAMES)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("mean_wiat", "Did you mean 'mean_wait'"),
        ("sqr(lam)", "Did you mean 'sqrt'"),
        ("lam.real", "Attribute access"),
        ("(1).__class__", "Attribute access"),
        ("open('file')", "Unknown function 'open'"),
        ("lam[0]", "not allowed"),
        ("lam if N else n", "operator"),
        ("2 lam", "operator such as . is missing"),
        ("0,5*lam", "decimals with a point"),
        ("round(lam / 0,7)", "decimals with a point"),
        ("9**9**9**9", "too large"),
        ("lam**1e6", "too large"),
        ("1e999", "too large"),
        ("1/0", "undefined"),
        ("(" * 999 + "1" + ")" * 999, "nested"),
        ("-" * 999 + "1", "nested"),
        ("1+" * 9999 + "1", "the limit is 10,000"),
        ("wait_quantile", "needs an argument"),
        ("wait_quantile(lam)", "must be a number"),
        ("min(lam)", "two or more"),
        ("", "ends too early"),
        (3, "text in quotes"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        parse(text)


def test_a_long_sum_is_not_deep():
    assert parse("+".join(["n"] * 4000)).evaluate(VALUES) == 8000


def test_random_arithmetic_agrees_with_python():
    rng = random.Random(1)

    def formula(depth):
        if depth == 0:
            return rng.choice([*NAMES, "3", "0.5"])
        form = rng.choice(["{} + {}", "{} - {}", "{} * {}", "{} / lam", "-{}", "({})", "({})**2", "max({}, {})"])
        return form.format(formula(depth - 1), formula(depth - 1))

    for text in (formula(4) for _ in range(300)):
        assert math.isclose(parse(text).evaluate(VALUES), eval(text, dict(VALUES)), rel_tol=1e-9, abs_tol=1e-9)


def test_random_text_gives_a_value_or_a_clear_error():
    rng = random.Random(2)
    pieces = [*NAMES, *"+-*/^(),.<=e_'[ \n\0²λ½٣", "**", "1", "0", "1e308", "9", "min(", "log(", "wait_quantile("]
    parsed = refused = 0
    for _ in range(10_000):
        try:
            expression = parse("".join(rng.choices(pieces, k=rng.randrange(7))))
        except InputError:
            refused += 1
        else:
            parsed += np.shape(expression.evaluate(dict.fromkeys(expression.names, 0.5))) == ()
    assert parsed > 200
    assert parsed + refused == 10_000
