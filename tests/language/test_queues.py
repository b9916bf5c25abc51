"""Queues whose customers leave unserved, come by several labels, or meet a service that runs by itself."""

import itertools
import warnings

import jax
import numpy as np
import pytest
from examples import gallery, reference
from numpy.testing import assert_allclose

import qjax
from qjax import Model, Queue, Real, Size, Threshold, Transition, Wait

FAMILIES = reference("families")


def values(model, names, **params):
    solution = qjax.solve(model, names, **params)
    assert solution.ok.all()
    return list(solution.measures.values())


def test_the_sojourn_of_impatient_customers_keeps_to_littles_law():
    (case,) = FAMILIES["impatient_in_vacation"]
    sojourn = values(gallery("impatient_in_vacation"), "sojourn_moment(1)", **case["params"])
    assert_allclose(sojourn, case["values"]["L"] / case["params"]["lam"], rtol=1e-9)


def signalled(s, p):
    yield Transition("arrival", p.lam, n=s.n + 1)
    yield Transition("departure", min(s.n, p.c) * p.mu, n=s.n - 1)
    yield Transition("signal", p.neg * (s.n > 0), n=s.n - 1)


NEGATIVE = Model(
    "negative",
    parameters={"lam": Real(), "mu": Real(), "neg": Real(), "c": Size(default=1)},
    start={"n": 0},
    transitions=signalled,
    queue=Queue("arrival", lambda s, p: {"departure": min(s.n, p.c)}, leaves={"signal": "last"}),
    measures={"sojourn_if_served": Wait(service=True, served=True)},
)


def test_negative_customers(kernel):
    names = ["mean_in_system", "p_wait", "mean_wait", "var_wait", "wait_tail(1.0)"]
    right = FAMILIES["negative_customers"][0]["values"]
    assert_allclose(values(gallery("negative_customers"), names, lam=1.5, mu=1, neg=1), list(right.values()), rtol=1e-8)


def tagged_by_hand(lam, mu, neg, c, top=70):
    """The mean wait and sojourn of those who are served, from the dense chain of (place, number behind)."""
    nodes = {(place, behind): i for i, (place, behind) in enumerate(itertools.product(range(1, top + 1), range(30)))}
    generator, done = np.zeros((len(nodes), len(nodes))), np.zeros(len(nodes))
    for (place, behind), i in nodes.items():
        done[i] = mu * (place <= c)
        moves = [((place - 1, behind), mu * min(place - 1, c)), ((place, min(behind + 1, 29)), lam)]
        moves += [((place, behind - 1), neg + mu * min(max(c - place, 0), behind))]
        generator[i, i] -= done[i] + sum(rate for _, rate in moves)
        for node, rate in moves:
            if node in nodes:
                generator[i, nodes[node]] += rate
    found = np.cumprod([1, *(lam / (min(n, c) * mu + neg) for n in range(1, top))])
    start = np.array([found[place - 1] * (behind == 0) for place, behind in nodes])
    served, stays = np.linalg.solve(-generator, done), np.linalg.solve(-generator.T, start)
    waits = np.array([place > c for place, _ in nodes])
    return np.array([start @ served / found.sum(), stays * waits @ served, stays @ served]) / [1, *[start @ served] * 2]


def test_a_customer_can_be_removed_from_any_of_several_servers():
    names = ["p_served", "mean_wait_if_served", "mean_sojourn_if_served"]
    assert_allclose(values(NEGATIVE, names, lam=1.2, mu=1, neg=0.8, c=2), tagged_by_hand(1.2, 1, 0.8, 2), rtol=1e-8)


def two_streams(arrival):
    def transitions(s, p):
        yield Transition("walk_in", p.lam, n=s.n + 1)
        yield Transition("referral", 0.3 * (s.n < p.K), n=s.n + 1)
        yield Transition("out", s.n > 0, n=s.n - 1)

    queue = Queue(arrival, lambda s, p: {"out": min(s.n, 1)})
    return Model(
        "m", parameters={"lam": Real(), "K": Threshold()}, start={"n": 0}, transitions=transitions, queue=queue
    )


