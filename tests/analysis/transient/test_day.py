"""Rates and staffing that change, against a separate program's values, closed forms and SciPy's integrators."""

import itertools
import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, linalg, stats

import qjax
from qjax import Intervals, Schedule

LAM, STAFF, HOURS = [4, 8, 12, 10, 6, 3], [4, 7, 10, 10, 7, 4], Intervals(range(7))
DAY = {
    "at_end": [2.551309263, 6.092634863, 10.073786656, 10.531801219, 8.547677974, 6.058976895],
    "p_wait": [0.092761315, 0.199453034, 0.330789064, 0.555469584, 0.777402577, 0.870520860],
    "abandonments": [0.027759460, 0.125478599, 0.335999238, 0.785114822, 1.454248542, 1.699073541],
    "service_level(0.25)": [0.975019289, 0.939069788, 0.842743395, 0.654482111, 0.380489336, 0.231013849],
}
PERIODIC_DAY = {
    "at_end": [5.473925470, 7.403019573, 10.679432437, 10.842492026, 8.722376909, 6.160670921],
    "p_wait": [0.762705942, 0.464806339, 0.433157955, 0.599340579, 0.792371676, 0.876666993],
    "abandonments": [1.097349103, 0.490776761, 0.528008867, 0.931365162, 1.555799546, 1.761631086],
    "service_level(0.25)": [0.461723933, 0.774963588, 0.771770895, 0.611817374, 0.360032068, 0.221734134],
}
LARGE_STAFF = [26, 61, 86, 101, 110, 113, 111, 106, 100, 94, 91, 91, 95, 101, 108, 115, 119, 120, 117, 112, 105, 98]
LARGE_STAFF += [93, 91, 93, 97, 104, 111, 117, 120, 119, 115, 109, 102, 96, 92, 91, 94, 100, 107, 114, 119, 120, 118]
LARGE_STAFF += [113, 106, 99, 94]


def day(period=None, **changed):
    lam, staff = Schedule(range(6), LAM, period), Schedule(range(6), STAFF, period)
    return {"lam": lam, "c": staff, "mu": 1, "gamma": 0.5} | changed


def own_queue(**options):
    def transitions(s, p):
        yield qjax.Transition("call", p.lam, n=s.n + 1)
        yield qjax.Transition("done", np.minimum(s.n, p.c) * p.mu, n=s.n - 1)
        yield qjax.Transition("hang up", np.maximum(s.n - p.c, 0) * p.gamma, n=s.n - 1)

    parameters = {"lam": qjax.Real(), "mu": qjax.Real(), "gamma": qjax.Real(), "c": qjax.Threshold(whole=True)}
    queue = qjax.Queue("call", lambda s, p: {"done": np.minimum(s.n, p.c)}, leaves={"hang up": "any"})
    return qjax.Model("own", parameters=parameters, start={"n": 0}, transitions=transitions, queue=queue, **options)


def generator(lam, mu, gamma, c, size=60):
    n = np.arange(1, size)
    moves = np.diag(np.full(size - 1, float(lam)), 1) + np.diag(
        np.minimum(n, c) * mu + np.maximum(n - c, 0) * gamma, -1
    )
    return moves - np.diag(moves.sum(1))


def follow_customer(found, arrival, until, rates, changes):
    """By SciPy: the chances of still waiting and of having abandoned, and the first two moments of the time waited."""
    ahead = np.arange(len(found))

    def slope(time, y, c):
        mu, gamma = rates(time)
        waiting, advance = y[:-3], c * mu + np.maximum(ahead - c, 0) * gamma
        change = np.r_[(advance * waiting)[1:], 0] * (ahead >= c) - (advance + gamma) * waiting
        return np.r_[change, np.array([gamma, 1, 2 * (time - arrival)]) * waiting.sum()]

    y = np.r_[found, 0, 0, 0]
    edges = [arrival, *(start for start in changes.starts if arrival < start <= until), until]
    for low, high in itertools.pairwise(edges):
        c = changes.at(low)
        y[:-3] *= ahead >= c
        y = integrate.solve_ivp(slope, (low, high), y, "DOP853", args=(c,), rtol=1e-11, atol=1e-14).y[:, -1]
    return y[:-3].sum(), *y[-3:]


