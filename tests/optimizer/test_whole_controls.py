"""Controls that are whole thresholds, against the closed forms of an M/M/1 queue that starts at the N-th customer."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import qjax
from qjax.optimizer.search.trials import Trials


def transitions(s, p):
    yield qjax.Transition("arrival", p.lam * (s.n + 1 < p.N), n=s.n + 1)
    yield qjax.Transition("arrival", p.lam * (s.n + 1 >= p.N), n=s.n + 1, on=True)
    if s.on and s.n > 0:
        yield qjax.Transition("departure", 1, n=s.n - 1, on=s.n > 1)


QUEUE = qjax.Model(
    "switched",
    parameters={"lam": qjax.Real(positive=True), "N": qjax.Threshold(whole=True)},
    start={"n": 0, "on": False},
    transitions=transitions,
    measures={
        "crowd": qjax.Mean(lambda s, p: s.n),
        "switches": qjax.Flow(lambda t, p: t.after.on and not t.before.on),
    },
)
LIMITS = {"subject_to": ["switches <= rare", "crowd <= room"], "measures": ["crowd", "switches"]}
N = np.arange(1, 201)


def problems(count):
    random = np.random.default_rng(0)
    lam, rare = random.uniform(0.1, 0.9, count), 10 ** random.uniform(-2.8, -0.5, count)
    return {"lam": lam, "rare": rare, "room": np.full(count, 1e3)}


def feasible(lam, rare, room):
    lam, rare, room = lam[:, None], rare[:, None], room[:, None]
    return (lam * (1 - lam) / N <= rare) & (lam / (1 - lam) + (N - 1) / 2 <= room)


@pytest.fixture
def evaluations(monkeypatch):
    counts, evaluate = [], Trials.evaluate
    monkeypatch.setattr(
        Trials, "evaluate", lambda self, tried: counts.append(len(tried.owner)) or evaluate(self, tried)
    )
    return counts


def test_the_least_feasible_value_takes_few_evaluations(evaluations):
    given = problems(3000)
    found = qjax.optimize(QUEUE, minimize="N", over={"N": (1, 200)}, **LIMITS, **given)
    assert found.ok.all()
    assert found.best["N"].tolist() == N[feasible(**given).argmax(-1)].tolist()
    assert_allclose(found.neighbours["N-1"], np.where(found.best["N"] > 1, np.inf, np.nan))
    assert_allclose(found.neighbours["N+1"], found.best["N"] + 1)
    assert (found.binding_constraints["switches <= rare"] == (found.best["N"] > 1)).all()
    assert sum(evaluations) < 6 * 3000


@pytest.mark.parametrize("sign", [1, -1])
def test_any_interval_of_feasible_values_is_found(sign):
    """Many are narrow and in the middle of the range, and some are empty."""
    given = problems(600) | {"room": np.random.default_rng(1).uniform(1, 110, 600)}
    given["lam"][:2] = 1.5, -1
    found = qjax.optimize(QUEUE, minimize="sign * N", over={"N": (1, 200)}, sign=sign, **LIMITS, **given)
    allowed = feasible(**given)[2:]
    least = np.where(allowed, sign * N, np.inf).min(-1)
    assert found.status.name.tolist() == ["infeasible", "invalid", *np.where(allowed.any(-1), "ok", "infeasible")]
    assert_allclose(found.cost[2:], np.where(allowed.any(-1), least, np.nan))
    assert 20 < allowed.any(-1).sum() < 580


def test_a_cost_that_is_not_monotone_is_not_bisected():
    given = problems(600)
    found = qjax.optimize(QUEUE, minimize="abs(N - 50.2)", over={"N": (1, 200)}, **LIMITS, **given)
    assert found.best["N"].tolist() == np.maximum(N[feasible(**given).argmax(-1)], 50).tolist()


def test_a_limit_that_is_met_to_the_last_digit_is_judged_by_a_plain_solve():
    lam, thresholds = np.linspace(0.31, 0.87, 12), np.arange(12) % 6 + 2
    crowd = np.array([qjax.solve(QUEUE, lam=x, N=n).measures["crowd"] for x, n in zip(lam, thresholds, strict=True)])
    goal = {"minimize": "-N", "subject_to": "crowd <= room", "over": {"N": (1, 20)}, "measures": ["crowd"]}
    room = np.stack([crowd, np.nextafter(crowd, 0)])
    found = qjax.optimize(QUEUE, **goal, lam=lam, room=room)
    assert found.ok.all() and (found.measures["crowd"] <= room).all()
    assert found.best["N"].tolist() == [thresholds.tolist(), (thresholds - 1).tolist()]


def test_a_study_treats_a_whole_threshold_as_a_size(tmp_path):
    study = {"model": QUEUE, "measures": ["crowd", "switches"], "params": {"lam": 0.5}}
    table = qjax.load(qjax.sweep(study | {"sweep": {"N": [3, 1.5, 0]}}, tmp_path, progress=False).folder)
    assert table["status"].tolist() == ["ok", "invalid", "invalid"]
    assert_allclose(table["crowd"], [2, np.nan, np.nan])
    with pytest.raises(qjax.InputError, match="N is not continuous"):
        qjax.sweep(study | {"sweep": {"N": [3]}, "sensitivities": ["N"]}, tmp_path)
    with pytest.raises(qjax.InputError, match="N must be a whole number"):
        qjax.sweep(study | {"params": {"lam": 0.5, "N": 1.5}}, tmp_path)


def test_a_search_follows_a_change_in_what_the_model_reads():
    def served(s, p):
        yield qjax.Transition("arrival", 7.5, n=s.n + 1)
        yield qjax.Transition("departure", np.minimum(s.n, p.c) * speed, n=s.n - 1)

    model = qjax.Model("pool", parameters={"c": qjax.Threshold(whole=True)}, start={"n": 0}, transitions=served)
    for speed in (1, 2):
        assert qjax.optimize(model, minimize="c", over={"c": (1, 9)}, measures=[]).best == {"c": 8 / speed}
