"""Whole solves of chains with several closed classes, or with a barrier between two parts."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import qjax
from qjax import Model, Real, Transition


def two_speeds(s, p):
    """The server's speed is drawn once, and then the queue is M/M/1."""
    if s.speed == 0:
        yield Transition("slow", p.slow, speed=1)
        yield Transition("fast", 1 - p.slow, speed=2)
    else:
        yield Transition("in", p.lam, n=s.n + 1)
        yield Transition("out", s.speed * (s.n > 0), n=s.n - 1)


def test_derivatives_with_two_closed_classes(kernel):
    parameters = {"lam": Real(), "slow": Real(high=1)}
    model = Model("m", parameters=parameters, start={"n": 0, "speed": 0}, transitions=two_speeds)

    def mean(x):
        return qjax.solve(model, "mean_level", lam=x[0], slow=x[1]).measures["mean_level"]

    def exact(x):
        return x[1] * x[0] / (1 - x[0]) + (1 - x[1]) * x[0] / (2 - x[0])

    derivative = jax.hessian if kernel == "native" else jax.grad
    points = np.array([[0.5, 0.3], [0.9, 0.0], [0.1, 1.0]])
    assert_allclose(*(jax.jit(jax.vmap(derivative(it)))(points) for it in (mean, exact)), rtol=1e-11, atol=1e-12)


def switching(x):
    """M/M/1 with a speed of 1 or 2, which changes at the rate `x[1]`."""
    up, down = x[0] * np.eye(2), np.diag([1.0, 2.0])
    local = x[1] * np.array([[-1.0, 1.0], [1.0, -1.0]]) - up
    levels = [qjax.Level(local=local, up=up), qjax.Level(down=down, local=local - down, up=up)]
    return qjax.solve_qbd(levels, "mean_level").measures["mean_level"]


def test_a_derivative_that_rounding_would_spoil_is_nan():
    slopes = jax.jit(jax.vmap(jax.grad(switching)))(np.array([[0.5, 1e-9], [0.5, 1e-20], [0.5, 0.0]]))[:, 0]
    assert_allclose(slopes, [(4 + 2 / 1.5**2) / 2, np.nan, 4], rtol=1e-5)


@pytest.mark.parametrize(("last_rate", "status"), [(0.5, "unstable"), (2.0, "ok")])
def test_a_tail_beyond_a_barrier(last_rate, status):
    def level(down):
        return qjax.Level(down=down, local=-1 - down, up=1.0)

    rates = np.r_[np.full(250, 10.0), np.full(350, 0.1), last_rate]
    solution = qjax.solve_qbd([qjax.Level(local=-1.0, up=1.0), *map(level, rates)], "mean_level")
    assert solution.status == status
    weights = np.cumprod(np.r_[1, 1 / rates, np.full(100, 0.5)])
    expected = np.arange(len(weights)) @ weights / weights.sum() if status == "ok" else np.nan
    assert_allclose(solution.measures["mean_level"], expected, rtol=1e-12)
