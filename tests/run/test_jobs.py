"""A solve on a CPU is a program: it waits for no compiler, composes with JAX, and can be stopped."""

import signal
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import qjax
from qjax.analysis.steady.plan import plan_requests
from qjax.analysis.steady.repeated_calls import CALLS_OF_A_LOOP
from qjax.calls.binding import bind
from qjax.kernels import native, selected_kernel
from qjax.plan.formulas import Request
from qjax.plan.system import system_for
from qjax.run import jobs

pytestmark = pytest.mark.skipif(selected_kernel() == "portable", reason="programs need the native kernel")


def single_server(**measures):
    def transitions(s, p):
        yield qjax.Transition("arrival", p.lam, n=s.n + 1)
        if s.n > 0:
            yield qjax.Transition("departure", p.mu, n=s.n - 1)

    return qjax.Model(
        "single",
        parameters={"lam": qjax.Real(), "mu": qjax.Real()},
        start={"n": 0},
        transitions=transitions,
        queue=qjax.Queue("arrival", lambda s, p: {"departure": s.n > 0}),
        measures=measures,
    )


MODEL = single_server()


def sojourn(lam, mu, model=MODEL, measure="mean_sojourn"):
    return qjax.solve(model, measure, lam=lam, mu=mu).measures[measure]


def test_no_model_shape_or_argument_is_compiled(compilations):
    model = single_server()
    for shape in [(1,), (7,), (3, 400), (0,)]:
        lam = np.linspace(0.1, 0.9, np.prod(shape)).reshape(shape)
        found = sojourn(lam, 1.0, model)
        assert isinstance(found, jax.Array)
        assert_allclose(found, 1 / (1 - lam))
    for t in (0.5, 1, 2):
        assert_allclose(sojourn([0.5], 1.0, model, f"wait_tail({t})"), np.exp(-t / 2) / 2, atol=1e-8)
    solution = qjax.solve(model, "mean_sojourn", lam=[0.5], mu=1.0)
    for times in (np.array([1.0, 2]), np.linspace(0, 9, 30)):
        assert_allclose(solution.wait_tail(times), np.exp(-times[None] / 2) / 2, atol=1e-8)
    assert [it["fun_name"] for it in compilations] == ["program"] * 3


def test_under_jit_a_solve_and_its_gradient_are_one_call_each():
    text = jax.jit(jax.value_and_grad(lambda lam: sojourn(lam, 2.0).sum())).lower(np.ones(3)).as_text()
    assert text.count("custom_call") == text.count('operation = "program"') == 2


def test_transformations_compose():
    lam, mu = np.array([0.2, 0.5, 0.7]), np.array([[1.0], [2.0]])
    gap = mu - lam
    assert_allclose(jax.vmap(sojourn, (None, 0))(lam, mu[:, 0]), 1 / gap)
    assert_allclose(jax.jit(jax.vmap(jax.vmap(jax.grad(sojourn), (0, None)), (None, 0)))(lam, mu[:, 0]), gap**-2)
    slopes = jax.grad(lambda *rates: sojourn(*rates).sum(), (0, 1))(lam, mu)
    assert_allclose(slopes[0], (gap**-2).sum(0))
    assert_allclose(slopes[1], -(gap**-2).sum(1, keepdims=True))
    assert_allclose(jax.jacfwd(sojourn)(lam, 1.0), np.diag(gap[0] ** -2))
    assert_allclose(jax.hessian(lambda rates: sojourn(*rates))(np.array([0.5, 1.0])), [[16, -16], [-16, 16]])
    pull = jax.vjp(sojourn, 0.5, 1.0)[1]
    assert_allclose(jax.linear_transpose(lambda weight: pull(weight)[1], 1.0)(1.0), [-4])
    assert_allclose(jax.grad(jax.grad(jax.grad(sojourn)))(0.5, 1.0), 96)


@jax.custom_jvp
def with_an_unknown_slope(x):
    return x


with_an_unknown_slope.defjvp(lambda x, dx: (x[0], jax.scipy.special.erf(x[0]) * dx[0]))


def test_what_cannot_be_lowered_is_run_by_xla():
    model = single_server(
        unknown=qjax.Formula(lambda m, p: jax.scipy.special.gammaln(m.mean_sojourn)),
        unknown_slope=qjax.Formula(lambda m, p: with_an_unknown_slope(m.mean_sojourn)),
    )
    assert_allclose(sojourn([0.5, 0.75], 1.0, model, "unknown"), np.log([1, 6]), atol=1e-12)
    slope = jax.grad(lambda lam, mu: sojourn(lam, mu, model, "unknown_slope").sum(), (0, 1))
    right = np.array([4 * 0.9953222650189527, 16 * 0.9999999845827421])
    for found in (slope(np.array([0.5, 0.75]), 1.0), jax.jit(slope)(np.array([0.5, 0.75]), 1.0)):
        assert_allclose([*found[0], found[1]], [*right, -right.sum()])


