"""Waiting times, periods, counts and queue lengths."""

import jax
import numpy as np
import pytest
from examples import POINTS
from numpy.testing import assert_allclose
from scipy import integrate, linalg, special, stats
from scipy.sparse import coo_array
from scipy.sparse.linalg import expm_multiply

import qjax

QUEUES = [name for name in qjax.list_models() if qjax.get_model(name).queue]
LAM, MU = 0.7, 1.0
RHO = LAM / MU
# With no slow service and no orbit, these are M/M/1.
PLAIN = {"arrivals": "EXA", "service": "EXS", "mu": MU, "eta": 1.0}
ONE_PLACE = qjax.Model(
    "one_place",
    parameters={"service": qjax.Service()},
    start={"n": 0},
    transitions=lambda s, p: [qjax.Transition("out", p.service, n=0) if s.n else qjax.Transition("in", 1.0, n=1)],
    queue=qjax.Queue("in", lambda s, p: {"out": s.n}),
)


@pytest.mark.parametrize(
    ("model", "changes"),
    [(name, {}) for name in QUEUES] + [("two_server_vacation", {"last_customer": "stays"}), ("mmc", {"capacity": 6})],
)
def test_each_law_has_the_mean_that_flows_and_littles_law_give(model, changes):
    declared = qjax.get_model(model).measures
    laws = [name for name in declared if f"mean_{name}" in declared]
    assert {"wait", "sojourn", "level"} <= set(laws)
    names = [f"mean_{name}" for name in laws] + [f"{name}_moment(1)" for name in laws]
    m = qjax.solve(model, names, **POINTS[model] | changes).measures
    for name in laws:
        assert m[f"{name}_moment(1)"] == pytest.approx(float(m[f"mean_{name}"]), rel=1e-10), name


@pytest.mark.parametrize("model", ["retrial_working_vacation", "retrial_buffer"])
def test_orbit_models_say_that_they_have_no_waiting_law(model):
    with pytest.raises(qjax.InputError, match=r"not offered.*mean_wait"):
        qjax.solve(model, **POINTS[model]).wait_cdf(1.0)
    with pytest.raises(qjax.InputError, match="not offered"):
        qjax.solve(model, "wait_quantile(0.9)", **POINTS[model])


def test_busy_period_of_mm1(kernel):
    names = ["var_busy_period", "var_busy_cycle", "var_served_in_busy_period"]
    solution = qjax.solve("priority_retrial", names, lam1=LAM, lam2=0.0, gamma=1.0, L=0, **PLAIN)
    variance = (1 + RHO) / (MU**2 * (1 - RHO) ** 3)
    served = RHO * (1 + RHO) / (1 - RHO) ** 3
    assert_allclose(list(solution.measures.values()), [variance, variance + LAM**-2, served], rtol=1e-10)

    def density(t):
        return np.exp(-((MU**0.5 - LAM**0.5) ** 2) * t) * special.i1e(2 * t * (LAM * MU) ** 0.5) / (t * RHO**0.5)

    times = [0.1, 2, 50]
    assert_allclose(solution.busy_period_cdf(times), [integrate.quad(density, 0, t)[0] for t in times], atol=1e-8)
    k = np.arange(1, 30)
    catalan = special.comb(2 * k - 2, k - 1) / k
    expected = catalan * RHO ** (k - 1) / (1 + RHO) ** (2 * k - 1)
    assert_allclose(solution.served_in_busy_period_pmf(np.arange(30)), np.r_[0, expected], atol=1e-11)


def test_queue_length_of_mm1(kernel):
    load = np.array([1e-6, 0.7, 0.999])[:, None]
    solution = qjax.solve("mmc", ["var_level", "decay_rate", "level_tail(40)"], lam=load[:, 0], mu=1.0, c=1)
    assert_allclose(solution.level_probabilities(20), (1 - load) * load ** np.arange(21), rtol=1e-10)
    expected = np.c_[load / (1 - load) ** 2, load, load**41]
    assert_allclose(np.transpose(list(solution.measures.values())), expected, rtol=1e-10)
    chances = np.array([0.0001, 0.5, 0.99, 0.99999])
    assert_allclose(solution.level_quantile(chances), stats.geom.ppf(chances, 1 - load) - 1)


def test_decay_rate_of_a_tail_too_rare_for_a_double():
    assert_allclose(qjax.solve("mmc", "decay_rate", lam=0.2, mu=1, c=200).measures["decay_rate"], 0.001)


