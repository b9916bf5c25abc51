"""A cut covers what lies above it: a reward that starts there, a phase that climbs, and a derivative's reach."""

import math

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import qjax
from qjax import Flow, Mean, Model, Real, Transition


def model(transitions, parameters, start=None, **measures):
    reals = {name: Real() for name in parameters.split()}
    return Model("m", parameters=reals, start=start or {"n": 0}, transitions=transitions, measures=measures)


def mm1(s, p):
    yield Transition("arrival", p.lam, n=s.n + 1)
    if s.n > 0:
        yield Transition("departure", p.mu, n=s.n - 1)


def infinite_servers(s, p):
    yield Transition("arrival", p.lam, n=s.n + 1)
    yield Transition("departure", p.mu * s.n, n=s.n - 1)


def with_outages(s, p):
    yield Transition("arrival", p.lam, n=s.n + 1)
    if s.up:
        yield Transition("departure", p.mu * s.n, n=s.n - 1)
        yield Transition("failure", p.xi, up=False)
    else:
        yield Transition("repair", p.r, up=True)


OUTAGES = model(with_outages, "lam mu xi r", {"n": 0, "up": True})


def mean_with_outages(lam, xi, r):
    """From the moment equations, with mu = 1."""
    return lam * (1 + xi / r) + lam * xi / (xi + r) / r


@pytest.mark.parametrize(
    ("measure", "reward"),
    [
        (Mean(lambda s, p: s.n > p.x), lambda n: n > 700),
        (Mean(lambda s, p: s.n == p.x), lambda n: n == 700),
        (
            Mean(lambda s, p: (s.n == 0) + 1e30 * np.maximum(s.n - p.x, 0)),
            lambda n: (n == 0) + 1e30 * (n - 700).clip(0),
        ),
        (Mean(lambda s, p: math.sqrt(max(float(s.n) - 700, 0))), lambda n: np.sqrt((n - 700).clip(0))),
        (Flow(lambda t, p: (t.label == "arrival") * (t.before.n > p.x)), lambda n: 0.9 * (n > 700)),
    ],
)
def test_a_reward_that_starts_above_the_first_cut(measure, reward):
    levels = np.arange(5000)
    found = qjax.solve(model(mm1, "lam mu x", it=measure), "it", lam=0.9, mu=1.0, x=700.0)
    assert_allclose(found.measures["it"], 0.1 * 0.9**levels @ reward(levels), rtol=1e-9)


def test_a_late_reward_in_a_chain_that_is_cut(kernel):
    queue = model(infinite_servers, "lam mu x", over=Mean(lambda s, p: s.n > p.x))
    x = np.array([3.0, 140.0, 300.0, 1e9])
    found = qjax.solve(queue, "over", lam=60.0, mu=1.0, x=x)
    assert_allclose(found.measures["over"], stats.poisson.sf(x, 60), rtol=1e-9)
    assert qjax.solve(queue, "over", {"level": 200}, lam=60.0, mu=1.0, x=300.0).status == "not_converged"


def test_a_reward_that_grows_geometrically_still_has_its_mean():
    queue = model(mm1, "lam mu z", generating=Mean(lambda s, p: p.z**s.n))
    found = qjax.solve(queue, "generating", lam=0.5, mu=1.0, z=[0.5, 1.5, 2.5])
    assert_allclose(found.measures["generating"], [2 / 3, 2, np.nan], rtol=1e-9)


def test_a_phase_that_is_entered_only_above_the_first_cut():
    def transitions(s, p):
        yield from infinite_servers(s, p)
        yield Transition("switch", p.r if s.alarm else p.r * (s.n > p.x), alarm=not s.alarm)

    queue = model(transitions, "lam mu r x", {"n": 0, "alarm": False}, on=Mean(lambda s, p: s.alarm))
    point = {"lam": 50.0, "mu": 1.0, "r": 1.0, "x": 140.0}
    right = qjax.solve(queue, "on", {"level": 512}, **point).measures["on"]
    assert right > 0
    assert_allclose(qjax.solve(queue, "on", **point).measures["on"], right, rtol=1e-9)


