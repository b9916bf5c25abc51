"""How `qjax.solve` is called: batches, statuses, errors, transformations and compilations."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from examples import POINTS
from numpy.testing import assert_allclose

import qjax
from qjax.run import batching

MODEL = "n_policy_working_vacation"
POINT = POINTS[MODEL]


def test_the_example_of_the_interface():
    eta = np.linspace(0.1, 0.5, 1000)
    solution = qjax.solve(MODEL, arrivals="MNA", service="ERS", lam=1.0, mu=1.1, eta=eta, theta=0.6, N=5)
    assert solution.measures["mean_wait"].shape == solution.ok.shape == (1000,)
    assert solution.R.shape == solution.G.shape == (1000, 6, 6)
    assert_allclose(solution.G.sum(-1), 1, rtol=1e-13)
    assert_allclose(solution.level_probabilities(10)[:, 0], solution.measures["p_empty"], rtol=1e-13)


def test_parameters_broadcast_and_match_single_points():
    N, eta = np.array([[1], [3], [8]]), np.array([0.1, 2.0])
    batch = qjax.solve(MODEL, **POINT | {"N": N, "eta": eta}).measures
    for i, j in np.ndindex(3, 2):
        for name, value in qjax.solve(MODEL, **POINT | {"N": N[i, 0], "eta": eta[j]}).measures.items():
            assert batch[name][i, j] == pytest.approx(float(value), rel=1e-12)


def test_sizes_broadcast_too():
    solution = qjax.solve("mmc", lam=np.array([[0.5], [1.5]]), mu=1.0, c=[2, 1, 0, 2.5, 2])
    assert solution.status.name[1].tolist() == ["ok", "unstable", "invalid", "invalid", "ok"]
    assert_allclose(solution.measures["p_empty"][0], [0.6, 0.5, np.nan, np.nan, 0.6])
    assert_allclose(solution.level_probabilities(1)[0, :2], [[0.6, 0.3], [0.5, 0.25]])


def test_a_batch_of_processes():
    scv = np.array([1.5, 4.0])
    solution = qjax.solve("map_ph_c", arrivals="EXA", lam=0.5, service=qjax.PH.fit(1.0, scv), c=1)
    assert_allclose(solution.measures["mean_wait"], (1 + scv) / 2, rtol=1e-12)


def test_an_mmap_is_taken_as_it_is():
    point = POINTS["priority_retrial"]
    process = qjax.distributions.ARRIVALS["HEA"].rescaled(1.3)
    marked = qjax.MMAP(process.D0, process.D1 * 8 / 13, process.D1 * 5 / 13)
    without_rates = {name: value for name, value in point.items() if not name.startswith("lam")}
    split, whole = (qjax.solve("priority_retrial", **it) for it in (point, without_rates | {"arrivals": marked}))
    assert_allclose(list(whole.measures.values()), list(split.measures.values()), rtol=1e-11)
    with pytest.raises(qjax.InputError, match="own shares"):
        qjax.solve("priority_retrial", **point | {"arrivals": marked, "lam1": 0.1})
    with pytest.raises(qjax.InputError, match="both lam1 and lam2"):
        qjax.solve("priority_retrial", **without_rates)


@pytest.mark.parametrize("points", [0, 1, 13])
def test_small_batches(points, kernel):
    lam = np.linspace(0.1, 0.9, points)
    assert_allclose(qjax.solve("mmc", lam=lam, mu=1.0, c=1).measures["mean_in_system"], lam / (1 - lam))


def test_a_batch_of_many_chunks(monkeypatch):
    monkeypatch.setattr(batching, "CPU_CHUNK_BYTES", 1)
    lam = np.linspace(0.1, 0.9, 1001)

    def total(lam):
        return qjax.solve("mmc", lam=lam, mu=1.0, c=1).measures["mean_in_system"].sum()

    assert_allclose(jax.grad(total)(lam), (1 - lam) ** -2)
    assert_allclose(jax.grad(lambda x: jax.grad(total)(x).sum())(lam), 2 * (1 - lam) ** -3)
    assert_allclose(jax.jit(lambda: total(lam))(), (lam / (1 - lam)).sum())
    grid = qjax.solve("mmc", lam=lam[:, None], mu=np.array([1.0, 2.0]), c=1)
    assert_allclose(grid.measures["p_empty"], 1 - lam[:, None] / [1, 2])
    assert_allclose(grid.wait_tail([0, 1])[:, 0], lam[:, None] * np.exp(np.outer(lam - 1, [0, 1])), atol=1e-8)


def test_bad_points_are_flagged_and_leave_the_rest_alone(kernel):
    lam = np.array([1.0, 2.0, 5.0, -1.0, np.nan, np.inf, 1e-60, 1.0, 1.0])
    N = np.array([5, 5, 5, 5, 5, 5, 5, np.nan, 0])
    solution = qjax.solve(MODEL, **POINT | {"lam": lam, "N": N})
    assert solution.status.name.tolist() == ["ok", "unstable", "unstable", *["invalid"] * 6]
    for name, value in qjax.solve(MODEL, **POINT).measures.items():
        assert_allclose(solution.measures[name], [value, *[np.nan] * 8], rtol=1e-13)
    assert np.isnan(solution.R[1:]).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"etta": 1}, "Did you mean 'eta'"),
        ({"n": 1}, "Did you mean 'N'"),
        ({"theta": None}, r"Missing parameter .*theta \(a number from 0 to 1\)"),
        ({"theta": 1.5}, "theta must be a number from 0 to 1; got 1.5"),
        ({"mu": 0}, "mu must be a number above 0"),
        ({"eta": np.nan}, "eta must be a number from 0 up; got nan"),
        ({"eta": "fast"}, "eta must hold real numbers"),
        ({"eta": [1, 2], "theta": [0.1, 0.2, 0.3]}, r"eta \(2,\), theta \(3,\)"),
        ({"N": 10**7}, "limit of 1,000,000"),
        ({"N": [3, 30], "bounds": {"N": 8}}, "above its bound"),
        ({"arrivals": "MMA"}, "Unknown arrival process"),
        ({"measures": ["mean_wiat"]}, "Did you mean 'mean_wait'"),
        ({"measures": ["wait_quantile"]}, "needs one number"),
        ({"eta": np.ones((10**5, 1)), "theta": np.ones(10**5)}, "Use qjax.sweep"),
    ],
)
def test_a_wrong_call_names_its_cause(changes, message):
    with pytest.raises(qjax.InputError, match=message):
        qjax.solve(MODEL, **POINT | changes)


@pytest.mark.parametrize(
    ("model", "changes", "message"),
    [
        ("reserve_channel", {"n": 6}, "n must be a number from 1 to N; got 6"),
        ("reserve_channel", {"variant": "symetric"}, "Did you mean 'symmetric'"),
        ("replacing_servers", {"first": [1, 0, 0]}, "m = 2 as in mu"),
        ("replacing_servers", {"handover": [[0.6, 0.1], [0.4, 0.9]]}, "row 1 is"),
        ("mmc", {"c": 1.5}, "c must be a whole number"),
        ("map_ph_c", {"c": 40, "service": qjax.PH.erlang(6)}, "too many states"),
    ],
)
def test_wrong_calls_of_other_models(model, changes, message):
    with pytest.raises(qjax.InputError, match=message):
        qjax.solve(model, **POINTS[model] | changes)


def test_a_solution_passes_through_jit_and_vmap():
    def solve(N, bounds):
        return qjax.solve(MODEL, ["mean_wait", "p_empty"], bounds, **POINT | {"N": N, "eta": np.array([0.1, 0.2])})

    N = np.array([2, 5, 9])
    solution = jax.jit(jax.vmap(lambda N: solve(N, {"N": 8})))(N)
    assert list(solution.measures) == ["mean_wait", "p_empty"]
    assert solution.status.name[:, 0].tolist() == ["ok", "ok", "invalid"]
    assert_allclose(solution.measures["mean_wait"][1], solve(5, None).measures["mean_wait"], rtol=1e-13)
    assert_allclose(solution.level_probabilities(0)[..., 0], solution.measures["p_empty"], rtol=1e-13)
    with pytest.raises(qjax.InputError, match="bounds="):
        jax.jit(lambda N: solve(N, None))(3)


def test_new_rates_and_thresholds_compile_little(compilations):
    point = POINTS["delayed_vacation"]
    for K in range(1, 101):
        assert qjax.solve("delayed_vacation", "mean_wait", **point | {"K": K}).status.name == "ok"
    assert 1 <= len(compilations) <= 5
    compilations.clear()
    qjax.solve("delayed_vacation", "mean_wait", **point | {"lam": 0.3, "mu": 7, "K": 50})
    assert not compilations


def test_calls_from_several_threads():
    def solve(seed):
        lam = np.random.default_rng(seed).uniform(0.1, 0.9, 20_000)
        assert_allclose(qjax.solve("mmc", lam=lam, mu=1.0, c=1).measures["p_empty"], 1 - lam)

    with ThreadPoolExecutor(6) as pool:
        list(pool.map(solve, range(30)))


def test_a_solution_can_be_pickled():
    copy = pickle.loads(pickle.dumps(qjax.solve("mmc", lam=0.5, mu=1.0, c=1)))
    assert_allclose([copy.measures["p_empty"], copy.R[0, 0]], 0.5)


def test_32_bit_mode_is_refused():
    with jax.enable_x64(False), pytest.raises(qjax.InputError, match="JAX_ENABLE_X64"):
        qjax.solve("mmc", lam=0.5, mu=1.0, c=1)