def test_state_probabilities_follow_r():
    solution = qjax.solve("n_policy_working_vacation", **POINTS["n_policy_working_vacation"])
    assert solution.states(0) == [{"n": 0, "mode": "vacation", "service": (), "arrivals": k} for k in (0, 1)]
    slow = [state["mode"] == "slow" for state in solution.states(3)]
    assert sum(slow) == 4
    assert_allclose(solution.state_probabilities(3).sum(), solution.level_probabilities(3)[3], rtol=1e-12)
    assert_allclose(solution.state_probabilities(30) @ solution.R, solution.state_probabilities(31), rtol=1e-12)
    decay = qjax.solve("n_policy_working_vacation", "decay_rate", **POINTS["n_policy_working_vacation"]).measures
    assert_allclose(decay["decay_rate"], max(abs(np.linalg.eigvals(solution.R))), rtol=1e-12)


def test_the_extra_queue_of_chapter_2_is_geometric():
    solution = qjax.solve("two_server_vacation", ["mean_extra_queue"], **POINTS["two_server_vacation"])
    pmf = np.asarray(solution.extra_queue_pmf(np.arange(12)))
    lam, mu1, eta = 1.0, 1.0, 0.3
    ratio = min(np.roots([mu1, -(lam + mu1 + eta), lam]))
    assert_allclose(pmf[2:] / pmf[1:-1], ratio, rtol=1e-9)
    assert_allclose(pmf[0] + pmf[1] / (1 - ratio), 1, rtol=1e-12)
    assert_allclose(solution.measures["mean_extra_queue"], pmf[1] / (1 - ratio) ** 2, rtol=1e-12)


def test_slow_periods_with_one_place():
    eta, slow = 0.3, 0.5 * MU
    names = ["mean_slow_period_if_normal", "var_slow_period", "var_empties_before_normal"]
    solution = qjax.solve("n_policy_working_vacation", names, **PLAIN | {"lam": LAM, "eta": eta}, theta=0.5, N=1)
    total = LAM + eta + slow
    again = slow / total
    assert_allclose(list(solution.measures.values()), [1 / total, total**-2, again / (1 - again) ** 2], rtol=1e-11)
    assert_allclose(
        solution.empties_before_normal_pmf([0, 1, 5]), (1 - again) * again ** np.array([0, 1, 5]), atol=1e-12
    )
    assert_allclose(solution.slow_period_if_empties_cdf(0.8), 1 - np.exp(-0.8 * total), atol=1e-9)


def test_waits_by_mode_add_up():
    point = POINTS["n_policy_working_vacation"] | {"arrivals": "EXA"}
    solution = qjax.solve(
        "n_policy_working_vacation", ["mean_wait", "mean_wait_if_slow", "mean_wait_if_normal"], **point
    )
    found = [zip(solution.states(n), solution.state_probabilities(n), strict=True) for n in range(point["N"])]
    slow = sum(chance for level in found for state, chance in level if state["mode"] != "normal")
    whole, if_slow, if_normal = solution.measures.values()
    assert_allclose(slow * if_slow + (1 - slow) * if_normal, whole, rtol=1e-11)


def test_quantiles_with_stiff_correlated_arrivals():
    """The waiting time of MAP/M/1 is a mixture of Erlang laws, weighted by what an arrival finds."""
    solution = qjax.solve(
        "n_policy_working_vacation", arrivals="MPA", service="EXS", lam=1, mu=1.1, eta=1, theta=1, N=5
    )
    assert 400 < solution.measures["mean_wait"] < 600
    plain = qjax.solve("map_ph_c", [], arrivals="MPA", service="EXS", lam=1, mu=1.1, c=1)
    brings = qjax.distributions.ARRIVALS["MPA"].D1.sum(1)
    r, first = np.asarray(plain.R), np.asarray(plain.state_probabilities(1))
    chances = np.array([0.1, 0.5, 0.9, 0.99, 0.9999])
    quantiles = np.asarray(solution.wait_quantile(chances))
    tails = [first @ linalg.expm(1.1 * t * (r - np.eye(3))) @ np.linalg.solve(np.eye(3) - r, brings) for t in quantiles]
    assert_allclose(tails, 1 - chances, rtol=1e-6)


def test_a_long_wait_for_many_arrivals():
    """At a high threshold and a huge speed, the wait is that for the rest of K arrivals."""
    solution = qjax.solve("delayed_vacation", [], lam=1.0, mu=1e12, theta1=1e12, theta2=1e12, K=60)
    times = np.array([1.0, 30, 58, 75])
    expected = np.mean([stats.gamma.sf(times, stages) for stages in range(1, 60)], axis=0) * 59 / 60
    assert_allclose(solution.wait_tail(times), expected, atol=1e-8)


