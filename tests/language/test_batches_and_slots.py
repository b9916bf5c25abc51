"""Jumps of the level, batch arrivals, feedback and discrete time, against a separate program and closed forms."""

import jax
import numpy as np
import pytest
from cut_chain import stationary
from examples import gallery, reference
from numpy.testing import assert_allclose
from scipy import stats

import qjax
from qjax import BMAP, Arrivals, Flow, Model, Period, Real, Size, Threshold, Transition

FAMILIES = reference("families")


def check(family, model, names, **params):
    solution = qjax.solve(model, names, **params)
    assert_allclose(list(solution.measures.values()), list(FAMILIES[family][0]["values"].values()), rtol=1e-8)


def compound_poisson(lam, sizes):
    return BMAP([[[-lam]], *([[lam * size]] for size in sizes)])


def test_a_customer_of_a_batch_waits_for_those_ahead_in_it(kernel):
    names = ["mean_in_system", "level_tail(10)", "mean_wait", "var_wait", "wait_tail(5)"]
    check("batch_arrivals", "map_ph_c", names, arrivals=compound_poisson(0.4, [0.5, 0.3, 0.2]), service="EXS", c=1)


def test_geometric_batches_written_out():
    arrivals = compound_poisson(0.15, stats.geom.pmf(np.arange(1, 131), 0.2))
    check(
        "geometric_batches",
        "map_ph_c",
        ["mean_in_system", "mean_sojourn", "sojourn_tail(20)"],
        arrivals=arrivals,
        service="EXS",
        c=1,
    )


def test_batches_are_unstable_by_their_customers_and_have_derivatives():
    def present(lam):
        return qjax.solve(
            "map_ph_c", "mean_in_system", arrivals=compound_poisson(1, [0, 0, 1]), service="EXS", c=1, lam=lam
        )

    assert present(1.01).status == "unstable"
    assert_allclose(jax.grad(lambda lam: present(lam).measures["mean_in_system"])(0.5), 2 / 0.5**2, rtol=1e-8)


@pytest.mark.parametrize("kind", [Size, Threshold])
def test_as_much_of_a_batch_enters_as_there_is_room_for(kind):
    def transitions(s, p):
        yield Transition("arrival", p.arrivals * (s.n < p.K), n=s.n + 1)
        yield Transition("lost", p.arrivals * (s.n >= p.K))
        yield Transition("departure", s.n > 0, n=s.n - 1)

    parameters, measures = {"arrivals": Arrivals(), "K": kind()}, {"lost": Flow("lost")}
    model = Model("m", parameters=parameters, start={"n": 0}, transitions=transitions, measures=measures)
    generator = np.eye(6, k=-1)
    generator[np.arange(6), np.minimum(np.arange(6) + 3, 5)] += 0.4
    lost = 0.4 * stationary(generator) @ np.maximum(np.arange(6) - 2, 0)
    assert_allclose(qjax.solve(model, arrivals=compound_poisson(0.4, [0, 0, 1]), K=5).measures["lost"], lost)


def test_the_wait_before_a_disaster_keeps_to_littles_law():
    means = qjax.solve(gallery("disasters"), ["wait_moment(1)", "mean_wait"], lam=3, mu=2, xi=0.1, r=1).measures
    assert_allclose(*means.values(), rtol=1e-9)


def test_with_feedback_the_wait_ends_at_the_first_service():
    assert_allclose(qjax.solve(gallery("feedback"), "mean_wait", lam=0.5, mu=2, q=0.5).measures["mean_wait"], 1 / 2)


GEO = gallery("geo_geo_vacations")


def test_discrete_time(kernel):
    check(
        "geo_geo_vacations",
        GEO,
        ["mean_in_system", "mean_sojourn", "var_sojourn", "sojourn_tail(10)"],
        a=0.3,
        b=0.5,
        v=0.2,
    )


def test_times_are_whole_slots():
    measures = {"gap": Period("arrival", "arrival")}
    model = Model(
        "m", parameters=GEO.parameters, start=GEO.start, transitions=GEO.transitions, measures=measures, time="discrete"
    )
    solution, slots = qjax.solve(model, [], a=0.3, b=0.5, v=0.2), np.arange(5)
    assert_allclose(solution.gap_pmf(slots), stats.geom.pmf(slots, 0.3), rtol=0, atol=1e-11)
    assert_allclose(solution.gap_quantile([0.2, 0.9, 0.99999]), stats.geom.ppf([0.2, 0.9, 0.99999], 0.3))


@pytest.mark.parametrize("up", [lambda p: 0.7, lambda p: p.a])
def test_probabilities_above_1_name_their_state(up):
    def transitions(s, p):
        yield from [Transition("in", up(p), n=s.n + 1), Transition("out", 0.5 * (s.n > 0), n=s.n - 1)]

    model = Model("m", parameters={"a": Real()}, start={"n": 0}, transitions=transitions, time="discrete")
    with pytest.raises(qjax.ModelError, match=r"state \(n=1\).*probabilities of one slot add up to"):
        qjax.solve(model, a=0.7)
