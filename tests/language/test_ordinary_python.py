"""Rules mean what they would with a plain number for the level, however far out they differ."""

import math
from types import SimpleNamespace

import numpy as np
import pytest

import qjax
from qjax import Model, Real, Threshold, Transition


def birth_and_death(up, down, parameters=None):
    def transitions(s, p):
        yield Transition("up", up(s.n, p), n=s.n + 1)
        if s.n > 0:
            yield Transition("down", down(s.n, p), n=s.n - 1)

    return Model("birth_and_death", parameters=parameters or {}, start={"n": 0}, transitions=transitions)


def caught(function):
    def rate(n, p):
        try:
            return function(n)
        except Exception:
            return 7

    return rate


@pytest.mark.parametrize(
    ("up", "down", "params"),
    [
        (lambda n, p: 0.5, lambda n, p: 3 if ~(n > np.int64(2)) else 1, {}),
        (
            lambda n, p: 0.5,
            caught(lambda n: 1 if n > 5 else [1 + n % 2, round(n / 2), 6 // (5 - n)][min(n // 2, 2)]),
            {},
        ),
        (lambda n, p: 0.5 + 50 * (n >= p.a) * (n < p.b), lambda n, p: 1, {"a": 300, "b": 500}),
        (lambda n, p: 150, lambda n, p: n, {}),
    ],
)
def test_against_the_product_form(up, down, params):
    p = SimpleNamespace(**params)
    logs = np.cumsum([0, *(math.log(up(n, p) / down(n + 1, p)) for n in range(2000))])
    expected = np.average(np.arange(len(logs)), weights=np.exp(logs - logs.max()))
    found = qjax.solve(birth_and_death(up, down, dict.fromkeys(params, Real())), **params)
    assert found.measures["mean_level"] == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("down", [lambda n, p: 3 if n in {p.N} else 1, lambda n, p: {2: 3}.get(p.N, 1)])
def test_a_threshold_is_no_key(down):
    with pytest.raises(qjax.ModelError, match="cannot be in a set"):
        qjax.solve(birth_and_death(lambda n, p: 0.5, down, {"N": Threshold()}), N=2)


def test_a_rare_leap_counts_in_the_mean():
    def transitions(s, p):
        yield Transition("up", 0.5, n=s.n + 1)
        yield Transition("down", (s.n > 0) + 1e-30 * s.n, n=s.n - 1)
        if s.n == 0:
            yield Transition("leap", 1e-14, n=10_000)

    found = qjax.solve(Model("leap", parameters={}, start={"n": 0}, transitions=transitions))
    # Each leap, at the rate 1e-14 / 2, adds a descent at speed 1/2, whose area is 10,000 squared.
    assert found.measures["mean_level"] - 1 == pytest.approx(5e-7, rel=1e-2)


def test_a_parameter_that_is_sought_among_numbers_is_warned_of():
    def transitions(s, p):
        yield qjax.Transition("in", 0.5 if p.mu in {1.0, 2.0} else 0.25, n=s.n + 1)
        yield qjax.Transition("out", p.mu * (s.n > 0), n=s.n - 1)

    model = qjax.Model("sought", parameters={"mu": qjax.Real()}, start={"n": 0}, transitions=transitions)
    with pytest.warns(UserWarning, match="matches no number"):
        qjax.solve(model, [], mu=1.0)
