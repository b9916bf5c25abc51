"""Numbers of servers, and chains that are cut, against plain birth-and-death sums."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import qjax

SWEEPS = Path(__file__).parents[2] / "sweeps"


def fewest_agents(lam, mu, time, target=0.8):
    """By the recursion of Erlang B. Also gives the service level."""
    load, blocked = lam / mu, 1.0
    for c in range(1, 10**5):
        blocked = load * blocked / (c + load * blocked)
        if (
            c > load
            and (level := 1 - c * blocked / (c - load * (1 - blocked)) * np.exp((lam - c * mu) * time)) >= target
        ):
            return c, level


def erlang_a_queue(lam, mu, c, gamma):
    """The mean number waiting."""
    n = np.arange(1, 20_000)
    weights = np.r_[0, np.cumsum(np.log(lam / (np.minimum(n, c) * mu + np.maximum(n - c, 0) * gamma)))]
    weights = np.exp(weights - weights.max())
    return weights[1:] @ np.maximum(n - c, 0) / weights.sum()


def mean_orbit(lam, mu, gamma):
    """Of M/M/1 with retrials."""
    return lam / (mu - lam) * (lam / mu + lam / gamma)


def test_the_week_is_staffed(tmp_path):
    table = qjax.load(qjax.sweep(SWEEPS / "staffing.toml", tmp_path, progress=False).folder)
    week = pd.read_csv(SWEEPS / "staffing_week.csv")
    expected = [fewest_agents(calls / 1800, 1 / aht, 20) for calls, aht in zip(week["calls"], week["aht"], strict=True)]
    assert len(table) == 7 * 48 and (table["status"] == "ok").all()
    assert_allclose(table[["c", "wait_cdf(20)"]], expected, rtol=1e-8)


def test_a_range_of_a_million_agents_is_solved_with_low_bounds():
    goal = {"minimize": "c", "subject_to": "wait_cdf(20) >= 0.8", "over": {"c": (1, 10**6)}}
    found = qjax.optimize("mmc", **goal, lam=5, mu=1 / 240, measures=["wait_cdf(20)"])
    assert (found.status, found.best) == ("ok", {"c": 1214})
    assert found.measures["wait_cdf(20)"] == pytest.approx(0.818277871615642, rel=1e-8)


def test_the_fewest_agents_for_a_share_who_abandon():
    # A share of 0.2 would tie with that of 24 agents, who are never idle, and rounding would decide.
    lam, most = np.array([8.0, 8, 30]), np.array([0.01, 0.6, 0.21])
    goal = {"minimize": "c", "subject_to": "p_abandon <= most", "over": {"c": (1, 32)}, "measures": []}
    found = qjax.optimize("erlang_a", **goal, lam=lam, mu=1, gamma=0.02, most=most)
    shares = np.array([[0.02 * erlang_a_queue(rate, 1, c, 0.02) / rate for c in range(1, 33)] for rate in lam])
    assert found.ok.all()
    assert found.best["c"].tolist() == ((shares <= most[:, None]).argmax(-1) + 1).tolist()


def test_the_cut_is_raised_for_the_problem_whose_optimum_lies_above_it():
    price = np.array([1.0, 1000])
    goal = {"minimize": "mean_in_orbit + price*mu", "over": {"mu": (0.5, 5)}, "measures": ["mean_in_orbit"]}
    found = qjax.optimize("classical_retrial", **goal, lam=1, c=1, gamma=1, price=price, starts=2)
    least = [
        scipy.optimize.minimize_scalar(lambda mu, x=x: mean_orbit(1, mu, 1) + x * mu, bounds=(1.001, 5)).fun
        for x in price
    ]
    assert found.ok.all()
    assert_allclose(found.cost, least, rtol=1e-8)
    assert_allclose(found.measures["mean_in_orbit"], mean_orbit(1, found.best["mu"], 1), rtol=1e-8)


def test_a_sweep_gives_the_sensitivities_of_a_chain_that_is_cut(tmp_path):
    study = {"model": "erlang_a", "measures": ["mean_in_queue"], "sensitivities": ["lam"]}
    study |= {"params": {"mu": 1, "gamma": 0.1}, "sweep": {"c": [2, 7], "lam": [1, 20]}}
    table = qjax.load(qjax.sweep(study, tmp_path, progress=False).folder)
    queue = np.vectorize(lambda lam, c: erlang_a_queue(lam, 1, c, 0.1))
    lam, c = table["lam"], table["c"]
    assert_allclose(table["mean_in_queue"], queue(lam, c), rtol=1e-8)
    assert_allclose(table["d_mean_in_queue_d_lam"], (queue(lam + 1e-5, c) - queue(lam - 1e-5, c)) / 2e-5, rtol=1e-6)


def test_servers_and_places_are_chosen_together():
    """The lattice is too large to try whole, and the optimum is far along a staircase from where a plain walk ends."""
    goal = {"minimize": "c + 0.1*capacity", "subject_to": ["p_blocked <= 0.01", "mean_wait <= 0.2"], "measures": []}
    found = qjax.optimize("mmc", **goal, over={"c": (1, 300), "capacity": (1, 500)}, lam=30, mu=1)
    n, c = np.arange(120), np.arange(1, 60)[:, None]
    weights = np.cumprod(np.where(n > 0, 30 / np.clip(n, 1, c), 1), axis=-1)
    blocked = weights / weights.cumsum(-1)
    queue = (weights * np.maximum(n - c, 0)).cumsum(-1) / weights.cumsum(-1)
    feasible = (blocked <= 0.01) & (queue <= 0.2 * 30 * (1 - blocked))
    assert (found.status, found.cost) == ("ok", pytest.approx((c + 0.1 * n)[feasible].min()))