@pytest.mark.parametrize("model", ["erlang_a", own_queue()], ids=["built in", "own"])
@pytest.mark.parametrize(("period", "initial", "expected"), [(None, None, DAY), (6, "periodic", PERIODIC_DAY)])
def test_a_day(model, period, initial, expected):
    names = ["p_wait", "service_level(0.25)"]
    report = qjax.transient(model, HOURS, measures=[*names, "mean_in_queue"], initial=initial, **day(period))
    assert report.ok and report.error_bound < 1e-6
    for name in names:
        assert_allclose(report.measures[name], expected[name], atol=1e-8)
    assert_allclose(0.5 * report.measures["mean_in_queue"], expected["abandonments"], atol=1e-8)
    at_end = qjax.transient(model, HOURS.edges[1:], initial=initial, **day(period))
    assert_allclose(at_end.measures["mean_in_system"], expected["at_end"], atol=1e-8)


def test_each_kernel_gives_the_same_day(kernel):
    report = qjax.transient("erlang_a", HOURS, measures="service_level(0.25)", **day())
    assert_allclose(report.measures["service_level(0.25)"], DAY["service_level(0.25)"], atol=1e-8)


def test_the_native_kernel_compiles_nothing(caplog):
    if not qjax.kernels.runs_natively():
        pytest.skip("the portable kernel is compiled by XLA")
    with jax.log_compiles():
        qjax.transient("erlang_a", Intervals([0, 2]), measures=["p_abandon", "mean_level"], **day(capacity=17))
    assert "Compiling" not in caplog.text


@pytest.mark.parametrize("sin", [np.sin, math.sin])
def test_a_sinusoid(sin):
    found = qjax.transient("erlang_a", [1, 2, 4, 8], **day(lam=lambda t: 5 + 3 * sin(np.pi * t / 4), c=6))
    means = np.array([3.996131629967, 6.657993399881, 7.403093686801, 3.637951025225])
    assert (np.abs(found.measures["mean_in_system"] / means - 1) < min(found.error_bound, 1e-8)).all()
    assert_allclose(found.level_tail(5), [0.213068517952, 0.628176316382, 0.694911717822, 0.161969482379], atol=1e-8)


def test_a_large_day_is_poisson():
    times, staff = np.array([6.0, 12, 18, 24]), Schedule(np.arange(48) / 2, LARGE_STAFF)
    found = qjax.transient("erlang_a", times, lam=lambda t: 100 + 20 * np.sin(t), c=staff, mu=1, gamma=1)
    means = 100 + 10 * (np.sin(times) - np.cos(times)) - 90 * np.exp(-times)
    assert_allclose(found.measures["mean_in_system"], means, rtol=0, atol=1e-6)
    assert_allclose(found.level_tail(90), stats.poisson.sf(90, means), rtol=0, atol=1e-7)


def test_a_function_that_jumps_is_a_schedule():
    steps = qjax.transient("erlang_a", [0.9, 3], **day(lam=Schedule([0, 0.7071, 0.75], [2, 9, 3])))
    function = qjax.transient("erlang_a", [0.9, 3], **day(lam=lambda t: 2 if t < 0.7071 else 9 if t < 0.75 else 3))
    assert_allclose(function.measures["mean_level"], steps.measures["mean_level"], rtol=1e-8)


