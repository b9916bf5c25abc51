"""Textbook formulas, and those of the papers that are right."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

import qjax


def erlang_c(load, servers):
    blocked = 1.0
    for count in range(1, servers + 1):
        blocked = load * blocked / (count + load * blocked)
    return blocked / (1 - load / servers * (1 - blocked))


@pytest.mark.parametrize(("lam", "c"), [(0.5, 1), (2.5, 3), (280.0, 300)])
def test_erlang_c(lam, c):
    solution = qjax.solve("mmc", lam=lam, mu=1.0, c=c)
    waits, times = erlang_c(lam, c), np.array([0, 0.1, 1])
    assert_allclose(solution.measures["p_wait"], waits, rtol=1e-11)
    assert_allclose(solution.measures["mean_sojourn"], waits / (c - lam) + 1, rtol=1e-11)
    assert_allclose(solution.wait_tail(times), waits * np.exp((lam - c) * times), atol=1e-8)
    assert_allclose(solution.wait_quantile(0.99), np.log(waits / 0.01) / (c - lam), rtol=1e-7)


@pytest.mark.parametrize("capacity", [2, 7, 2000])
def test_a_finite_queue_at_any_load(capacity):
    lam = np.array([0.3, 1.0, 2.0, 5.0])
    logs = np.c_[0 * lam, np.cumsum(np.log(lam[:, None] / np.minimum(np.arange(1, capacity + 1), 2)), axis=1)]
    exact = np.exp(logs - logs.max(1, keepdims=True))
    exact /= exact.sum(1, keepdims=True)
    solution = qjax.solve("mmc", lam=lam, mu=1.0, c=2, capacity=capacity)
    assert_allclose(solution.measures["p_blocked"], exact[:, -1], rtol=1e-9, atol=1e-170)
    assert_allclose(solution.measures["mean_in_system"], exact @ np.arange(capacity + 1), rtol=1e-9)
    assert_allclose(solution.measures["mean_sojourn"], solution.measures["mean_wait"] + 1, rtol=1e-9)


def test_pollaczek_khinchine_from_light_to_heavy_traffic(kernel):
    load = np.array([1e-9, 0.5, 1 - 2.0**-10, 1 - 2.0**-30])
    solution = qjax.solve("map_ph_c", arrivals="EXA", service="ERS", c=1, lam=load, mu=1.0)
    assert solution.ok.all()
    assert_allclose(solution.measures["mean_in_queue"], 0.75 * load**2 / (1 - load), rtol=1e-6)


def test_heavy_traffic_from_blocks(kernel):
    load = 1 - 2.0**-30
    busy = {"local": np.array([[-2 - load, 2], [0, -2 - load]]), "up": load * np.eye(2)}
    levels = [
        qjax.Level(local=[[-load]], up=[[load, 0]]),
        qjax.Level(down=[[0], [2]], **busy),
        qjax.Level(down=[[0, 0], [2, 0]], **busy),
    ]
    assert_allclose(qjax.solve_qbd(levels).measures["mean_level"], load + 0.75 * load**2 / (1 - load), rtol=1e-6)


def test_several_servers_with_phases_that_change_nothing():
    disguised = qjax.PH([0.3, 0.7], [[-3.0, 2.0], [0.5, -1.5]])  # either phase ends at rate 1
    solution = qjax.solve("map_ph_c", arrivals=qjax.MAP.poisson(3.2), service=disguised, c=4)
    assert_allclose(solution.measures["mean_wait"], erlang_c(3.2, 4) / 0.8, rtol=1e-11)
    assert_allclose(solution.sojourn_cdf([1, 4]), qjax.solve("mmc", lam=3.2, mu=1, c=4).sojourn_cdf([1, 4]), atol=1e-9)


@pytest.mark.parametrize("delay", ["exponential", "deterministic"])
def test_deng_braun_and_zhao(delay):
    lam, mu, theta1, theta2, K = 4.0, 6.0, 1.5, 0.7, np.array([1, 2, 16, 300])
    m = qjax.solve("delayed_vacation", lam=lam, mu=mu, theta1=theta1, theta2=theta2, K=K, delay=delay).measures
    rho, growth = lam / mu, math.exp(lam / theta1)
    if delay == "exponential":
        cycle = lam * theta1 + lam * theta2 + K * theta1 * theta2
        p1, p20 = lam * theta2 * (1 - rho) / cycle, theta1 * theta2 * (1 - rho) / cycle
        extra = theta1 * theta2 / cycle * (K * (K - 1) / 2 + (lam / theta2) ** 2 + K * lam / theta2)
    else:
        cycle = lam - theta2 + growth * theta2 + K * theta2
        p1, p20 = (growth - 1) * (1 - rho) * theta2 / cycle, (1 - rho) * theta2 / cycle
        extra = (2 * lam**2 + 2 * K * lam * theta2 + K * (K - 1) * theta2**2) / (2 * theta2 * cycle)
    wait = (
        p20 / ((mu - lam) * theta2) * (lam * mu / theta2 + lam**2 / (mu - lam) + K * mu)
        + K * (K - 1) * mu * p20 / (2 * lam * (mu - lam))
        + lam * (p1 + p20 * K) / (mu - lam) ** 2
    )
    assert_allclose(m["mean_in_system"], rho / (1 - rho) + extra, rtol=1e-11)
    assert_allclose(m["mean_wait"], wait, rtol=1e-11)
    assert_allclose(m["mean_wait_given_wait"], wait / (1 - p1), rtol=1e-11)
    assert_allclose(m["mean_operational_period"], 1 / (lam * p20), rtol=1e-11)


def test_servers_who_each_finish_their_own_cycle(kernel):
    lam, mu, first = (
        1.0,
        np.array([[2.0, 1.3, 4.0], [2.0, 0.9, 4.0]])[:, None],
        np.array([[0.2, 0.5, 0.3], [0.6, 0, 0.4]]),
    )
    solution = qjax.solve("replacing_servers", lam=lam, mu=mu, first=first, handover=np.eye(3))
    # The slow server is harmless only while it never starts.
    assert solution.status.name.tolist() == [["ok", "ok"], ["unstable", "ok"]]
    empty = np.where(solution.ok, 1 / (1 + lam * (first / (mu - lam)).sum(-1)), np.nan)
    assert_allclose(solution.measures["p_empty"], empty, rtol=1e-12)
    assert_allclose(solution.measures["mean_in_queue"], empty * (first * (lam / (mu - lam)) ** 2).sum(-1), rtol=1e-12)


def test_stand_by_servers_are_away_independently():
    m = qjax.solve("standby", lam=1, mu=1, nu=0.4, alpha=0.3, beta=0.9).measures
    assert_allclose([m["p_none_away"], m["p_one_away"], m["p_both_away"]], [9 / 16, 6 / 16, 1 / 16], rtol=1e-12)


def test_symmetric_reserve_channel():
    lam, mu, N, n = 1.4, 2.0, np.array([1, 4, 7, 7]), np.array([1, 2, 1, 7])
    names = ["p_empty", "mean_off_period", "mean_on_period", "var_on_period"]
    m = qjax.solve("reserve_channel", names, lam=lam, mu=mu, N=N, n=n, variant="symmetric").measures
    rho, width = lam / mu, N - n + 1
    assert_allclose(
        1 / m["p_empty"], 1 / (1 - rho) - width * rho ** (N + 1) / ((2 - rho) * (1 - rho**width)), rtol=1e-12
    )
    off = (1 - rho**width) / (lam * rho**N * (1 - rho) ** 2) - width * rho / (lam * (1 - rho))
    assert_allclose(m["mean_off_period"], off, rtol=1e-12)
    assert_allclose(m["mean_on_period"], width * rho / ((2 - rho) * lam), rtol=1e-12)
    assert_allclose(m["var_on_period"], width * (2 + rho) / (mu**2 * (2 - rho) ** 3), rtol=1e-10)


def test_a_period_too_rare_for_a_double_is_right_or_nan():
    N = np.arange(100, 200)
    found = qjax.solve("reserve_channel", lam=0.1, mu=1, N=N, n=1, variant="symmetric").measures["mean_on_period"]
    known = np.isfinite(found)
    assert known[:45].all()
    assert_allclose(found[known], N[known] / 1.9, rtol=1e-10)


def test_indices_of_the_retrial_chapters():
    common = {"arrivals": "EXA", "service": "HES", "lam": 1.0, "mu": 3.0, "eta": 0.4, "theta": 0.6, "beta": 5.0}
    completes = qjax.PH([0.9, 0.1], np.diag([-1.9, -0.19])).rescaled(0.6 * 3).laplace(0.4)
    m = qjax.solve("retrial_working_vacation", **common).measures
    assert_allclose(m["p_service_completes_slow"], completes, rtol=1e-12)
    assert_allclose(m["thesis_p_srt"], m["successful_retrial_rate"] / 6, rtol=1e-12)
    assert_allclose(
        qjax.solve("retrial_buffer", L=2, **common).measures["p_service_completes_slow"], completes, rtol=1e-12
    )


def test_shares_of_time_and_of_transitions():
    mu, first = np.array([2.0, 1.3]), np.array([0.2, 0.8])
    solution = qjax.solve("replacing_servers", lam=1.0, mu=mu, first=first, handover=np.eye(2))
    expected = solution.measures["p_empty"] * first / (mu - 1)
    assert_allclose(solution.p_server_works([1, 0, 5]), [expected[1], expected[0], 0], rtol=1e-12)

    # The mean time to climb from j to N + 1 in M/M/1, over the j at which the reserve is switched off.
    lam, N, j = 0.8, 6, np.arange(4)
    solution = qjax.solve("reserve_channel", lam=lam, mu=1.0, N=N, n=3)
    climbs = (1 - lam ** (N - j + 1)) / (lam * (1 - lam) ** 2 * lam**N) - (N - j + 1) / (1 - lam)
    assert_allclose(solution.p_left_at_switch_off(j) @ climbs, solution.measures["mean_off_period"], rtol=1e-12)


def test_parts_of_the_operational_period():
    lam, mu, theta1, theta2, K = 1.0, 2.0, 1.5, 0.7, 4
    wins = math.exp(-lam / theta1)
    expected = {
        "p_delay_runs_out": wins,
        "mean_delay_period": (1 - wins) / lam,
        "mean_interrupted_delays": 1 / wins - 1,
        "mean_vacation": K / lam + 1 / theta2,
        "mean_present_at_return": K + lam / theta2,
        "mean_busy_after_delay": 1 / (mu - lam),
        "mean_busy_after_vacation": (K + lam / theta2) / (mu - lam),
    }
    point = {"lam": lam, "mu": mu, "theta1": theta1, "theta2": theta2, "K": K, "delay": "deterministic"}
    measures = qjax.solve("delayed_vacation", list(expected), **point).measures
    assert_allclose(list(measures.values()), list(expected.values()), rtol=1e-11)
