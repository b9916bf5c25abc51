"""A solve checks itself. Each test plants a fault, which must give `not_converged` and no number."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import qjax
from qjax import Flow, Mean, Model, Queue, Real, Transition
from qjax.analysis.steady import evaluation, waits
from qjax.compiler import rewards
from qjax.compiler.service_time import ServiceTime
from qjax.expressions.symbols import ONE
from qjax.qbd.steady_state import SteadyState


def one_server(speed=lambda s, p: 1.0):
    """A new model each time, so that nothing compiled is used again."""

    def transitions(s, p):
        yield Transition("arrival", p.lam, n=s.n + 1)
        if s.n > 0:
            yield Transition("departure", speed(s, p), n=s.n - 1)

    return Model(
        "m",
        parameters={"lam": Real(), "a": Real(default=1.0)},
        start={"n": 0},
        transitions=transitions,
        queue=Queue("arrival", lambda s, p: {"departure": min(s.n, 1)}),
        measures={"p_busy": Mean(lambda s, p: s.n > 0), "served": Flow("departure")},
    )


def assert_is_caught(name, plant):
    assert qjax.solve(one_server(), name, lam=0.9).ok
    plant()
    solution = qjax.solve(one_server(), name, lam=0.9)
    assert solution.status == "not_converged" and np.isnan(solution.measures[name])


def test_littles_law_catches_a_wrong_service_time(monkeypatch):
    wrong = ServiceTime([ONE], [(0, 1, 1.00001 * ONE)])
    assert_is_caught("var_sojourn", lambda: monkeypatch.setattr(waits, "common_service_time", lambda _: wrong))


@pytest.mark.parametrize("name", ["served", "mean_wait"])
def test_the_balance_of_flow_catches_a_wrong_reward(name, monkeypatch):
    right = rewards._flow_by_row

    def too_large(*arguments):
        return {row: 1.00001 * rate for row, rate in right(*arguments).items()}

    assert_is_caught(name, lambda: monkeypatch.setattr(rewards, "_flow_by_row", too_large))


def test_the_balance_of_flow_catches_a_wrong_tail(monkeypatch):
    def of_other_rates(chain, rates):
        steady = SteadyState(chain, rates * (1 + 1e-5 * np.arange(rates.shape[-1])))
        steady.rates = rates
        return steady

    assert_is_caught("mean_level", lambda: monkeypatch.setattr(evaluation, "SteadyState", of_other_rates))


def test_a_probability_above_1_is_caught(monkeypatch):
    right = SteadyState.sums
    assert_is_caught("p_busy", lambda: monkeypatch.setattr(SteadyState, "sums", lambda *given: 1.2 * right(*given)))


def mean_level(lam, speed):
    weights = np.cumprod(np.r_[1, lam / speed(np.arange(1.0, 61))])
    return weights @ np.arange(61) / weights.sum()


@pytest.mark.parametrize(
    ("speed", "lam"),
    [
        (lambda n, a: np.exp(a * n), 5.0),
        (lambda n, a: a * 3.0**n, 5.0),
        (lambda n, a: np.exp(a * n) / (1 + np.exp(a * n)), 0.5),
    ],
)
def test_a_rate_may_overflow_at_levels_that_are_never_reached(speed, lam):
    model = one_server(lambda s, p: speed(s.n, p.a))

    def solved(a):
        found = qjax.solve(model, ["mean_level", "served"], lam=lam, a=a).measures
        return found["mean_level"], found["served"]

    def right(a):
        return mean_level(lam, lambda n: speed(n, a))

    (level, served), slope = jax.jit(jax.value_and_grad(solved, has_aux=True))(1.0)
    assert_allclose([level, served], [right(1.0), lam], rtol=1e-10)
    assert_allclose(slope, (right(1 + 1e-6) - right(1 - 1e-6)) / 2e-6, rtol=1e-6)


def test_a_rate_may_overflow_below_the_first_cut():
    found = qjax.solve(one_server(lambda s, p: np.exp(p.a * s.n)), "mean_level", lam=5e4, a=10.0).measures
    assert_allclose(found["mean_level"], mean_level(5e4, lambda n: np.exp(10 * n)), rtol=1e-10)


def test_a_steep_rate_that_is_not_finite_where_the_chain_gets_is_invalid():
    model = one_server(lambda s, p: np.exp(s.n / abs(s.n - p.a)))
    assert qjax.solve(model, "mean_level", lam=0.5, a=[8.0, 8.5]).status.name.tolist() == ["invalid", "ok"]
