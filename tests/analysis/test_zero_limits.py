"""An interval with no arrivals has the limits of its measures."""

import jax
import numpy as np
import pandas as pd
import pytest

import qjax

LIMITS = {"p_wait": 0, "mean_wait": 0, "wait_cdf(20)": 1, "wait_quantile(0.9)": 0, "utilization": 0, "p_empty": 1}


@pytest.mark.parametrize(
    ("model", "params", "more"),
    [
        ("mmc", {}, {"p_blocked": 0, "sojourn_tail(240)": np.exp(-1)}),
        ("erlang_a", {"gamma": 0.01}, {"p_served": 1, "service_level(20)": 1, "p_abandon": 0}),
        ("map_ph_c", {"arrivals": "MPA", "service": "ERS"}, {}),
    ],
)
def test_a_queue_with_no_arrivals(model, params, more):
    expected = {**LIMITS, **more, "mean_sojourn": 240}
    found = qjax.solve(model, list(expected), lam=[0, 0.001, -1], mu=1 / 240, c=2, **params)
    assert found.ok.tolist() == [True, True, False]
    assert {name: float(x[0]) for name, x in found.measures.items()} == pytest.approx(expected, rel=1e-8, abs=0)
    assert found.measures["utilization"][1] > 0.1


def test_a_measure_that_grows_without_bound_is_infinite():
    from qjax.models import _shared, mmc

    model = qjax.Model(
        "cycles",
        parameters=_shared.SERVER_POOL,
        start={"n": 0},
        transitions=mmc.transitions,
        measures=_shared.busy_period_measures(),
    )
    found = qjax.solve(model, lam=0, mu=4, c=1)
    assert found.ok
    assert (found.measures["mean_busy_period"], found.measures["mean_busy_cycle"]) == (pytest.approx(0.25), np.inf)


def test_only_the_derivative_by_the_parameter_at_its_limit_is_missing():
    def sojourn(lam, mu):
        return qjax.solve("mmc", "mean_sojourn", lam=lam, mu=mu, c=1).measures["mean_sojourn"].sum()

    by_lam, by_mu = jax.grad(sojourn, (0, 1))(np.array([0.0, 1.0]), np.array([2.0, 3.0]))
    np.testing.assert_allclose(by_lam, [np.nan, 1 / 4])
    np.testing.assert_allclose(by_mu, [-1 / 4, -1 / 4])


def test_sweeps_and_the_optimizer_take_no_arrivals():
    table = qjax.sweep(
        {"model": "mmc", "params": {"mu": 1, "c": 1}, "sweep": {"lam": [0, 0.5]}, "measures": ["p_wait"]}
    )
    assert list(table["p_wait"]) == [0, pytest.approx(0.5)]
    best = qjax.optimize("mmc", minimize="c", over={"c": (1, 8)}, subject_to="p_wait <= 0.2", lam=[0, 1], mu=1)
    assert best.best["c"].tolist() == [1, 3]


def test_a_limit_that_is_out_of_reach_is_refused():
    with pytest.raises(qjax.InputError, match="lam must be above 0 here"):
        qjax.solve("mmc", "p_wait", lam=0, mu=1e-45, c=1)
    with pytest.raises(qjax.InputError, match="only in the steady state"):
        qjax.simulate("mmc", "p_wait", lam=0, mu=1, c=1)


def test_an_interval_with_no_calls_may_have_a_handling_time_of_zero():
    found = qjax.solve("mmc", ["mean_sojourn", "wait_cdf(20)"], lam=np.array([0, 1.0]), mu=np.inf, c=2)
    assert found.status.name.tolist() == ["ok", "invalid"]
    assert (found.measures["mean_sojourn"][0], found.measures["wait_cdf(20)"][0]) == (0, pytest.approx(1))
    study = {
        "model": "mmc",
        "points": pd.DataFrame({"calls": [0, 4, 31], "aht": [0, 190, 205]}),
        "derived": {"lam": "calls / 1800", "mu": "1 / aht"},
        "optimize": {"minimize": "c", "subject_to": "wait_cdf(20) >= 0.8", "over": {"c": [0, 10]}},
    }
    with pytest.warns(UserWarning, match="no c below 1"):
        assert qjax.sweep(study, progress=False)["c"].tolist() == [1, 2, 6]