def test_a_rare_long_outage_counts_for_as_far_as_it_climbs():
    point = {"lam": 20.0, "xi": 1e-14, "r": 1e-2}
    found = qjax.solve(OUTAGES, "mean_level", mu=1.0, **point | {"xi": 1e-16, "r": 1e-5})
    assert found.status == "not_converged" and found.error_bound > 1e-6
    found = qjax.solve(OUTAGES, ["mean_level", "level_moment(2)"], mu=1.0, **point)
    assert_allclose(found.measures["mean_level"], mean_with_outages(**point), rtol=1e-9)
    assert_allclose(found.measures["level_moment(2)"], 420 + 1e-12 * 2 * 2000**2, rtol=1e-9)


def test_phases_that_climb_only_together():
    def transitions(s, p):
        if s.mode == "up":
            yield from infinite_servers(s, p)
            yield Transition("failure", p.xi, mode="filling")
            return
        is_filling = s.mode == "filling"
        yield Transition("switch", 50.0, mode="draining" if is_filling else "filling")
        yield Transition("repair", p.r, mode="up")
        if is_filling or s.n > 0:
            yield Transition("move", p.lam if is_filling else p.lam / 2, n=s.n + (1 if is_filling else -1))

    queue = model(transitions, "lam mu xi r", {"n": 0, "mode": "up"})
    found = qjax.solve(queue, "mean_level", {"level": 128}, lam=20.0, mu=1.0, xi=1e-16, r=1e-5)
    assert found.status == "not_converged"


def level_by_failure_rate(xi, bounds=None):
    return qjax.solve(OUTAGES, "mean_level", bounds, lam=5.0, mu=1.0, xi=xi, r=0.1).measures["mean_level"]


@pytest.mark.parametrize("xi", [0.0, 1e-14])
def test_a_derivative_raises_the_cut_as_far_as_it_needs(xi, kernel):
    right = jax.grad(lambda xi: mean_with_outages(5.0, xi, 0.1))(xi)
    assert_allclose(jax.grad(level_by_failure_rate)(xi), right, rtol=1e-8)


def test_a_derivative_that_a_fixed_cut_does_not_cover_is_nan():
    compiled = jax.jit(lambda xi: level_by_failure_rate(xi, {"level": 128}))
    assert_allclose(compiled(0.0), 5)
    assert np.isnan(jax.grad(compiled)(0.0)) and np.isnan(jax.jacfwd(compiled)(0.0))


def test_a_derivative_by_the_price_of_a_late_reward():
    queue = model(mm1, "lam mu x price", cost=Mean(lambda s, p: p.price * (s.n > p.x)))

    def cost(price):
        return qjax.solve(queue, "cost", lam=0.9, mu=1.0, x=200.0, price=price).measures["cost"]

    assert_allclose(jax.grad(cost)(0.0), 0.9**201, rtol=1e-8)


@pytest.mark.parametrize(
    ("survivors", "xi", "expected"),
    [
        (lambda n: 0, [0.0, 1e-3, 0.5, 20.0], ["unstable", "not_converged", "not_converged", "ok"]),
        # Halving at the rate xi outweighs births at the rate 1 where xi log 2 > 1.
        (lambda n: n // 2, [1.3, 1.7], ["unstable", "not_converged"]),
    ],
)
def test_catastrophes_against_linear_births(survivors, xi, expected):
    def transitions(s, p):
        yield Transition("birth", 1 + p.lam * s.n, n=s.n + 1)
        if s.n > 0:
            yield Transition("catastrophe", p.xi, n=survivors(s.n))

    found = qjax.solve(model(transitions, "lam xi"), "mean_level", lam=1.0, xi=xi)
    assert found.status.name.tolist() == expected
    assert_allclose(found.measures["mean_level"][found.ok], 1 / (np.array(xi)[found.ok] - 1), rtol=1e-9)
