"""MAP/D/c, against closed forms, a cut-off chain and the other exact method."""

import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import qjax
from qjax import BMAP, MAP, PH, Fixed, Flow, Mean, Model, Queue, Real, Service, Transition


def mdc(measures, lam, time=1.0, c=1):
    return qjax.solve("map_ph_c", measures, arrivals="EXA", service=Fixed(time), lam=lam, c=c)


def assert_exact(solution, right):
    assert solution.ok.all() and (solution.error_bound <= 1e-9).all()
    for found, value in zip(solution.measures.values(), right, strict=True):
        assert_allclose(found, value, rtol=1e-10)


def erlangs_tail(lam, t):
    """P(W > t) in M/D/1."""
    terms = ((lam * (k - t)) ** k / math.factorial(k) * math.exp(lam * (t - k)) for k in range(int(t) + 1))
    return 1 - (1 - lam) * sum(terms)


def test_each_point_of_a_batch_has_its_own_status(kernel):
    lam = np.r_[np.linspace(0.05, 0.99, 68), 1.01, -1]
    solution = mdc("mean_wait", lam / 2, time=2.0)
    assert solution.status.name.tolist() == ["ok"] * 68 + ["unstable", "invalid"]
    assert_allclose(solution.measures["mean_wait"], np.r_[(lam / (1 - lam))[:68], np.nan, np.nan], rtol=1e-10)


def test_a_rare_level_and_a_quantile_of_the_level():
    solution = mdc(["mean_wait", "level_tail(50)", "level_quantile(0.99997)", "level_quantile(0.999971)"], 0.9)
    assert_exact(solution, [4.5, 2.96409992386318e-05, 50, 51])


def test_the_derivative_in_the_time_under_jit():
    def wait(time):
        return mdc("mean_wait", 0.4, time).measures["mean_wait"]

    right = jax.value_and_grad(lambda time: 0.4 * time**2 / (2 * (1 - 0.4 * time)))(2.0)
    assert_allclose(jax.jit(jax.value_and_grad(wait))(2.0), right, rtol=1e-8)


def test_what_needs_phases_is_refused():
    solution = mdc([], 0.8)
    for ask in (lambda: solution.R, lambda: solution.states(1), lambda: solution.state_probabilities(1)):
        with pytest.raises(qjax.InputError, match="Fixed time has no phases"):
            ask()
    with pytest.raises(qjax.InputError, match=r"give qjax.Fixed\(time\)"):
        qjax.solve("map_ph_c", arrivals="EXA", service=qjax.deterministic(1.0), lam=0.5, c=1)


def test_the_distribution_at_its_corners_and_jumps(kernel):
    times = np.array([0.0, 0.97, 1.0, 2.0, 5.5])
    solution = pickle.loads(pickle.dumps(mdc([], 0.8 / 49, time=49.0)))  # 49 * (1 / 49) is below 1
    right = np.array([erlangs_tail(0.8, t) for t in times])
    assert_allclose(solution.wait_tail(49 * times), right, rtol=1e-11)
    assert_allclose(solution.sojourn_cdf(49 * np.r_[times + 1, 0.5, -1, np.inf]), [*(1 - right), 0, 0, 1], rtol=1e-11)
    assert_allclose(solution.wait_quantile(np.r_[0.1, 1 - right[1:]]), 49 * times, rtol=1e-10)


def test_far_in_the_tail_of_a_long_queue():
    solution = mdc(["decay_rate", "wait_tail(3000)", "wait_tail(3001)"], 0.99)
    decay, first, second = solution.measures.values()
    # The tail of M/D/1 is (1 - load) / (load z - 1) z^-t, with z the inverse of the decay rate.
    assert_allclose([first, second], 0.01 / (0.99 / decay - 1) * decay ** np.array([3000, 3001]), rtol=1e-9)
    assert_allclose(np.exp(0.99 * (1 / decay - 1)), 1 / decay, rtol=1e-12)


def test_several_servers_wait_as_one_that_gets_every_third_customer():
    measures = ["mean_wait", "wait_moment(1)", "wait_moment(3)", "wait_cdf(0.4)", "sojourn_quantile(0.99)"]
    alone = qjax.solve("map_ph_c", measures, arrivals=PH.erlang(3), lam=0.9, service=Fixed(1), c=1)
    assert_exact(mdc(measures, 2.7, c=3), alone.measures.values())
    assert_allclose(alone.measures["mean_wait"], alone.measures["wait_moment(1)"], rtol=1e-11)


