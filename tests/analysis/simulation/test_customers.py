"""Simulation of customers who leave, rejoin or come in batches, of slots, and of fixed times."""

import numpy as np
import pytest

import qjax

SURE = {"confidence": 0.9999, "events": 5000}


def assert_covers(model, exact, **params):
    result = qjax.simulate(model, list(exact), **SURE | params)
    assert result.ok
    for name, value in exact.items():
        assert abs(result.measures[name] - value) <= result.half_width[name] <= 0.3 * value, name


def one_server(transitions, time="continuous", **options):
    queue = qjax.Queue("arrival", lambda s, p: {"departure": min(s.n, 1)}, **options)
    return qjax.Model("own", parameters={}, start={"n": 0}, transitions=transitions, queue=queue, time=time)


def test_abandonment():
    # With gamma = mu the level is Poisson, and every sojourn is exponential.
    exact = {"mean_level": 150, "sojourn_tail(1)": np.exp(-1), "var_sojourn": 1}
    result = qjax.simulate("erlang_a", list(exact), **SURE | {"events": 20_000}, lam=150, mu=1, gamma=1, c=2)
    for name, value in exact.items():
        assert abs(result.measures[name] - value) <= result.half_width[name] + 0.03 * value, name
    params, names = {"lam": 3, "mu": 1, "gamma": 0.5, "c": 2}, ["service_level(0.5)", "wait_tail(1)"]
    assert_covers("erlang_a", qjax.solve("erlang_a", names, **params).measures, **params)


def test_overloaded_retrials_are_unstable():
    assert qjax.simulate("classical_retrial", **SURE, lam=3, mu=1, gamma=0.01, c=1).status == "unstable"


def test_batches_and_feedback():
    def transitions(s, p):
        yield qjax.Transition("arrival", 0.25, n=s.n + 2)
        if s.n > 0:
            yield qjax.Transition("departure", 1, n=s.n - 1)
            yield qjax.Transition("feedback", 1)

    # The level is that of M/M/1 with pairs, of mean 1.5; Little's law gives the sojourn.
    assert_covers(one_server(transitions, rejoins="feedback"), {"sojourn_moment(1)": 3})


def test_disasters():
    def transitions(s, p):
        yield qjax.Transition("arrival", 1, n=s.n + 1)
        if s.n > 0:
            yield qjax.Transition("departure", 1, n=s.n - 1)
            yield qjax.Transition("disaster", 0.5, n=0)

    # The level is geometric with the ratio 1/2, so a sojourn is exponential with the rate 1/2 + 1/2.
    assert_covers(one_server(transitions, leaves={"disaster": "last"}), {"sojourn_tail(1)": np.exp(-1)})


def test_phase_type_services_at_several_servers():
    params = {"arrivals": "EXA", "service": "ERS", "lam": 1, "mu": 1, "c": 2}
    assert_covers("map_ph_c", qjax.solve("map_ph_c", "sojourn_tail(1.5)", **params).measures, **params)


def test_slots():
    def transitions(s, p):
        ends = 0.5 * (s.n > 0)
        yield qjax.Transition("arrival", 0.25 * (1 - ends), n=s.n + 1)
        if s.n > 0:
            yield qjax.Transition(("arrival", "departure"), 0.25 * ends)
            yield qjax.Transition("departure", 0.75 * ends, n=s.n - 1)

    # The sojourn of Geo/Geo/1 is geometric, and ends with the probability (mu - lam) / (1 - lam).
    assert_covers(one_server(transitions, "discrete"), {"sojourn_pmf(1)": 1 / 3, "var_sojourn": 6}, events=30_000)


def test_fixed_services_each_have_a_clock():
    params = {"arrivals": "EXA", "service": qjax.Fixed(1.0)}
    with pytest.raises(qjax.InputError, match="Fixed"):
        qjax.transient("map_ph_c", 1.0, lam=0.5, c=1, **params)
    assert_covers("map_ph_c", {"mean_wait": 0.5}, lam=0.5, c=1, **params)
    found = qjax.simulate("map_ph_c", ["sojourn_moment(1)", "wait_moment(1)"], **SURE, lam=2, c=3, **params).measures
    assert abs(found["sojourn_moment(1)"] - found["wait_moment(1)"] - 1) < 0.002
