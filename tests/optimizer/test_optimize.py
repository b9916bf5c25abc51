"""`qjax.optimize`. Tests share a few costs, since each new one takes seconds to compile."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import qjax
from qjax.optimizer.steps import descent

OPTIMA = json.loads((Path(__file__).parents[1] / "reference" / "optima.json").read_text())


def optimize_case(case, **changes):
    goal = {key: case[key] for key in ("minimize", "subject_to", "over")}
    return qjax.optimize(case["model"], **goal | case["params"] | {"measures": []} | changes)


@pytest.mark.parametrize("case", OPTIMA, ids=lambda case: case["model"])
def test_the_reference_optima(case):
    found = optimize_case(case)
    assert found.status == "ok" and found.converged
    assert found.cost == pytest.approx(case["cost"], rel=1e-9)
    assert found.best == pytest.approx(case["best"], rel=1e-4)
    assert [type(value) for value in found.best.values()] == [type(value) for value in case["best"].values()]
    assert not any(cost <= found.cost for cost in found.neighbours.values())
    assert all(found.binding_constraints.values())


def test_the_neighbours_are_the_optima_with_the_threshold_held():
    case = OPTIMA[3]
    found = optimize_case(case, starts=1)
    assert found.best["N"] == 8

    def cost(x, N):
        names = ["mean_in_system", "p_normal", "p_slow"]
        m = qjax.solve(case["model"], names, {"N": 9}, N=N, eta=x[0], theta=x[1], **case["params"]).measures
        return float(m["mean_in_system"] + 25 * (m["p_normal"] + x[1] ** 2 * m["p_slow"]) + 0.05 / x[0])

    for key, N in (("N-1", 7), ("N+1", 9)):
        held = scipy.optimize.minimize(cost, [0.5, 0.5], (N,), "SLSQP", bounds=[(0.02, 3), (0.1, 0.95)], tol=1e-12)
        assert found.neighbours[key] == pytest.approx(held.fun, rel=1e-9)


def n_policy(s, p):
    yield qjax.Transition("arrival", p.lam * (s.n + 1 < p.N), n=s.n + 1)
    yield qjax.Transition("arrival", p.lam * (s.n + 1 >= p.N), n=s.n + 1, on=True)
    if s.on and s.n > 0:
        yield qjax.Transition("departure", p.mu, n=s.n - 1, on=s.n > 1)


# A user's own model: an M/M/1 server who is switched off when idle, and on again by the N-th customer.
QUEUE = qjax.Model(
    "switched",
    parameters={"lam": qjax.Real(positive=True), "mu": qjax.Real(), "N": qjax.Threshold()},
    start={"n": 0, "on": False},
    transitions=n_policy,
    measures={
        "mean_in_system": qjax.Mean(lambda s, p: s.n),
        "switches": qjax.Flow(lambda t, p: t.after.on and not t.before.on),
    },
)
SWITCHED = {
    "minimize": "unit * (mean_in_system + setup*switches + price*mu + ripple*abs(N - 5*round(N/5)))",
    "subject_to": ["mean_in_system <= limit"],
    "over": {"N": (1, 40), "mu": (0.1, 8)},
    "measures": ["mean_in_system"],
}


def exhaustive(lam, setup, price, ripple, limit, unit):
    """The least cost of SWITCHED for each N from 1 to 40, from its closed form."""
    costs = np.full(40, np.inf)
    for N in range(1, 41):
        room = limit - (N - 1) / 2
        if room > 0 and (slowest := lam + lam / room) < 8:

            def cost(mu, N=N):
                return lam / (mu - lam) + (N - 1) / 2 + setup * lam * (1 - lam / mu) / N + price * mu

            grid = np.r_[slowest, slowest + (8 - slowest) * np.geomspace(1e-6, 1, 400)]
            at = cost(grid).argmin()
            around = grid[max(at - 1, 0)], grid[min(at + 1, 400)]
            inner = scipy.optimize.minimize_scalar(cost, bounds=around, options={"xatol": 1e-10})
            costs[N - 1] = unit * (min(inner.fun, cost(grid[at])) + ripple * abs(N - 5 * round(N / 5)))
    return costs


def random_problems(seed, count=60):
    random = np.random.default_rng(seed)
    spans = {"setup": (1, 500), "price": (0.05, 20), "ripple": (0.001, 1), "limit": (1, 200), "unit": (1e-9, 1e9)}
    problems = {name: np.exp(random.uniform(*np.log(span), count)) for name, span in spans.items()}
    return problems | {"lam": random.uniform(0.2, 8.2, count)}


@pytest.mark.parametrize("starts", [None, 4])
def test_random_problems_agree_with_an_exhaustive_search(starts):
    """Among them are active constraints, bounds, several minima in N, and boxes that are nearly all unstable."""
    problems = random_problems(0)
    found = qjax.optimize(QUEUE, **SWITCHED, **problems, starts=starts)
    costs = np.array(
        [exhaustive(**dict(zip(problems, row, strict=True))) for row in zip(*problems.values(), strict=True)]
    )
    feasible = np.isfinite(costs).any(-1)
    assert found.status.name.tolist() == np.where(feasible, "ok", "infeasible").tolist()
    assert_allclose(found.cost, np.where(feasible, costs.min(-1), np.nan), rtol=1e-8)
    assert_allclose(found.best["N"], np.where(feasible, costs.argmin(-1) + 1, np.nan))
    slack = 1 - found.measures["mean_in_system"][feasible] / problems["limit"][feasible]
    assert slack.min() > 1e-13  # clear of the rounding of any other solve
    assert found.binding_constraints["mean_in_system <= limit"][feasible][slack < 1e-7].all()
    assert (found.binding_bounds["mu"] == "high").tolist() == (found.best["mu"] == 8).tolist()
    assert min((slack < 1e-7).sum(), (found.best["mu"] == 8).sum(), (~feasible).sum()) >= 3


def test_new_values_compile_nothing_and_a_bad_one_spoils_only_itself(caplog):
    first = qjax.optimize(QUEUE, **SWITCHED, **random_problems(1))
    problems = random_problems(1)
    problems["lam"][:2] = -1, np.nan
    problems["price"][2] = np.nan
    with jax.log_compiles():
        second = qjax.optimize(QUEUE, **SWITCHED, **problems)
    assert "Compiling" not in caplog.text
    assert second.status.name[:3].tolist() == ["invalid"] * 3
    assert_allclose(second.cost, np.r_[[np.nan] * 3, first.cost[3:]], rtol=1e-12)


def test_a_large_range_of_thresholds_is_searched_through_the_relaxation():
    setup = np.array([[3.0, 700], [5e4, 1e7]])
    goal = {"minimize": "mean_in_system + setup*switches", "over": {"N": (1, 600)}, "measures": []}
    found = qjax.optimize(QUEUE, **goal, lam=1, mu=2, setup=setup, starts=1)
    N = np.arange(1, 601)
    costs = 1 + (N - 1) / 2 + setup[..., None] / (2 * N)
    assert found.best["N"].tolist() == (costs.argmin(-1) + 1).tolist()
    assert found.binding_bounds["N"].tolist() == [["", ""], ["", "high"]]
    assert_allclose(found.cost, costs.min(-1), rtol=1e-10)


def test_a_given_threshold_limits_the_one_that_is_chosen():
    goal = {"minimize": "p_reserve_on", "subject_to": "n <= most", "over": {"n": (2, 10)}, "measures": []}
    found = qjax.optimize("reserve_channel", **goal, lam=0.9, mu=1, N=[1, 4, 12, 12], most=[99, 99, 99, 6.5])
    assert found.status.name.tolist() == ["infeasible", "ok", "ok", "ok"]
    assert found.best["n"][1:].tolist() == [4, 10, 6]
    assert found.binding_bounds["n"].tolist() == ["", "high", "high", ""]
    assert found.binding_constraints["n <= most"].tolist() == [False, False, False, True]
    assert_allclose(found.neighbours["n+1"], [np.nan, np.nan, np.nan, np.inf])


def test_every_number_of_servers_is_tried():
    found = qjax.optimize("mmc", minimize="mean_in_system + c", over={"c": (1, 2)}, lam=[0.25, 1, 3], mu=1, measures=[])
    assert found.status.name.tolist() == ["ok", "ok", "infeasible"]
    assert_allclose(found.best["c"], [1, 2, np.nan])
    assert_allclose(found.cost, [1 / 3 + 1, 4 / 3 + 2, np.nan])
    assert_allclose(found.neighbours["c+1"], [16 / 63 + 2, np.nan, np.nan])
    assert_allclose(found.neighbours["c-1"], [np.nan, np.inf, np.nan])


# In the M/M/1 queue this is least at mu = lam + sqrt(lam / price).
MM1 = {"minimize": "mean_in_system + price*mu", "over": {"mu": (0.1, 10)}, "c": 1, "measures": []}


def test_an_unstable_start_recovers_and_a_tiny_stable_region_is_found():
    found = qjax.optimize("mmc", **MM1, lam=4, price=1, start={"mu": 0.5}, starts=1)
    assert (found.status, found.best["mu"]) == ("ok", pytest.approx(6, rel=1e-5))
    found = qjax.optimize("mmc", **MM1, lam=9.999, price=1e9)
    assert found.best["mu"] - 9.999 == pytest.approx(np.sqrt(9.999e-9), rel=1e-2)


def test_a_search_that_does_not_settle_says_so_and_keeps_its_best_policy():
    found = qjax.optimize("mmc", **MM1, lam=4, price=1, start={"mu": 9}, starts=1, max_steps=1)
    assert (found.status, found.converged, found.best["mu"]) == ("not_converged", False, pytest.approx(9))
    assert found.cost == pytest.approx(4 / 5 + 9)


def test_a_function_reads_a_quantile():
    goal = {"minimize": lambda p: p["mu"], "subject_to": lambda p: p.sojourn_quantile(0.99) - p.limit}
    found = qjax.optimize("mmc", **goal, over={"mu": (1, 10)}, lam=2, c=1, limit=2, measures=[], starts=2)
    assert found.best["mu"] == pytest.approx(2 + np.log(100) / 2, rel=1e-8)
    assert found.binding_constraints == {"constraint 1": True}


def test_a_constraint_that_hardly_moves_is_met_with_room_for_rounding():
    late = np.geomspace(1e-8, 1e-4, 12)
    goal = {"minimize": "mu", "subject_to": "1 - p_wait**8 >= 1 - late", "over": {"mu": (1, 20)}, "c": 1}
    found = qjax.optimize("mmc", **goal, lam=1, late=late, measures=["p_wait"])
    assert found.ok.all() and (1 - found.measures["p_wait"] ** 8 >= 1 - late).all()
    assert_allclose(found.cost**-8, late, rtol=1e-8, atol=1e-12)


def test_a_function_is_not_remembered_with_the_old_values_of_its_variables():
    def cost(p):
        return p.mean_in_system + setup * p.switches

    for setup in (9, 25):
        found = qjax.optimize(QUEUE, minimize=cost, over={"N": (1, 8)}, lam=1, mu=2, measures=[])
        assert found.best == {"N": setup**0.5}


def test_a_cost_with_steps_is_solved_in_one_control_and_not_vouched_for_in_two():
    # The quantile of M/M/1 falls to k - 1 where mu = lam * 20**(1/k), so each optimum is at such an edge.
    k, price = np.arange(1, 200), np.array([0.5, 2, 11, 40, 150])
    edge = 20 ** (1 / k)
    goal = {"minimize": "level_quantile(0.95) + price*(mu + 1/lam)", "c": 1, "measures": [], "price": price}
    found = qjax.optimize("mmc", **goal, over={"mu": (0.5, 5)}, lam=1)
    assert found.ok.all()
    assert_allclose(found.cost, (k - 1 + price[:, None] * (edge + 1)).min(-1), rtol=1e-9)
    found = qjax.optimize("mmc", **goal, over={"mu": (0.5, 5), "lam": (0.1, 2)})
    assert (found.status == "not_converged").all()
    assert_allclose(found.cost, (k - 1 + 2 * price[:, None] * np.sqrt(edge)).min(-1), rtol=1e-4)


def test_an_option_that_xla_has_lost_is_left_out():
    assert descent._xla_has_option("xla_backend_optimization_level", 0)
    assert not descent._xla_has_option("xla_cpu_use_no_such_option", False)


def test_too_many_sizes_are_refused():
    with pytest.raises(qjax.InputError, match="5,000 sizes"):
        qjax.optimize("retrial_buffer", minimize="L", over={"L": (1, 5000)})


def test_a_cost_that_falls_to_the_edge_of_stability_has_no_optimum():
    found = qjax.optimize("mmc", minimize="mu", over={"mu": (1, 6)}, lam=2, c=1, measures=[], starts=1)
    assert found.status == "not_converged"
    assert 2 < found.best["mu"] < 2.001


@pytest.mark.parametrize("optimizer", [optax.lookahead(optax.adam(0.05), 5, 0.5), optax.lbfgs()], ids=["adam", "lbfgs"])
def test_any_optax_optimiser_takes_the_steps(optimizer):
    given = {"lam": 4, "price": 1, "limit": [5, 1.5], "subject_to": "mean_in_system <= limit"}
    found = qjax.optimize("mmc", **MM1, **given, optimizer=optimizer, start={"mu": 9.5}, starts=1)
    assert found.ok.all()
    assert_allclose(found.cost, [8, 1.5 + 4 + 4 / 1.5], rtol=1e-7)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"minimize": None}, "cost is missing"),
        ({"over": None}, "controls are missing"),
        ({"minimize": "price * mean_in_sytem"}, "Did you mean 'mean_in_system'"),
        ({"minimize": "mu.__class__"}, "Attribute access"),
        ({"minimize": lambda p: p.mean_wiat}, "Did you mean 'mean_wait'"),
        ({"minimize": lambda p: max(p.mean_wait, p.price)}, "jnp.maximum"),
        ({"minimize": lambda p: jnp.array([p.mu, p.price])}, "one number"),
        ({"subject_to": lambda p: p.mean_wait <= 2}, "return a - b"),
        ({"subject_to": lambda p: p.wait_quantile(p.mu)}, "fixed number"),
        ({"subject_to": lambda p: p.wait_quantile(2)}, "wait_quantile"),
        ({"over": {"mu": (3, 1)}}, "above the high bound"),
        ({"over": {"mu": (1, 3), "capacity": (1, 2.5)}}, "bounds of a size must be whole numbers"),
        ({"capacity": 2.5}, "capacity must be a whole number"),
        ({"over": np.array([1, 3])}, "table of name = value"),
        ({"start": np.array([1, 3])}, "table of name = value"),
        ({"mu": 2}, "given twice"),
        ({"lam": None}, "Missing: lam"),
        ({"lam": -1}, "lam must be"),
        ({"lam": "fast"}, "lam must be"),
        ({"lamm": 1}, "Did you mean 'lam'"),
        ({"lam": [1, 2], "price": [1, 2, 3]}, r"lam \(2,\), price \(3,\)"),
        ({"start": {"mu": 11}}, "outside its bounds"),
        ({"start": {"lam": 1}}, "Unknown control"),
        ({"starts": 0}, "starts"),
        ({"optimizer": optax.adam}, "optax optimiser"),
    ],
)
def test_mistakes(changes, message):
    with pytest.raises(qjax.InputError, match=message):
        qjax.optimize(model="mmc", **MM1 | {"lam": 1, "price": 1} | changes)