def test_a_tolerance_that_cannot_be_met_gives_a_status():
    solution = qjax.solve("mmc", ["mean_wait", "wait_quantile(0.99999999999999)"], lam=0.5, mu=1, c=1)
    assert solution.status == "not_converged"
    assert np.isnan(list(solution.measures.values())).all()
    with pytest.warns(UserWarning, match="not_converged"):
        assert np.isnan(qjax.solve("mmc", lam=0.5, mu=1, c=1).wait_quantile(1 - 1e-14))


def test_arguments_and_points_keep_their_axes():
    solution = qjax.solve("mmc", [], lam=np.array([[0.5], [2.0]]), mu=1.0, c=1)
    times = np.array([[-1, 0], [2, np.inf]])
    cdf = solution.wait_cdf(times)
    assert cdf.shape == (2, 1, 2, 2)
    assert_allclose(cdf[0, 0], [[0, 0.5], [1 - 0.5 * np.exp(-1), 1]], atol=1e-9)
    assert np.isnan(cdf[1]).all()
    assert solution.wait_quantile(0.3)[0, 0] == 0
    with pytest.raises(qjax.InputError, match="probability"):
        solution.wait_quantile(99)


def test_first_and_second_derivatives_of_a_quantile():
    def quantile(lam):
        return qjax.solve("mmc", "wait_quantile(0.95)", lam=lam, mu=1.0, c=1).measures["wait_quantile(0.95)"]

    def exact(lam):
        return jax.numpy.log(lam / 0.05) / (1 - lam)

    assert_allclose(jax.grad(quantile)(0.6), jax.grad(exact)(0.6), rtol=1e-6)
    assert_allclose(jax.hessian(quantile)(0.6), jax.hessian(exact)(0.6), rtol=1e-6)


def tail_in_a_long_buffer(lam, speed, time):
    """P(sojourn > time) where service has the rate `speed[n]`, from the chain of (place, number present)."""
    top = len(speed) - 1
    weights = np.cumprod(np.r_[1, lam / speed[1:]])[:-1]
    place, present = np.triu_indices(top + 1)
    place, present = place[place > 0], present[place > 0]

    def node(place, present):
        return place * (top + 1) + present

    rates = np.r_[lam * (present < top), speed[present] * (place > 1), -lam * (present < top) - speed[present]]
    targets = np.r_[node(place, np.minimum(present + 1, top)), node(place - 1, present - 1), node(place, present)]
    moves = coo_array((rates, (np.tile(node(place, present), 3), targets)), shape=((top + 1) ** 2,) * 2).tocsr()
    levels = np.arange(1, top + 1)
    return weights @ expm_multiply(moves * time, np.ones(moves.shape[0]))[node(levels, levels)] / weights.sum()


def test_a_long_buffer_is_followed_only_as_far_as_it_fills():
    def transitions(s, p):
        if s.n < 260:
            yield qjax.Transition("arrival", p.lam, n=s.n + 1)
        if s.n:
            yield qjax.Transition("service", 1 + 0.002 * s.n, n=s.n - 1)

    queue = qjax.Queue("arrival", lambda s, p: {"service": s.n > 0})
    model = qjax.Model("long", parameters={"lam": qjax.Real()}, start={"n": 0}, transitions=transitions, queue=queue)

    def tail(lam):
        return qjax.solve(model, "sojourn_tail(30)", lam=lam).measures["sojourn_tail(30)"]

    loads = np.array([0.85, 1.05, 1.3])
    expected = [tail_in_a_long_buffer(lam, 1 + 0.002 * np.arange(261), 30) for lam in loads]
    np.testing.assert_allclose(tail(loads), expected, atol=1e-8)
    np.testing.assert_allclose(jax.jit(tail)(loads), expected, atol=1e-8)


def test_quantiles_far_from_an_exponential_guess_in_some_points_of_a_batch():
    """The sojourn with one place is the service, here with rates up to a thousand times apart."""
    slow = np.geomspace(1e-3, 1, 40)

    def quantile(slow):
        rates = jax.numpy.stack([1 + 0 * slow, slow], axis=-1)
        service = qjax.PH([0.8, 0.2], -rates[..., None] * np.eye(2))
        return qjax.solve(ONE_PLACE, "sojourn_quantile(0.7)", service=service).measures["sojourn_quantile(0.7)"]

    time, slope = map(np.asarray, jax.jvp(quantile, [slow], [np.ones(40)]))
    fast_tail, slow_tail = 0.8 * np.exp(-time), 0.2 * np.exp(-slow * time)
    assert_allclose(fast_tail + slow_tail, 0.3, 1e-6)
    assert_allclose(slope, -time * slow_tail / (fast_tail + slow * slow_tail), 1e-5)