@pytest.mark.parametrize("smooth", [False, True])
def test_the_customer_who_arrives_at_a_time(smooth):
    staff, lam = Schedule([0, 1.2, 1.5, 2], [3, 5, 2, 4]), 5

    def mu(time):
        return 1 + smooth * 0.4 * np.sin(2 * time)

    names = ["wait_tail(0.6)", "service_level(0.6)", "p_abandon", "mean_wait", "var_wait", "p_wait"]
    found = qjax.transient("erlang_a", [0.4, 1.1], 4, names, lam=lam, c=staff, mu=mu if smooth else 1, gamma=0.5)
    for index, time in enumerate(found.times):
        forward = integrate.solve_ivp(
            lambda t, p: p @ generator(lam, mu(t), 0.5, 3), (0, time), np.eye(60)[4], "DOP853", rtol=1e-11, atol=1e-14
        ).y[:, -1]
        waits, left, _, _ = follow_customer(forward, time, time + 0.6, lambda t: (mu(t), 0.5), staff)
        _, abandons, mean, square = follow_customer(forward, time, 30, lambda t: (mu(t), 0.5), staff)
        expected = [waits, 1 - waits - left, abandons, mean, square - mean**2, forward[3:].sum()]
        assert_allclose([found.measures[name][index] for name in names], expected, atol=1e-8)


def test_a_quantile_of_the_wait_may_be_the_time_until_more_servers_come():
    params = {"lam": 3, "mu": 1, "c": Schedule([0, 2], [1, 40]), "initial": {"n": 10}}
    found = qjax.transient("mmc", [0.5, 5], measures=["wait_quantile(0.5)"], **params)
    assert_allclose(found.measures["wait_quantile(0.5)"], [1.5, 0], atol=1e-8)
    # In the steady M/M/1, P(wait > t) = rho exp(-(mu - lam) t).
    steady = qjax.transient("mmc", Intervals([0, 1]), measures=[], initial="steady", lam=1, mu=2, c=1)
    assert_allclose(steady.wait_quantile(0.9), [np.log(5)], rtol=1e-7)


@pytest.mark.parametrize(
    ("model", "params", "names"),
    [
        ("erlang_a", {"lam": 5, "mu": 1, "gamma": 0.3, "c": 4, "capacity": 7}, ["service_level(0.5)", "p_served"]),
        ("erlang_a", {"lam": 5, "mu": 1, "gamma": 0.3, "c": 4}, ["mean_wait_if_served", "mean_wait_given_wait"]),
        ("map_ph_c", {"arrivals": "ERA", "service": "ERS", "lam": 1, "mu": 4, "c": 1}, ["mean_sojourn"]),
        ("standby", {"lam": 0.5, "mu": 1.0, "nu": 0.4, "alpha": 0.3, "beta": 0.9}, ["wait_moment(3)"]),
    ],
)
def test_from_the_steady_state_the_customers_are_those_of_solve(model, params, names):
    names = [*names, "mean_wait", "wait_cdf(0.7)", "p_wait", "mean_level"]
    steady = qjax.solve(model, names, **params)
    found = qjax.transient(model, [0, 0.5], measures=names, initial="steady", **params)
    for name in names:
        assert_allclose(found.measures[name], [steady.measures[name]] * 2, atol=1e-7, err_msg=name)


def test_a_users_own_share_who_abandon_is_that_of_a_customer():
    model = own_queue(measures={"lost": qjax.Ratio(qjax.Flow("hang up"), qjax.Flow("call"))})
    own = qjax.transient(model, [1.5], measures=["lost", "p_abandon"], **day()).measures
    built_in = qjax.transient("erlang_a", [1.5], measures="p_abandon", **day()).measures
    assert_allclose([own["lost"], own["p_abandon"]], [built_in["p_abandon"]] * 2)


def test_an_interval_weights_customers_by_their_arrivals_and_the_level_by_time():
    params = day(lam=Schedule([0, 1], [1, 9]), capacity=5)
    names = ["service_level(0.25)", "mean_level", "level_moment(2)", "var_level"]
    both = qjax.transient("erlang_a", Intervals([0, 2]), measures=names, **params).measures
    each = qjax.transient("erlang_a", Intervals([0, 1, 2]), measures=names, **params).measures
    assert_allclose(both["service_level(0.25)"], each["service_level(0.25)"] @ [0.1, 0.9])
    assert_allclose(both["var_level"], each["level_moment(2)"].mean() - each["mean_level"].mean() ** 2)


