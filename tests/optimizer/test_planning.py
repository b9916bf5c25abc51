"""Plans with a value for each interval, against an exhaustive search and against taking each server away."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import qjax
from qjax import Intervals, Schedule

TARGET = "service_level(0.25)"


def staffed(model, lam, high=30, **params):
    hours = Intervals(range(np.shape(lam)[-1] + 1))
    options = {"minimize": "c", "subject_to": [f"{TARGET} >= 0.8"], "over": {"c": (1, high)}, "times": hours}
    return qjax.optimize(model, **options | params, lam=Schedule(hours.starts, lam, period_of(params, hours)), mu=1)


def period_of(params, hours):
    return len(hours) if params.get("initial") == "periodic" else None


def test_a_small_day_has_the_plan_of_the_exhaustive_search():
    plan = staffed("erlang_a", [3, 7, 2], gamma=0.5)
    assert plan.ok and plan.cost == 13 and plan.best["c"].tolist() == [2, 5, 6]
    assert_allclose(plan.measures[TARGET], [0.858619519, 0.815001090, 0.860798245], atol=1e-8)
    assert plan.to_pandas()[["time", "lam", "c"]].to_numpy().tolist() == [[0, 3, 2], [1, 7, 5], [2, 2, 6]]


@pytest.mark.parametrize(("model", "params"), [("erlang_a", {"gamma": 0.5, "initial": "periodic"}), ("mmc", {})])
def test_no_server_can_be_taken_away(model, params):
    lam, hours = [4, 8, 12, 0, 6, 3], Intervals(range(7))
    best = staffed(model, lam, **params).best["c"]
    plans = np.vstack([best, (best - np.eye(6))[best > 1]])
    lam, plans = (Schedule(hours.starts, values, period_of(params, hours)) for values in (lam, plans))
    levels = qjax.transient(model, hours, measures=TARGET, lam=lam, c=plans, mu=1, **params).measures[TARGET]
    assert (levels[0] >= 0.8).all() and (levels[1:] < 0.8).any(1).all()


def test_a_batch_with_a_day_that_cannot_be_staffed():
    plan = staffed("erlang_a", [[3, 7, 2], [3, 70, 2], [3, -1, 2]], high=8, gamma=0.5)
    assert plan.status.name.tolist() == ["ok", "infeasible", "invalid"]
    assert_allclose(plan.cost, [13, np.nan, np.nan])


def test_a_continuous_control_and_a_cost_by_the_intervals_lengths():
    # The flow of arrivals is lam, so the best lam in each interval is its target.
    model = qjax.Model(
        "counter",
        parameters={"lam": qjax.Real()},
        start={"n": 0},
        transitions=lambda s, p: [qjax.Transition("tick", p.lam, n=s.n + 1)],
        measures={"ticks": qjax.Flow("tick")},
    )
    options = {"over": {"lam": (0, 5)}, "times": Intervals([0, 1, 3]), "target": Schedule([0, 1], [1.3, 2.9])}
    plan = qjax.optimize(model, minimize=lambda p: 1 + (p.ticks - p.target) ** 2, **options)
    assert_allclose(plan.best["lam"], [1.3, 2.9], atol=1e-3)
    assert_allclose(plan.cost, 3)


def test_bad_calls():
    with pytest.raises(qjax.InputError, match="At time 1: lam must be"):
        staffed("erlang_a", [3, -1], gamma=0.5)
    with pytest.raises(qjax.InputError, match="c is a Size"):
        staffed("map_ph_c", [3, 1], arrivals="EXA", service="EXS")
    with pytest.raises(qjax.InputError, match="needs its intervals"):
        staffed("erlang_a", [3, 1], gamma=0.5, times=[0, 1])