def test_two_servers_and_a_hundred():
    assert_exact(mdc("mean_wait", 1.4, c=2), [0.4936104625418])
    roots = np.exp(2j * np.pi * np.arange(1, 100) / 100)
    z = 0 * roots
    for _ in range(2000):
        z = roots * np.exp(0.95 * (z - 1))
    crommelin = ((1 / (1 - z)).sum().real + (95**2 - 100 * 99) / (2 * 5)) / 95
    assert_exact(mdc(["mean_wait", "wait_moment(1)"], 95.0, c=100), [crommelin] * 2)


def test_a_model_with_its_own_modulated_arrivals():
    def transitions(s, p):
        yield Transition("arrival", p.lam * (3 if s.rush else 1), n=s.n + 1)
        yield Transition("switch", 0.5 if s.rush else 0.2, rush=not s.rush)
        if s.n:
            yield Transition("departure", p.service(servers=min(s.n, 2), speed=2), n=s.n - 1)

    model = Model(
        "m",
        parameters={"lam": Real(), "service": Service()},
        start={"n": 0, "rush": False},
        transitions=transitions,
        queue=Queue("arrival", lambda s, p: {"departure": min(s.n, 2)}),
        measures={"square": Mean(lambda s, p: s.rush * s.n**2), "throughput": Flow("departure")},
    )
    top, rates = 200, np.diag([1.0, 3.0])
    hidden = np.array([[-0.2, 0.2], [0.5, -0.5]]) - rates
    arrivals = linalg.expm(np.kron(np.eye(top), hidden) + np.kron(np.eye(top, k=1), rates))
    step = np.kron(np.eye(top)[np.maximum(np.arange(top) - 2, 0)], np.eye(2)) @ arrivals
    balance = (step - np.eye(2 * top)).T
    balance[-1] = 1
    levels = np.linalg.solve(balance, np.eye(2 * top)[-1]).reshape(top, 2)
    wait = levels.sum(1) @ np.maximum(np.arange(top) - 2, 0) / (11 / 7)
    same = qjax.solve("map_ph_c", "wait_cdf(1.5)", arrivals=MAP(hidden, rates), service=Fixed(1), c=2)
    solution = qjax.solve(model, ["square", "throughput", "wait_moment(1)", "wait_cdf(1.5)"], lam=1, service=Fixed(2))
    right = [levels[:, 1] @ np.arange(top) ** 2, 11 / 7, wait, *same.measures.values()]
    assert_allclose(list(solution.measures.values()), right, rtol=1e-8)


def test_batches_make_the_wait_jump():
    """Pairs at one server: the first waits as in M/D/1 with twice the service time, and the second one more."""
    pairs = BMAP([[[-0.3]], [[0.0]], [[0.3]]])
    solution = qjax.solve("map_ph_c", ["mean_wait", "wait_quantile(0.4)"], arrivals=pairs, service=Fixed(1), c=1)
    assert_exact(solution, [2, 1])
    times = np.array([0.5, 1.0, 3.3])
    right = [(erlangs_tail(0.6, t / 2) + (erlangs_tail(0.6, (t - 1) / 2) if t >= 1 else 1)) / 2 for t in times]
    assert_allclose(solution.wait_tail(times), right, rtol=1e-11)


def test_the_derivatives_of_the_law_under_jit_and_vmap():
    def found(x):
        solution = mdc(["wait_cdf(1.5)", "wait_quantile(0.6)"], x[0], x[1])
        return jnp.stack(list(solution.measures.values()))

    def right(x):
        lam, time = x
        cdf = (1 - lam * time) * (jnp.exp(1.5 * lam) - lam * (1.5 - time) * jnp.exp(lam * (1.5 - time)))
        return jnp.stack([cdf, jnp.log(0.6 / (1 - lam * time)) / lam])

    points = jnp.array([[0.5, 1.0], [0.45, 1.2]])
    assert_allclose(*(jax.jit(jax.vmap(jax.jacrev(f)))(points) for f in (found, right)), rtol=1e-9)


def test_a_sweep_of_the_law_with_several_servers(tmp_path):
    study = tmp_path / "study.toml"
    study.write_text(
        'model = "map_ph_c"\nmeasures = ["wait_cdf(0)", "p_wait"]\n'
        '[params]\narrivals = "EXA"\nservice = { kind = "fixed", mean = 1 }\nc = 4\n[sweep]\nlam = [1.4, 3.5, 4.1]\n'
    )
    qjax.sweep(study, out=tmp_path / "out")
    table = qjax.load(tmp_path / "out")
    assert list(table["status"]) == ["ok", "ok", "unstable"]
    assert_allclose((table["wait_cdf(0)"] + table["p_wait"])[:2], 1, rtol=1e-12)