def test_a_batch_with_an_overload_no_calls_and_a_bad_value():
    lam = Schedule([0, 1, 2], [[1, 30, 0], [1, -2, 1], [2, 2, 2]])
    found = qjax.transient("mmc", [2.5], lam=lam, mu=np.array([[1.0], [2.0]]), c=2, measures=["mean_level", "p_wait"])
    assert found.status.name.tolist() == [["ok", "invalid", "ok"]] * 2
    first, second, third = (generator(rate, 2, 0, 2, 100) for rate in (1, 30, 0))
    exact = (linalg.expm(first) @ linalg.expm(second) @ linalg.expm(third / 2))[0]
    assert_allclose([values[1, 0, 0] for values in found.measures.values()], [exact @ np.arange(100), exact[2:].sum()])
    assert found.to_pandas()["lam"].tolist() == [0, 1, 2] * 2


def test_the_rate_of_a_process_and_sizes_that_vary():
    lam = Schedule([0, 1], [[1, 3], [2, 0.5]])
    found = qjax.transient("map_ph_c", [2], arrivals="EXA", service="EXS", lam=lam, mu=1, c=[3, 1])
    exact = qjax.transient("mmc", [2], lam=lam, mu=1, c=[3, 1])
    assert_allclose(found.measures["mean_level"], exact.measures["mean_level"])


def test_a_stiff_schedule_reaches_each_steady_state():
    found = qjax.transient("mmc", [0.9e9, 2e9], lam=Schedule([0, 1e9], [0.5, 0.75]), mu=1, c=1)
    assert_allclose(found.measures["mean_level"], [1, 3], rtol=1e-6)


def test_a_long_interval_sees_the_short_start():
    found = qjax.transient("erlang_a", Intervals([0, 2000]), lam=3, mu=1, gamma=1, c=2)
    assert_allclose(found.measures["mean_level"], [3 - 3 / 2000], rtol=1e-8)


def test_slots():
    def transitions(s, p):
        yield qjax.Transition("arrival", p.lam, n=s.n + 1)

    model = qjax.Model(
        "count", parameters={"lam": qjax.Real()}, start={"n": 0}, transitions=transitions, time="discrete"
    )
    found = qjax.transient(model, Intervals([0, 2, 5]), lam=lambda t: 1 / (t + 2))
    means = np.cumsum([0, 1 / 2, 1 / 3, 1 / 4, 1 / 5])
    assert_allclose(found.measures["mean_level"], [means[:2].mean(), means[2:].mean()])


def test_a_wait_in_slots():
    def transitions(s, p):
        if s.n > 0:
            yield qjax.Transition("departure", p.mu, n=s.n - 1)
        yield qjax.Transition("arrival", 0.1, n=s.n + 1)

    queue = qjax.Queue("arrival", lambda s, p: {"departure": s.n > 0})
    options = {"start": {"n": 0}, "transitions": transitions, "queue": queue, "time": "discrete"}
    model = qjax.Model("slotted", parameters={"mu": qjax.Real(high=0.9)}, **options)
    # One who arrives in slot 0 behind one other waits through slot 1, and then for a geometric time.
    found = qjax.transient(model, 0, 1, ["wait_cdf(2)", "mean_wait"], mu=Schedule([0, 1, 2], [0.9, 0.5, 0.25]))
    assert_allclose(list(found.measures.values()), [1 - 0.5 * 0.75, 1 + 0.5 * 4])


def test_starts():
    whole = qjax.transient("erlang_a", [3], **day()).measures["mean_level"]
    morning = pickle.loads(pickle.dumps(qjax.transient("erlang_a", Intervals([0, 1, 2]), **day())))
    rest = qjax.transient("erlang_a", [1], initial=morning, **day(lam=[12, 12], c=10))
    assert_allclose(rest.measures["mean_level"], [whole, whole])

    infinite = {"mu": 1, "gamma": 1, "c": 2}
    steady = qjax.solve("erlang_a", lam=[2.0, 50.0], **infinite)
    found = qjax.transient("erlang_a", [1], initial=steady, lam=4, **infinite)
    assert_allclose(found.measures["mean_level"][:, 0], 4 + np.array([-2, 46]) / np.e)
    found = qjax.transient("erlang_a", [1], initial={"n": 300}, lam=4, **infinite)
    assert_allclose(found.measures["mean_level"], 4 + 296 / np.e)


