"""Slots in which several things happen, each of which counts."""

import itertools

import numpy as np
import pytest
from cut_chain import stationary
from numpy.testing import assert_allclose

import qjax
from qjax import Flow, Model, Queue, Transition

SINGLE = [((), 0.4, 0), (("arrival",), 0.6, 1)]
BATCHES = [((), 0.7, 0), (("arrival",), 0.2, 1), (("arrival",), 0.1, 2)]
LABELLED_BATCHES = [(("arrival",) * size, chance, size) for _, chance, size in BATCHES]


def slotted(arrivals, services, servers, measures=None, **options):
    """`arrivals` has labels, a probability and a number who come. `services(n)` has the number who are left."""

    def transitions(s, p):
        for (first, a, come), (second, b, left) in itertools.product(arrivals, services(s.n)):
            yield Transition(first + second, a * b, n=left + come)

    queue = Queue("arrival", lambda s, p: {"departure": min(s.n, servers)}, **options)
    return Model(
        "m", parameters={}, start={"n": 0}, transitions=transitions, queue=queue, measures=measures, time="discrete"
    )


def by_littles_law(arrivals, services, top=200):
    steps = np.zeros((top + 1, top + 1))
    for n in range(top + 1):
        for (_, a, come), (_, b, left) in itertools.product(arrivals, services(n)):
            steps[n, min(left + come, top)] += a * b
    return stationary(steps) @ np.arange(top + 1) / sum(chance * come for _, chance, come in arrivals)


def bulk(n):
    """Its label occurs in an empty system too."""
    return [(("departure",), 0.4, n - min(n, 3)), ((), 0.6, n)]


def one_or_two(n):
    return [(("departure",), 0.4, n - 1), (("departure",), 0.3, max(n - 2, 0)), ((), 0.3, n)] if n else [((), 1, 0)]


def feedback(n):
    return [(("departure",), 0.7, n - 1), (("back",), 0.2, n), ((), 0.1, n)] if n else [((), 1, 0)]


def feedback_at_two_servers(n):
    one = [(("departure",), 0.5), (("back",), 0.3), ((), 0.2)]
    both = [(a + b, x * y) for (a, x), (b, y) in itertools.product(one, one)]
    return [(labels, chance, n - labels.count("departure")) for labels, chance in [[((), 1)], one, both][min(n, 2)]]


@pytest.mark.parametrize(
    ("arrivals", "services", "servers"),
    [
        (SINGLE, bulk, 3),
        (BATCHES, bulk, 3),
        (SINGLE, one_or_two, 2),
        (LABELLED_BATCHES, one_or_two, 2),
        (BATCHES, feedback, 1),
        (SINGLE, feedback_at_two_servers, 2),
    ],
)
def test_the_sojourn_keeps_to_littles_law(arrivals, services, servers):
    solution = qjax.solve(slotted(arrivals, services, servers, rejoins="back"), ["mean_sojourn", "sojourn_moment(1)"])
    assert_allclose(list(solution.measures.values()), by_littles_law(arrivals, services), rtol=1e-9)


def test_a_slot_that_does_not_say_how_many_come_has_no_customer_measures():
    model = slotted(BATCHES, one_or_two, 2)
    with pytest.warns(UserWarning, match="Repeat a label"):
        found = qjax.solve(model).measures
    assert np.isnan(found["mean_sojourn"])
    assert_allclose(found["mean_level"], 0.4 * by_littles_law(BATCHES, one_or_two), rtol=1e-9)
    with pytest.raises(qjax.InputError, match="Repeat a label"):
        qjax.solve(model, "wait_tail(1)")


def test_one_who_comes_by_another_label_is_not_lost_beside_a_departure():
    arrivals = [((), 0.6, 0), (("arrival",), 0.2, 1), (("transfer",), 0.2, 1)]
    with pytest.warns(UserWarning, match="list each label that brings customers"):
        assert np.isnan(qjax.solve(slotted(arrivals, feedback, 1), "mean_sojourn").measures["mean_sojourn"])


def test_a_count_has_each_arrival_of_a_slot():
    """Each slot starts and stops the period, so the count is the size of one slot's batch."""
    measures = {"came": qjax.Count("arrival", lambda t, p: True, lambda t, p: True)}
    model = slotted(LABELLED_BATCHES, bulk, 3, measures)
    found = qjax.solve(model, ["mean_came", "came_moment(2)", "came_pmf(2)"]).measures
    assert_allclose(list(found.values()), [0.4, 0.6, 0.1], rtol=1e-9)


def test_joins_picks_the_transitions_that_bring_a_customer():
    queue = Queue("arrival", lambda s, p: {"departure": min(s.n, 1)})

    def transitions(s, p):
        yield Transition("arrival", 1.0, n=min(s.n + 1, 3))
        yield Transition("departure", s.n > 0, n=s.n - 1)

    model = Model(
        "m", parameters={}, start={"n": 0}, transitions=transitions, queue=queue, measures={"x": Flow(queue.joins)}
    )
    assert_allclose(qjax.solve(model, "x").measures["x"], 3 / 4)
