"""Fixed times that no exact method takes. An answer is right, or there is none."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import qjax
from qjax import Fixed, Flow, Mean, Model, Ratio, Real, Service, Transition
from qjax.analysis.steady.fixed_times.erlang_limit import erlang_orders
from qjax.analysis.steady.fixed_times.extrapolation import limit_of


@pytest.fixture
def no_exact_method(monkeypatch):
    """The models of the exact methods have known answers, and are cheap at each order."""
    monkeypatch.setattr("qjax.analysis.steady.fixed_times.solving.exact_methods", lambda system: [])


def test_the_error_covers_a_corner_and_a_jump():
    """For an Erlang time X of mean 1, the limits of E[max(X - t, 0)] and P(X > t)."""
    orders, t = [4, 6, 8, 11, 16, 23, 32, 45, 64, 91, 128], np.linspace(0.01, 3, 3000)[None]
    tails = [stats.gamma.sf(k * t, k) for k in orders]
    excesses = [stats.gamma.sf(k * t, k + 1) - t * tail for k, tail in zip(orders, tails, strict=True)]
    for values, right in [(tails, t < 1), (excesses, np.maximum(1 - t, 0))]:
        for count in range(4, len(orders) + 1):
            value, error = limit_of(orders[:count], values[:count])
            assert (abs(value - right)[error <= 1e-4] <= 1e-4).all()
        assert (error <= 1e-4).mean() > 0.4


def repeated_service(s, p):
    yield Transition("arrival", p.lam, n=s.n + 1)
    if s.up and s.n:
        yield Transition("departure", p.service, n=s.n - 1)
        yield Transition("failure", p.xi, up=False)
    if not s.up:
        yield Transition("repair", 5.0, up=True)


REPEATED = Model(
    "m",
    parameters={"lam": Real(), "xi": Real(), "service": Service()},
    start={"n": 0, "up": True},
    transitions=repeated_service,
    measures={"p_busy": Mean(lambda s, p: s.n > 0)},
)


def test_a_point_that_is_stable_at_every_order_may_not_be_in_the_limit(no_exact_method):
    load = np.array([0.5, 1.005, 3, -1])
    solution = qjax.solve(REPEATED, "p_busy", lam=load / (np.expm1(2.0) * 0.7), xi=2.0, service=Fixed(1))
    assert solution.status.name.tolist() == ["ok", "not_converged", "unstable", "invalid"]
    assert_allclose(solution.measures["p_busy"], [0.5, np.nan, np.nan, np.nan], rtol=1e-6)


def test_a_point_past_the_longest_counter_is_extrapolated_even_under_jit():
    def transitions(s, p):
        yield Transition("flip", p.rate, side=not s.side)
        yield Transition("start" if s.n == 0 else "end", p.lam if s.n == 0 else p.time, n=1 - s.n)

    parameters = {"lam": Real(), "rate": Real(), "time": Service()}
    model = Model("m", parameters=parameters, start={"n": 0, "side": False}, transitions=transitions)
    solution = jax.jit(lambda lam: qjax.solve(model, "mean_level", lam=lam, rate=[1, 1e6], time=Fixed(2)))(0.5)
    assert solution.ok.all()
    assert_allclose(solution.measures["mean_level"], 0.5)


def test_a_derivative_must_settle_too(no_exact_method):
    def transitions(s, p):
        if s.n == 0:
            yield Transition("start", p.q, n=1)
        else:
            yield Transition("step", 1.0 * (s.n < 41), n=s.n + 1)
            yield Transition("end", p.time, n=0)

    parameters = {"q": Real(), "time": Service()}
    model = Model("m", parameters=parameters, start={"n": 0}, transitions=transitions, measures={"far": Flow("step")})

    def far(q, time):
        solution = qjax.solve(model, ["far", "level_tail(40)"], q=q, time=Fixed(time))
        return solution.measures["far"], solution.status

    assert far(0.0, 38.0)[1] == "ok"
    slope, status = jax.grad(far, has_aux=True)(0.0, 38.0)
    assert status == "not_converged" and np.isnan(slope)
    slopes, status = jax.grad(far, (0, 1), has_aux=True)(0.5, 2.0)
    assert status == "ok"
    assert_allclose(slopes, [0.5, 0.125], rtol=1e-6)  # of q time / (1 + q time)


def test_a_near_tie_of_times_that_run_on_has_no_answer(monkeypatch):
    def transitions(s, p):
        if s.n == 0:
            yield Transition("arrival", 1.0, n=1, late=False)
        else:
            yield Transition("late" if s.late else "done", p.service, n=0, late=False)
            if not s.late:
                yield Transition("alarm", p.limit, late=True)

    model = Model(
        "m",
        parameters={"service": Service(), "limit": Service()},
        start={"n": 0, "late": False},
        transitions=transitions,
        measures={"p_done": Ratio(Flow("done"), Flow("arrival")), "p_busy": Mean(lambda s, p: s.n)},
    )
    monkeypatch.setattr("qjax.analysis.steady.fixed_times.erlang_limit.HIGHEST_ORDER", 8)
    times = {"service": Fixed(1), "limit": Fixed(1 + 1e-9)}
    assert qjax.solve(model, "p_done", **times).status == "not_converged"
    assert_allclose(qjax.solve(model, "p_busy", **times).measures["p_busy"], 0.5)


def test_several_servers_get_the_orders_that_fit(monkeypatch):
    def solve(measures):
        return qjax.solve("map_ph_c", measures, arrivals=Fixed(1), service=Fixed(3.6), c=4)

    monkeypatch.setattr("qjax.analysis.steady.fixed_times.erlang_limit.MAX_BLOCK_ORDER", 60)
    solution = solve("mean_wait")
    assert erlang_orders(solution._problem.systems[0])[-1] == 3  # 45 phases, and 140 at order 4
    assert solution.status == "not_converged" and np.isnan(solution.measures["mean_wait"])


def test_a_traced_time_past_the_longest_counter_is_extrapolated():
    def vacations(s, p):
        yield qjax.Transition("arrival", 0.5, n=s.n + 1)
        if s.away:
            yield qjax.Transition("return", p.vacation, away=s.n == 0)
        else:
            yield qjax.Transition("departure", 1.0, n=s.n - 1, away=s.n == 1)

    model = qjax.Model(
        "m", parameters={"vacation": qjax.Service()}, start={"n": 0, "away": True}, transitions=vacations
    )

    def level(time):
        return qjax.solve(model, "mean_level", vacation=Fixed(time)).measures["mean_level"]

    times = np.array([3.0, 2000.0])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(level)))(times)
    assert_allclose(values, 1 + times / 4, rtol=1e-6)
    assert_allclose(slopes, 1 / 4, rtol=1e-6)
