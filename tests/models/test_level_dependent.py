"""Servers as data, abandonment and retrials, against a separate program's values and closed forms."""

import jax
import numpy as np
import pytest
from examples import reference
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import qjax

FAMILIES = reference("families")


def columns(family, part):
    cases = FAMILIES[family]
    return {name: np.array([case[part][name] for case in cases]) for name in cases[0][part]}


def erlang_c(load, c):
    blocked = np.exp(stats.poisson.logpmf(c, load) - stats.poisson.logcdf(c, load))
    return blocked / (1 - load / c * (1 - blocked))


def test_erlang_a(kernel):
    given, right = columns("erlang_a", "params"), columns("erlang_a", "values")
    names = {"L": "mean_in_system", "mean_Wserved": "mean_wait_if_served", "mean_W": "mean_wait", "var_W": "var_wait"}
    names |= {"p_abandon": "p_abandon", "p_wait": "p_wait"}
    solution = qjax.solve("erlang_a", names.values(), lam=given["lam"], mu=1, c=given["c"], gamma=given["theta"])
    assert (solution.error_bound <= 1e-9).all()
    for key, name in names.items():
        assert_allclose(solution.measures[name], right[key], rtol=1e-8)
    assert_allclose(np.diag(solution.service_level(given["t"])), right["service_level"], rtol=0, atol=1e-8)
    if kernel == "native":
        assert_allclose(np.diag(solution.wait_tail(given["t"])), right["W_tail"], rtol=0, atol=1e-8)


def test_erlang_a_with_a_thousand_agents_against_the_offered_wait():
    lam, c, gamma, t = 1020.0, 1000, 0.5, 0.05

    def density(x):
        """Of the wait of a customer who never abandons, over the probability of c - 1 present (Baccelli, Hebuterne)."""
        return lam * np.exp(lam / gamma * -np.expm1(-gamma * x) - c * x)

    free = np.exp(stats.poisson.logcdf(c - 1, lam) - stats.poisson.logpmf(c - 1, lam))
    total = free + integrate.quad(density, 0, 2, epsrel=1e-12)[0]
    in_time = integrate.quad(lambda x: density(x) * np.exp(-gamma * x), 0, t, epsrel=1e-12)[0]
    solution = qjax.solve("erlang_a", ["p_wait", f"service_level({t})"], lam=lam, mu=1, c=c, gamma=gamma)
    assert_allclose(list(solution.measures.values()), [1 - free / total, (free + in_time) / total], rtol=1e-8)


def test_erlang_a_is_stable_at_any_load_unless_nobody_abandons():
    solution = qjax.solve("erlang_a", "mean_in_system", lam=[300, 3, 1], mu=1, c=2, gamma=[1, 0, 0])
    assert solution.status.name.tolist() == ["ok", "unstable", "ok"]
    assert_allclose(solution.measures["mean_in_system"], [300, np.nan, 4 / 3], rtol=1e-9)


def test_classical_retrial(kernel):
    given, right = columns("linear_retrial", "params"), columns("linear_retrial", "values")
    names = ["mean_in_orbit", "p_blocked"]
    solution = qjax.solve("classical_retrial", names, lam=given["lam"], mu=1, c=given["c"], gamma=given["nu"])
    assert_allclose(list(solution.measures.values()), [right["orbit"], right["p_block"]], rtol=1e-8)


def test_the_classical_retrial_queue_is_unstable_from_full_load():
    solution = qjax.solve("classical_retrial", "mean_in_orbit", lam=[1.0, 1.01, 0.5], mu=1, c=1, gamma=[1, 1, 0])
    assert solution.status.name.tolist() == ["unstable"] * 3


def test_a_gradient_raises_the_cut_too(kernel):
    def closed_form(lam, gamma):
        return lam / (1 - lam) * (lam + lam / gamma)

    def orbit(lam, gamma):
        return qjax.solve("classical_retrial", "mean_in_orbit", lam=lam, mu=1, c=1, gamma=gamma).measures[
            "mean_in_orbit"
        ]

    assert_allclose(jax.grad(orbit, (0, 1))(0.9, 0.5), jax.grad(closed_form, (0, 1))(0.9, 0.5), rtol=1e-8)


def test_the_orbit_has_the_negative_binomial_distribution_while_the_server_is_idle():
    solution = qjax.solve("classical_retrial", [], lam=0.8, mu=1, c=1, gamma=0.5)
    assert solution.states(400)[0] == {"orbit": 400, "busy": 0}
    assert_allclose(solution.state_probabilities(400)[0], 0.2 * stats.nbinom.pmf(400, 1.6, 0.2), rtol=1e-8)
    with pytest.raises(qjax.InputError, match="no levels that repeat"):
        _ = solution.R


def test_multi_server_working_vacation():
    (case,) = FAMILIES["multi_server_working_vacation"]
    names = ["mean_in_system", "mean_normal_servers", "mean_wait", "var_wait", "wait_tail(1)"]
    given = {name: value for name, value in case["params"].items() if name != "t"}
    solution = qjax.solve("multi_server_working_vacation", names, **given)
    assert_allclose(list(solution.measures.values()), list(case["values"].values()), rtol=1e-8)


def test_every_number_of_servers_shares_one_program(compilations):
    c = np.arange(1, 1001)
    load = c - 0.7 * np.sqrt(c)
    tail = qjax.solve("mmc", "wait_tail(0.05)", lam=load, mu=1, c=c).measures["wait_tail(0.05)"]
    assert_allclose(tail, erlang_c(load, c) * np.exp(-0.05 * (c - load)), rtol=0, atol=1e-8)
    assert len([it for it in compilations if it["fun_name"] in ("program", "jit(_by_xla)")]) == 1


def test_ten_thousand_servers():
    solution = qjax.solve("mmc", ["p_wait", "mean_wait", "wait_cdf(0.1)"], lam=10_000, mu=1, c=10_106)
    assert_allclose(list(solution.measures.values()), [0.201936916646615, 0.00190506525138316, 0.99999496853782], 1e-8)


def test_large_buffers():
    solution = qjax.solve("mmc", ["p_blocked", "mean_in_system"], lam=0.9999, mu=1, c=1, capacity=40_000)
    assert_allclose(list(solution.measures.values()), [1.86535246177112e-06, 9252.91497773076], rtol=1e-9)
    solution = qjax.solve("mmc", "wait_quantile(0.99)", lam=0.999, mu=1, c=1, capacity=4096)
    assert_allclose(solution.measures["wait_quantile(0.99)"], 3631.91519753418, rtol=1e-6)


def test_a_queue_with_no_waiting_room():
    names = ["wait_cdf(1)", "sojourn_cdf(1)"]
    solution = qjax.solve("mmc", names, lam=1, mu=1, c=2, capacity=[2, 3, 4])
    assert_allclose(solution.measures[names[0]], [1, 0.972932943352677, 0.938483962165176], rtol=1e-8)
    assert_allclose(solution.measures[names[1]][0], -special.expm1(-1), rtol=1e-8)


def test_a_number_of_servers_is_whole():
    assert qjax.solve("mmc", "p_wait", lam=1, mu=1, c=[2, 2.5]).status.name.tolist() == ["ok", "invalid"]
    with pytest.raises(qjax.InputError, match="c must be a whole number"):
        qjax.solve("mmc", lam=1, mu=1, c=2.5)
