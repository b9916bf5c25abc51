"""Constant times, against closed forms and the chains at departures."""

import math
import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, stats

import qjax
from qjax import Fixed, Mean, Model, Queue, Real, Service, Size, Transition
from qjax.analysis.steady.extrapolation import limit_of
from qjax.analysis.steady.fixed_times import erlang_orders


def md1(measures, lam, time=1.0, c=1):
    return qjax.solve("map_ph_c", measures, arrivals="EXA", service=Fixed(time), lam=lam, c=c)


def assert_within_bound(solution, right):
    assert solution.ok.all() and (solution.error_bound <= 1e-6).all()
    for found, value in zip(solution.measures.values(), right, strict=True):
        assert (abs(found / np.array(value) - 1) <= solution.error_bound).all()


def erlangs_tail(lam, t):
    """P(W > t) in M/D/1."""
    terms = ((lam * (k - t)) ** k / math.factorial(k) * math.exp(lam * (t - k)) for k in range(int(t) + 1))
    return 1 - (1 - lam) * sum(terms)


def test_each_point_of_a_batch_has_its_own_status(kernel):
    lam = np.r_[np.linspace(0.05, 0.99, 68), 1.01, -1]
    solution = md1("mean_wait", lam / 2, time=2.0)
    assert solution.status.name.tolist() == ["ok"] * 68 + ["unstable", "invalid"]
    assert_allclose(solution.measures["mean_wait"], np.r_[(lam / (1 - lam))[:68], np.nan, np.nan], rtol=1e-10)


def test_a_rare_level_and_a_quantile_of_the_level():
    solution = md1(["mean_wait", "level_tail(50)", "level_quantile(0.99997)", "level_quantile(0.999971)"], 0.9)
    assert_within_bound(solution, [4.5, 2.96409992386318e-05, 50, 51])


def test_a_distribution_function_is_right_or_has_a_status():
    times = np.array([0.0, 0.97, 1.0, 5.0])
    solution = pickle.loads(pickle.dumps(md1([], 0.8)))
    with pytest.warns(UserWarning, match="not_converged"):
        tails = np.asarray(solution.wait_tail(times))
    given = np.isfinite(tails)
    assert given[[0, -1]].all() and not given[2]
    assert_allclose(tails[given], [erlangs_tail(0.8, t) for t in times[given]], rtol=0, atol=1e-4)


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


def test_constant_times_between_arrivals():
    def in_system(lam):
        return lam / (1 - optimize.brentq(lambda x: math.exp((x - 1) / lam) - x, 0, 1 - 1e-6, xtol=1e-15))

    lam = np.array([0.3, 0.8, 0.97])
    solution = qjax.solve("map_ph_c", "mean_in_system", arrivals=Fixed(1 / lam), service="EXS", c=1)
    assert_within_bound(solution, [list(map(in_system, lam))])


def test_a_finite_room():
    def transitions(s, p):
        yield Transition("arrival", p.lam * (s.n < p.K), n=s.n + 1)
        yield Transition("departure", p.service * (s.n > 0), n=s.n - 1)

    model = Model(
        "m",
        parameters={"lam": Real(), "service": Service(), "K": Size()},
        start={"n": 0},
        transitions=transitions,
        queue=Queue("arrival", lambda s, p: {"departure": s.n > 0}),
        measures={"p_full": Mean(lambda s, p: s.n == p.K)},
    )
    solution = qjax.solve(model, ["p_full", "mean_wait"], lam=0.9, service={"kind": "fixed", "mean": 1}, K=10)
    assert_within_bound(solution, [0.0166317478289464, 2.92243586631532])


def test_a_timeout_beside_a_map():
    def transitions(s, p):
        yield Transition("send" if s.n == 4 else "join", p.arrivals, n=(s.n + 1) % 5)
        if s.n:
            yield Transition("send", p.timeout, n=0)

    sizes = {f"size{k}": qjax.Flow(lambda t, p, k=k: t.label == "send" and t.before.n == k) for k in (1, 2, 3)}
    model = Model(
        "buffer",
        parameters={"arrivals": qjax.Arrivals(), "timeout": Service()},
        start={"n": 0},
        transitions=transitions,
        measures={name: qjax.Ratio(flow, qjax.Flow("send")) for name, flow in sizes.items()},
    )
    arrivals = qjax.MAP(linalg.block_diag(-10.82085, -16.658594), [[0.626841, 10.194009], [0.677594, 15.981]])
    solution = qjax.solve(model, list(sizes), arrivals=arrivals, timeout=Fixed(0.25))
    assert_within_bound(solution, [0.017670683748146405, 0.0693582966782114, 0.14015254419183076])


def test_retrials_at_a_rate_that_grows_with_the_orbit():
    def transitions(s, p):
        yield Transition("arrival", p.lam, n=s.n + s.busy, busy=1)
        if s.busy:
            yield Transition("departure", p.service, busy=0)
        else:
            yield Transition("retrial", s.n * 0.5, n=s.n - 1, busy=1)

    parameters = {"lam": Real(), "service": Service()}
    model = Model("m", parameters=parameters, start={"n": 0, "busy": 0}, transitions=transitions)
    assert_within_bound(qjax.solve(model, "mean_level", lam=0.5, service=Fixed(1)), [0.5**2 / 0.5 * (1 / 2 + 1 / 0.5)])


def test_the_derivative_in_the_time_under_jit():
    def wait(time):
        return md1("mean_wait", 0.4, time).measures["mean_wait"]

    right = jax.value_and_grad(lambda time: 0.4 * time**2 / (2 * (1 - 0.4 * time)))(2.0)
    assert_allclose(jax.jit(jax.value_and_grad(wait))(2.0), right, rtol=1e-8)


def test_several_servers_get_the_orders_that_fit(monkeypatch):
    solution = md1([], 0.5, c=4)
    assert erlang_orders(solution._problem.systems[0])[-1] == 10  # 715 phases, and 1,001 at order 11
    monkeypatch.setattr("qjax.analysis.steady.fixed_times.MAX_BLOCK_ORDER", 60)
    solution = md1("mean_wait", 3.6, c=4)
    assert solution.status == "not_converged" and np.isnan(solution.measures["mean_wait"])


def test_what_needs_phases_is_refused():
    solution = md1([], 0.8)
    for ask in (lambda: solution.R, lambda: solution.states(1), lambda: solution.state_probabilities(1)):
        with pytest.raises(qjax.InputError, match="Fixed time has no phases"):
            ask()
    with pytest.raises(qjax.InputError, match=r"give qjax.Fixed\(time\)"):
        qjax.solve("map_ph_c", arrivals="EXA", service=qjax.deterministic(1.0), lam=0.5, c=1)