def test_a_formula_may_need_its_argument_as_a_plain_number():
    model = single_server(
        discounted=qjax.Formula(lambda m, p, t: m.mean_sojourn * np.exp(-t), argument="t", whole=False)
    )
    assert_allclose(sojourn(0.5, 1.0, model, "discounted(1.5)"), 2 * np.exp(-1.5))


def test_a_batch_is_grouped_by_its_threshold(monkeypatch):
    sizes, run = [], native.run
    monkeypatch.setattr(native, "run", lambda *arguments: sizes.append(len(arguments[-1])) or run(*arguments))
    c = np.r_[np.tile([1, 2], 1500), 3, np.nan, 1e-3]
    found = qjax.solve("mmc", "p_wait", lam=0.5, mu=1.0, c=c).measures["p_wait"]
    assert sizes == [1500, 1500, 3]
    assert_allclose(found, np.r_[np.tile([0.5, 0.1], 1500), 1 / 66, np.nan, np.nan])


def test_a_loop_of_scalar_calls_gives_each_its_own_answer_and_its_own_error(monkeypatch):
    for _ in range(CALLS_OF_A_LOOP):
        qjax.solve("mmc", "mean_sojourn", lam=0.1, mu=3.0, c=1)
    monkeypatch.setattr("qjax.analysis.steady.solving.bind", None)
    solutions = [qjax.solve("mmc", "mean_sojourn", lam=lam, mu=1, c=1) for lam in (0.5, 0.75, 2)]
    assert_allclose([it.measures["mean_sojourn"] for it in solutions], [2, 4, np.nan])
    assert [(str(it.status), type(it.status.code)) for it in solutions[1:]] == [
        ("ok", type(jnp.zeros(()))),
        ("unstable", type(jnp.zeros(()))),
    ]
    assert_allclose([it.level_pmf(0) for it in solutions[:2]], [0.5, 0.25])
    monkeypatch.undo()
    with pytest.raises(qjax.InputError, match="lam"):
        qjax.solve("mmc", "mean_sojourn", lam=-1.0, mu=1, c=1)
    assert_allclose(qjax.solve("mmc", "mean_sojourn", lam=1.0, mu=1, c=2).measures["mean_sojourn"], 4 / 3)


def test_a_loop_follows_a_change_of_the_model_and_raises_a_cut():
    price = [1.0]
    model = single_server(cost=qjax.Formula(lambda m, p: price[0] * m.wait_tail(1)))
    for price[0] in (1.0, 2.0):
        costs = [sojourn(0.5, 1.0, model, "cost") for _ in range(CALLS_OF_A_LOOP + 2)]
        assert_allclose(costs, price[0] * np.exp(-0.5) / 2, atol=1e-7)
    # With gamma = mu, the number present is Poisson.
    loads = [*np.linspace(1, 2, CALLS_OF_A_LOOP + 2), 900.0]
    found = [qjax.solve("erlang_a", ["mean_in_system", "wait_tail(2)"], lam=lam, mu=1, gamma=1, c=2) for lam in loads]
    assert_allclose([it.measures["mean_in_system"] for it in found], loads, rtol=1e-8)


def test_each_stage_prints():
    call = bind(MODEL, {"lam": 0.5, "mu": 1.0})
    system = system_for(MODEL, call.structure)
    plan = plan_requests(system, (Request("var_wait"),), jobs.widths_of(call.arrays))
    assert "departure" in str(system.generator)
    assert "a repeating tail of 1 phases" in str(plan)
    assert "var_wait: Wait, from a chain of its own" in str(plan)
    assert "reduce, geometric" in str(jobs.program_of(plan, call.arrays))


FORKED = """
import multiprocessing, qjax
def solve(lam): return float(qjax.solve("mmc", lam=lam, mu=1.0, c=1).measures["mean_sojourn"])
solve(0.5)
with multiprocessing.get_context("fork").Pool(1) as pool:
    pool.apply_async(solve, [0.25]).get(100)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_a_forked_worker_is_told_to_spawn():
    done = subprocess.run([sys.executable, "-c", FORKED], capture_output=True, text=True)
    assert "RuntimeError: This process was forked after a solve" in done.stderr
    assert 'get_context("spawn")' in done.stderr


INTERRUPTED = """
import signal, numpy as np, qjax
signal.signal(signal.SIGINT, signal.default_int_handler)
def solve(points):
    lam = np.linspace(1, 2, points)
    return qjax.solve("map_ph_c", "p_empty", arrivals="MNA", service="ERS", lam=lam, mu=1.0, c=10)
before = solve(2).measures["p_empty"]
try:
    print("ready", flush=True)
    solve(10**6)
except KeyboardInterrupt:
    print("stopped", (solve(2).measures["p_empty"] == before).all())
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs signals")
def test_ctrl_c_ends_a_call_that_would_take_an_hour():
    with subprocess.Popen([sys.executable, "-c", INTERRUPTED], stdout=subprocess.PIPE) as child:
        try:
            assert child.stdout.readline() == b"ready\n"
            time.sleep(1)
            child.send_signal(signal.SIGINT)
            assert child.communicate(timeout=100)[0] == b"stopped True\n"
        finally:
            child.kill()