@pytest.mark.parametrize("initial", ["steady", "periodic"])
def test_no_steady_start_is_unstable(initial):
    lam = Schedule([0, 1], [[0.5, 1.1], [1.5, 0.6]], period=2)
    assert qjax.transient("mmc", [1], initial=initial, lam=lam, mu=1, c=1).status.name.tolist() == ["ok", "unstable"]


def test_the_gradient_of_a_mean_with_no_queue():
    def mean(rates):
        found = qjax.transient("erlang_a", 2.0, measures="mean_level", **day(lam=Schedule([0, 1], rates), gamma=1))
        return found.measures["mean_level"]

    assert_allclose(jax.grad(mean)(np.array([3.0, 1.0])), (1 - np.exp(-1)) * np.exp([-1, 0]))


def test_derivatives_by_a_schedule_match_differences():
    def figures(values):
        lam = Schedule([0, 1], values[:2])
        names = ["service_level(0.25)", "mean_in_queue", "p_abandon"]
        params = {"lam": lam, "c": Schedule([0, 1], [2, 3]), "mu": values[2], "gamma": 0.5, "capacity": 8}
        found = qjax.transient("erlang_a", Intervals([0, 1, 2]), measures=names, **params)
        return sum(found.measures[name] @ np.array([1.0, 2.0]) for name in names)

    at = np.array([3.0, 5.0, 1.2])
    differences = [(figures(at + step) - figures(at - step)) / 2e-5 for step in 1e-5 * np.eye(3)]
    assert_allclose(jax.grad(figures)(at), differences, rtol=1e-6)


def test_derivatives_by_a_function_and_of_the_steady_start():
    def mean(values):
        params = {"lam": lambda t: values[0] + values[1] * jnp.sin(t), "mu": 1, "gamma": 1, "c": 2}
        return qjax.transient("erlang_a", 2.0, measures="mean_level", initial="steady", **params).measures["mean_level"]

    assert_allclose(jax.grad(mean)(np.array([3.0, 1.0])), [1, (np.sin(2) - np.cos(2) + np.exp(-2)) / 2], rtol=1e-7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Schedule([0, 2, 1], [1, 2, 3]), "rising order, but 1 follows 2"),
        (lambda: Schedule([0, 1], [1, 2, 3]), "differ in length"),
        (lambda: Schedule([8, 9], [1, 2]), "must be 0"),
        (lambda: Schedule([0, 2], [1, 2], period=2), "period must be"),
        (lambda: Intervals([1]), "two edges"),
        (lambda: qjax.solve("erlang_a", **day()), "Use qjax.transient"),
        (lambda: qjax.transient("erlang_a", [1], **day(lam=Schedule([0, 4], [1, -1]))), "At time 4: lam must be"),
        (lambda: qjax.transient("erlang_a", [9], **day(lam=lambda t: 1 + 2 * np.sin(t))), "At time 3.*lam must be"),
        (lambda: qjax.transient("erlang_a", [1], **day(c=Schedule([0], [2.5]))), "c must be a whole"),
        (lambda: qjax.transient("erlang_a", [1], **day(c=lambda t: 2)), "Give it a Schedule"),
        (lambda: qjax.transient("map_ph_c", [1], lam=1, mu=1, c=Schedule([0], [1])), "c is a Size"),
        (lambda: qjax.transient("erlang_a", [1], initial="periodic", **day()), "needs a period"),
        (lambda: qjax.transient("erlang_a", [1], initial="periodic", **day(6, mu=np.exp)), "does not repeat"),
        (lambda: qjax.transient("erlang_a", [1], initial={"m": 1}, **day()), "variable in initial"),
        (lambda: qjax.transient("erlang_a", [1], 2, initial="steady", **day()), "not both"),
    ],
)
def test_bad_calls(call, message):
    with pytest.raises(qjax.InputError, match=message):
        call()
