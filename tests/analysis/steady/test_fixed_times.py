"""One fixed time at most, against closed forms and the chains at its starts."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, stats

import qjax
from qjax import BMAP, Arrivals, Count, Fixed, Flow, Mean, Model, Period, Queue, Ratio, Real, Service, Size, Transition

ONE_SERVER = Queue("arrival", lambda s, p: {"departure": s.n > 0})


@pytest.fixture(autouse=True)
def nothing_is_extrapolated(monkeypatch):
    monkeypatch.setattr(
        "qjax.analysis.steady.fixed_times.solving.erlang_limit", lambda *_, **__: pytest.fail("inexact")
    )
    monkeypatch.setattr("qjax.analysis.steady.fixed_times.solving._extrapolated_where_lost", lambda task, exact: exact)


def assert_exact(solution, right):
    assert solution.ok.all() and (solution.error_bound <= 1e-9).all()
    for found, value in zip(solution.measures.values(), right, strict=True):
        assert_allclose(found, value, rtol=1e-10)


def model(transitions, rates, start=None, services="service", **more):
    parameters = {name: Real() for name in rates.split()} | {name: Service() for name in services.split()}
    parameters |= more.pop("parameters", {})
    return Model("m", parameters=parameters, start=start or {"n": 0}, transitions=transitions, **more)


def breakdowns(resumes):
    def transitions(s, p):
        yield Transition("arrival", p.arrivals, n=s.n + 1)
        if s.n and (s.up or resumes):
            yield Transition("departure", p.service(speed=1 * s.up), n=s.n - 1)
        if s.n and s.up:
            yield Transition("failure", p.xi, up=False)
        if not s.up:
            yield Transition("repair", p.r, up=True)

    measures = {"p_busy": Mean(lambda s, p: s.n > 0), "throughput": Flow("departure")}
    arrivals = {"arrivals": Arrivals(rate="lam")}
    return model(transitions, "xi r", {"n": 0, "up": True}, measures=measures, queue=ONE_SERVER, parameters=arrivals)


def test_stability_is_exact_where_a_service_is_repeated(kernel):
    load = np.array([0.5, 1 - 1e-4, 1 + 1e-9, 1.02, -1])
    lam = load / (np.expm1(2.0) * (1 / 2 + 1 / 5))
    solution = qjax.solve(
        breakdowns(False), ["p_busy", "throughput"], arrivals="EXA", lam=lam, xi=2, r=5, service=Fixed(1)
    )
    assert solution.status.name.tolist() == ["ok", "ok", "unstable", "unstable", "invalid"]
    assert_allclose([it[:2] for it in solution.measures.values()], [load[:2], lam[:2]], rtol=1e-10)


def test_a_service_that_resumes_has_the_moments_of_takacs():
    lam, xi, r = 0.4, 0.7, 2.0
    down = [xi * math.factorial(k) / r**k for k in (1, 2, 3)]  # the cumulants of the repairs in one service
    first = 1 + down[0]
    second, third = down[1] + first**2, down[2] + 3 * down[1] * first + first**3
    wait = lam * second / (2 * (1 - lam * first))
    variance = wait**2 + lam * third / (3 * (1 - lam * first))
    measures = ["mean_wait", "var_wait", "var_sojourn"]
    solution = qjax.solve(breakdowns(True), measures, arrivals="EXA", lam=lam, xi=xi, r=r, service=Fixed(1))
    assert_exact(solution, [wait, variance, variance + down[1]])


def test_batches_beside_breakdowns():
    arrivals = BMAP([[[-0.2]], [[0.1]], [[0.0]], [[0.1]]])
    first = 1.25
    second = 0.25 + first**2
    wait = (0.4 * second / 2 + first * 0.6 / (2 * 0.4)) / (1 - 0.4 * first)
    assert_exact(qjax.solve(breakdowns(True), "mean_wait", arrivals=arrivals, xi=0.5, r=2, service=Fixed(1)), [wait])


def vacations(s, p):
    yield Transition("arrival", p.lam, n=s.n + 1)
    if s.away:
        yield Transition("return", p.vacation, away=s.n == 0)
    else:
        yield Transition("departure", p.service, n=s.n - 1, away=s.n == 1)


def test_two_fixed_times_in_turn_under_jit_vmap_and_grad():
    queue = model(vacations, "lam", {"n": 0, "away": True}, "service vacation")

    def level(x):
        return qjax.solve(queue, "mean_level", lam=x[0], service=Fixed(x[1]), vacation=Fixed(x[2])).measures[
            "mean_level"
        ]

    def right(x):
        return x[0] * (x[1] + x[0] * x[1] ** 2 / (2 * (1 - x[0] * x[1])) + x[2] / 2)

    points = jnp.array([[0.4, 2.0, 3.0], [0.9, 1.0, 40.0]])
    for found, value in zip(*(jax.jit(jax.vmap(jax.value_and_grad(f)))(points) for f in (level, right)), strict=True):
        assert_allclose(found, value, rtol=1e-10)


def test_the_derivative_at_a_rate_of_0():
    def transitions(s, p):
        yield Transition("arrival", 0.5, n=s.n + 1)
        if s.away:
            yield Transition("repair", p.repair, away=False)
        elif s.n:
            yield Transition("departure", 1.0, n=s.n - 1)
            yield Transition("failure", p.q, away=True)

    queue = model(transitions, "q", {"n": 0, "away": False}, "repair", measures={"long": Mean(lambda s, p: s.n >= 40)})

    def right(q):
        """From the transform of Pollaczek and Khinchine."""
        z = 0.95 * np.exp(2j * np.pi * np.arange(4096) / 4096)
        arrivals = 1 / (1 + 0.5 * (1 - z) + q * (1 - np.exp(-20 * (1 - z))))
        levels = jnp.fft.fft((0.5 - 20 * q) * (1 - z) * arrivals / (arrivals - z)).real[:40] / 4096
        return 1 - levels @ 0.95 ** -np.arange(40)

    slope = jax.grad(lambda q: qjax.solve(queue, "long", q=q, repair=Fixed(40)).measures["long"])(0.0)
    assert_allclose(slope, jax.grad(right)(0.0), rtol=1e-9)


def test_the_shorter_of_two_times_that_begin_together_wins():
    def transitions(s, p):
        if s.n == 0:
            yield Transition("arrival", 1.0, n=1)
        else:
            yield Transition("done", p.service, n=0)
            yield Transition("timeout", p.limit, n=0)

    measures = {"p_done": Ratio(Flow("done"), Flow("arrival")), "p_busy": Mean(lambda s, p: s.n)}
    race = model(transitions, "", services="service limit", measures=measures)
    limit = np.array([1 + 1e-7, 1 - 1e-7, 1, 0.5])
    shorter = np.minimum(limit, 1)
    solution = qjax.solve(race, list(measures), service=Fixed(1), limit=Fixed(limit))
    assert_exact(solution, [[1, 0, 0.5, 0], shorter / (1 + shorter)])


def test_constant_times_between_arrivals():
    lam = np.array([0.3, 0.8, 0.97])
    busy = np.array([optimize.brentq(lambda x, it=it: math.exp((x - 1) / it) - x, 0, 0.99, xtol=1e-15) for it in lam])
    measures = ["mean_in_system", "decay_rate", "wait_tail(2)", "sojourn_quantile(0.9)"]
    solution = qjax.solve("map_ph_c", measures, arrivals=Fixed(1 / lam), service="EXS", c=1)
    right = [lam / (1 - busy), busy, busy * np.exp(2 * (busy - 1)), np.log(10) / (1 - busy)]
    assert_allclose(list(solution.measures.values()), right, rtol=1e-8)


def test_rates_that_grow_with_the_level_while_the_time_runs():
    """D/M/infinity. The second point is far above the levels at which its rates are first read."""

    def transitions(s, p):
        yield Transition("arrival", p.arrivals, n=s.n + 1)
        yield Transition("departure", p.mu * s.n, n=s.n - 1)

    queue = model(transitions, "mu", services="", parameters={"arrivals": Arrivals()})
    assert_exact(qjax.solve(queue, "mean_level", arrivals=Fixed(1), mu=[0.5, 0.02]), [[2, 50]])


def test_the_moments_of_a_period_and_the_law_of_a_count():
    def transitions(s, p):
        yield Transition("arrival" if s.n else "start", p.lam, n=s.n + 1)
        if s.n:
            yield Transition("departure" if s.n > 1 else "end", p.service, n=s.n - 1)

    measures = {
        "busy": Period("start", "end"),
        "served": Count(("departure", "end"), "start", "end"),
        "left": qjax.Share(lambda s, p: s.n == 0, after=("departure", "end")),
    }
    wanted = ["mean_busy", "var_busy", "served_pmf(3)", "left(1)"]
    solution = qjax.solve(model(transitions, "lam", measures=measures), wanted, lam=0.3, service=Fixed(2))
    assert_exact(solution, [2 / 0.4, 0.3 * 8 / 0.4**3, stats.poisson.pmf(2, 1.8) / 3, 0.4])


def test_a_very_rare_event_gets_a_longer_counter():
    def transitions(s, p):
        yield Transition("full" if s.n == 44 else "arrival", 1.0, n=(s.n + 1) % 45)
        yield Transition("timeout", p.service, n=0)

    batches = model(transitions, "", measures={"full": Ratio(Flow("full"), Flow("timeout"))})
    assert_exact(qjax.solve(batches, "full", service=Fixed(1)), [stats.poisson.sf(44, 1)])


def test_a_point_beyond_the_counter_of_a_traced_call_has_no_exact_answer():
    queue = model(vacations, "lam", {"n": 0, "away": True}, "service vacation")
    solve = jax.jit(lambda time: qjax.solve(queue, "mean_level", lam=0.5, service="EXS", vacation=Fixed(time)))
    solution = solve(jnp.array([2.0, 1e4]))
    assert solution.status.name.tolist() == ["ok", "not_converged"]
    assert_allclose(solution.measures["mean_level"], [1.5, np.nan])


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
    assert_exact(solution, [0.0166317478289464, 2.92243586631532])


def test_the_wait_in_a_finite_room(kernel):
    def transitions(s, p):
        yield Transition("arrival", p.arrivals * (s.n < p.K), n=s.n + 1)
        yield Transition("departure", p.service * (s.n > 0), n=s.n - 1)

    room = model(transitions, "", queue=ONE_SERVER, parameters={"arrivals": Arrivals(), "K": Size()})
    # With one place to wait, the first to come during a service waits for the rest of it.
    measures = ["wait_tail(0.5)", "sojourn_cdf(3.5)", "wait_moment(1)", "mean_wait"]
    solution = qjax.solve(room, measures, arrivals=qjax.PH.exponential(0.5), service=Fixed(2), K=2)
    assert_exact(solution, [-np.expm1(-0.75), np.exp(-0.25), 2 / np.e, 2 / np.e])
    if kernel == "native":
        measures = ["wait_tail(1)", "wait_tail(2.3)", "sojourn_quantile(0.9)", "var_sojourn"]
        times = {"arrivals": BMAP([[[-0.2]], [[0.1]], [[0.1]]]), "service": Fixed(1)}
        assert_exact(
            qjax.solve(room, measures, K=50, **times), qjax.solve("map_ph_c", measures, c=1, **times).measures.values()
        )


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
    assert_exact(solution, [0.017670683748146405, 0.0693582966782114, 0.14015254419183076])


def test_retrials_at_a_rate_that_grows_with_the_orbit():
    def transitions(s, p):
        yield Transition("arrival", p.lam, n=s.n + s.busy, busy=1)
        if s.busy:
            yield Transition("departure", p.service, busy=0)
        else:
            yield Transition("retrial", s.n * 0.5, n=s.n - 1, busy=1)

    parameters = {"lam": Real(), "service": Service()}
    model = Model("m", parameters=parameters, start={"n": 0, "busy": 0}, transitions=transitions)
    assert_exact(qjax.solve(model, "mean_level", lam=0.5, service=Fixed(1)), [0.5**2 / 0.5 * (1 / 2 + 1 / 0.5)])