@pytest.mark.parametrize("arrival", ["walk_in", ("walk_in", "referral")])
def test_the_means_are_those_of_the_customers_that_the_queue_names(arrival):
    level = np.arange(100)
    found = np.cumprod([1, *(0.2 + 0.3 * (level[:-1] < 3))])
    found *= 0.2 + 0.3 * (level < 3) * (arrival != "walk_in")
    wait = found @ level / found.sum()
    means = values(two_streams(arrival), ["mean_wait", "mean_sojourn", "mean_wait_given_wait"], lam=0.2, K=3)
    assert_allclose(means, [wait, wait + 1, found @ level / found[1:].sum()], rtol=1e-12)


def test_a_service_that_runs_while_the_system_is_empty():
    """A shuttle leaves at Erlang intervals, with one customer if there is one."""
    model = Model(
        "shuttle",
        parameters={"lam": Real(), "service": qjax.Service()},
        start={"n": 0},
        transitions=lambda s, p: [Transition("in", p.lam, n=s.n + 1), Transition("out", p.service, n=max(s.n - 1, 0))],
        queue=Queue("in", lambda s, p: {"out": min(s.n, 1)}),
    )
    assert_allclose(values(model, "sojourn_moment(1)", lam=0.3, service=qjax.PH.erlang(4)), (1.25 / 2) / (1 - 0.3))


def test_a_conditional_sojourn_is_followed_as_far_as_it_needs():
    built_in = qjax.get_model("two_server_vacation")
    model = Model(
        "m",
        parameters=built_in.parameters,
        start=built_in.start,
        transitions=built_in.transitions,
        queue=built_in.queue,
        measures={"stay": Wait(given="arrival", service=True)},
    )
    stay, little = values(model, ["mean_stay", "mean_sojourn"], lam=0.99, mu1=0.001, mu2=1, eta=1)
    assert_allclose(stay, little, rtol=1e-9)


def test_the_derivative_of_a_waiting_time_where_a_phase_does_not_occur():
    def wait(chance):
        service = qjax.PH.hyperexponential([1 - chance, chance], [1.0, 0.1])
        return qjax.solve("map_ph_c", "var_wait", arrivals="EXA", lam=0.5, c=1, service=service).measures["var_wait"]

    def takacs(chance):
        idle = 1 - 0.5 * (1 + 9 * chance)
        return (0.5 * (1 + 99 * chance) / idle) ** 2 + (1 + 999 * chance) / idle

    assert_allclose(jax.jacfwd(wait)(0.0), jax.grad(takacs)(0.0), rtol=1e-9)


def test_one_quantile_out_of_reach_spoils_no_other():
    with pytest.warns(UserWarning, match="not_converged"):
        quantiles = qjax.solve("mmc", [], lam=0.5, mu=1, c=1).wait_quantile([0.9, 1 - 1e-14])
    assert_allclose(quantiles, [2 * np.log(5), np.nan], rtol=1e-6)


def test_a_supplied_measure_gives_way_to_the_users_own():
    parameters = {"p_empty": Real()}
    measures = {"in_system": qjax.Occupancy(minus=1)}
    model = Model(
        "m", parameters=parameters, start={"n": 0}, transitions=signalled, queue=NEGATIVE.queue, measures=measures
    )
    assert "p_empty" not in model.offers and model.offers["mean_in_system"].measure is measures["in_system"]


@pytest.mark.parametrize("restarts", [False, True])
def test_a_deterministic_time_that_restarts_gives_a_warning_unless_that_is_meant(restarts):
    def transitions(s, p):
        yield Transition("arrival", p.lam * (s.n < 3), n=s.n + 1)
        yield Transition("departure", qjax.deterministic(1.0, restarts=restarts) * (s.n > 0), n=s.n - 1)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        qjax.analysis.first_cut(Model("m", parameters={"lam": Real()}, start={"n": 0}, transitions=transitions), lam=1)
    assert ["state (n=1), transition 'arrival'" in str(it.message) for it in caught] == [True] * (not restarts)


def test_abandonment_that_is_listed_as_a_service_is_refused():
    erlang_a = qjax.get_model("erlang_a")
    queue = Queue("arrival", lambda s, p: {"departure": np.minimum(s.n, p.c), "abandon": np.maximum(s.n - p.c, 0)})
    model = Model("m", parameters=erlang_a.parameters, start={"n": 0}, transitions=erlang_a.transitions, queue=queue)
    with pytest.raises(qjax.ModelError, match="List it only in leaves"):
        qjax.solve(model, "mean_wait", lam=12, mu=1, c=10, gamma=0.1)
