import json
import math
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import linalg, stats

import qjax
from qjax.analysis.transient import evolution
from qjax.analysis.transient.solving import transient_measures

REFERENCE = [
    case
    for case in json.loads((Path(__file__).parents[2] / "reference/distributions.json").read_text())
    if "transient" in case
]
STANDBY = {"lam": 1.0, "mu": 1.0, "nu": 0.4, "alpha": 0.3, "beta": 0.9}
SLOW = {"arrivals": "MNA", "service": "ERS", "lam": 1.0, "mu": 2.5, "eta": 0.5, "theta": 0.6}


def birth_and_death(lam, mu, c, size, start, times):
    """The dense matrix exponential of M/M/c with `size` places: one row a level."""
    moves = np.diag(np.full(size, float(lam)), 1) + np.diag(mu * np.minimum(np.arange(1.0, size + 1), c), -1)
    return np.array([linalg.expm((moves - np.diag(moves.sum(1))) * time)[start] for time in times]).T


def assert_within_bound(result, name, exact):
    bound = result.error_bound[..., None] * np.maximum(1, np.abs(exact))
    assert (np.abs(result.measures[name] - exact) <= bound + 1e-13 * np.maximum(1, np.abs(exact))).all()


@pytest.fixture(params=["uniformization", "inversion"])
def method(request, monkeypatch):
    """Makes one method the cheaper."""
    monkeypatch.setattr(evolution, "SMALL_WORK", 0)
    monkeypatch.setattr(evolution.resolvent, "work", lambda *_: 0 if request.param == "inversion" else math.inf)
    return request.param


@pytest.mark.parametrize("case", REFERENCE, ids=lambda case: case["model"])
def test_the_reference_values(case, method):
    result = qjax.transient(case["model"], case["times"], case["initial_in_system"], **case["params"])
    assert (result.error_bound > 1e-9) == (method == "inversion")
    for name, values in case["transient"].items():
        np.testing.assert_allclose(result.measures[name], values, rtol=0, atol=1e-8)


def test_the_number_away_is_binomial_in_a_batch_with_times_in_any_order():
    times, alpha, lam = np.array([3, 0, 0.1, 40, 3]), np.array([0.1, 0.7, 2])[:, None], np.array([0.5, 3.0])
    result = qjax.transient("standby", times, 4, **STANDBY | {"alpha": alpha, "lam": lam})
    assert result.ok.shape == result.error_bound.shape == (3, 2) and result.ok.all()
    away = (alpha / (alpha + 0.9))[..., None] * -np.expm1(-(alpha[..., None] + 0.9) * times)
    for count, name in enumerate(["p_none_away", "p_one_away", "p_both_away"]):
        assert result.measures[name].shape == (3, 2, 5)
        assert_within_bound(result, name, stats.binom.pmf(count, 2, away))


@pytest.mark.parametrize("lam", [1.2, 5.0])
def test_the_law_of_the_level_against_a_matrix_exponential(lam, method):
    times, levels = [0, 0.3, 4, 25], np.arange(301.0)[:, None]
    exact = birth_and_death(lam, 1, 2, 300, 5, times)
    names = ["mean_in_queue", "var_level", "level_moment(3)", "level_tail(6)", "level_quantile(0.9)"]
    result = qjax.transient("mmc", times, 5, names, lam=lam, mu=1, c=2)
    assert_within_bound(result, "mean_in_queue", (np.maximum(levels - 2, 0) * exact).sum(0))
    assert_within_bound(result, "var_level", ((levels - (levels * exact).sum(0)) ** 2 * exact).sum(0))
    assert_within_bound(result, "level_moment(3)", (levels**3 * exact).sum(0))
    assert_within_bound(result, "level_tail(6)", exact[7:].sum(0))
    np.testing.assert_array_equal(result.measures["level_quantile(0.9)"], (exact.cumsum(0) < 0.9).sum(0))
    np.testing.assert_allclose(result.level_probabilities(300), exact, atol=1e-8)
    assert not result.level_pmf(10**8).any()


def test_the_bound_covers_a_cut_that_is_too_low(monkeypatch):
    monkeypatch.setattr(evolution, "CUT_TOLERANCE", 1.0)
    monkeypatch.setattr(evolution, "TOLERANCE", 1.0)
    exact = np.arange(301) @ birth_and_death(3, 1, 1, 300, 0, [20])
    result = qjax.transient("mmc", [20], lam=3, mu=1, c=1)
    assert result.cut_off < 80 and abs(result.measures["mean_level"] - exact) > 1e-3
    assert_within_bound(result, "mean_level", exact)


def test_finite_chains_and_sizes_that_vary():
    times, capacities = [0.5, 7], [2, 3, 6]
    result = qjax.transient("mmc", times, 3, lam=4, mu=1, c=2, capacity=capacities)
    assert list(result.status.name) == ["invalid", "ok", "ok"]
    assert np.isnan(result.measures["p_blocked"][0]).all()
    for row, capacity in list(enumerate(capacities))[1:]:
        np.testing.assert_allclose(result.measures["p_blocked"][row], birth_and_death(4, 1, 2, capacity, 3, times)[-1])


def test_a_long_overload_grows_at_the_excess_rate():
    # The mean of an overloaded M/M/1 tends to (lam - mu) t + mu / (lam - mu).
    result = qjax.transient("mmc", [200, 3000], lam=2, mu=1, c=1)
    assert_within_bound(result, "mean_in_system", np.array([201.0, 3001.0]))


@pytest.mark.parametrize(
    ("model", "params"),
    [
        ("n_policy_working_vacation", SLOW | {"N": np.array([1, 2.5, 6])}),
        ("retrial_working_vacation", SLOW | {"beta": 3}),
        ("map_ph_c", {"arrivals": "MPA", "service": "EXS", "lam": 1, "mu": 60, "c": 2}),
    ],
)
def test_it_tends_to_the_steady_state(model, params):
    result, steady = qjax.transient(model, [1e9], 2, **params), qjax.solve(model, transient_measures(model), **params)
    assert result.ok.all() and "mean_in_system" in result.measures and "mean_wait" not in result.measures
    for name, values in steady.measures.items():
        assert_within_bound(result, name, np.asarray(values)[..., None])


def test_the_portable_kernel_inverts_too(kernel):
    assert_within_bound(qjax.transient("mmc", [1e8], lam=0.5, mu=1, c=1), "mean_level", np.ones(1))


def test_the_start_has_fresh_services_and_a_stationary_arrival_phase():
    arrivals = qjax.MAP.mmpp([[-1, 1], [3, -3]], [1, 5])
    service = qjax.PH.hyperexponential([0.9, 0.1], [2, 1])
    result = qjax.transient("map_ph_c", 0, 70, arrivals=arrivals, service=service, c=2)
    by_phase = {(0, 0): 0.81, (0, 1): 0.18, (1, 1): 0.01}
    expected = [by_phase[state["service"]] * (0.75, 0.25)[state["arrivals"]] for state in result.states(70)]
    np.testing.assert_allclose(result.state_probabilities(70), expected)


def test_the_first_arrival_picks_the_server_and_fills_it_before_the_orbit():
    servers = {"lam": 1, "mu": [2.0, 1.2], "first": [0.3, 0.7], "handover": np.eye(2)}
    np.testing.assert_allclose(qjax.transient("replacing_servers", 0, 3, **servers).p_server_works([0, 1]), [0.3, 0.7])
    orbit = qjax.transient("retrial_working_vacation", 0, 4, **SLOW, beta=3).measures
    np.testing.assert_allclose([orbit[name] for name in ("mean_in_system", "mean_in_orbit", "p_slow")], [4, 3, 1])


def test_a_model_of_ones_own_with_flows_and_formulas():
    model = qjax.Model(
        "counter",
        parameters={"rate": qjax.Real()},
        start={"n": 0},
        transitions=lambda s, p: [qjax.Transition("tick", p.rate, n=s.n + 1)],
        measures={
            "square": qjax.Mean(lambda s, p: s.n**2),
            "ticks": qjax.Flow("tick"),
            "age": qjax.Formula(lambda m, p: (m.mean_level - 2) / p.rate, steady_only=False),
            "never": qjax.Formula(lambda m, p: m.ticks),
        },
    )
    times, rate = np.array([1.0, 30.0]), np.array([[0.5], [4.0]])
    result = qjax.transient(model, times, 2, rate=rate[:, 0])
    assert list(result.measures) == ["square", "ticks", "age", "mean_level"]
    assert_within_bound(result, "square", rate * times + (2 + rate * times) ** 2)
    assert_within_bound(result, "ticks", rate + 0 * times)
    np.testing.assert_allclose(result.measures["age"], [times, times])


def test_a_point_that_cannot_be_solved_gets_a_status_and_spares_the_rest(monkeypatch):
    monkeypatch.setattr(evolution, "MOST_NUMBERS", 2**16)
    result = qjax.transient("mmc", [1e7], lam=[0.5, -1, 2, np.nan], mu=1, c=1)
    assert list(result.status.name) == ["ok", "invalid", "not_converged", "invalid"]
    np.testing.assert_allclose(result.measures["mean_level"][:, 0], [1, np.nan, np.nan, np.nan])


def test_no_points_and_no_times():
    assert qjax.transient("standby", [], **STANDBY).measures["p_empty"].shape == (0,)
    assert qjax.transient("standby", [1, 2], **STANDBY | {"lam": []}).measures["p_empty"].shape == (0, 2)


def test_new_rates_and_times_compile_nothing(caplog):
    qjax.transient("standby", [1, 2], **STANDBY)
    with jax.log_compiles():
        qjax.transient("standby", [0.5, 3, 4], 1, **STANDBY | {"lam": 0.7})
    assert "Compiling" not in caplog.text


DELAYED = {"lam": 1, "mu": 2, "theta1": 1, "theta2": 1, "K": 2, "delay": "deterministic"}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: qjax.transient("standby", [1, -1], **STANDBY), "times must be from 0"),
        (lambda: qjax.transient("standby", [np.inf], **STANDBY), "times must be from 0"),
        (lambda: qjax.transient("standby", [1], 1.5, **STANDBY), "initial_in_system"),
        (lambda: qjax.transient("standby", [1], measures=["decay_rate"], **STANDBY), "only in the steady state"),
        (lambda: qjax.transient("mmc", [1], lam=1, mu=1, c=1, measures="decay_rate"), "only in the steady state"),
        (lambda: qjax.transient("standby", [1], **STANDBY | {"mu": -1}), "mu must be"),
        (lambda: qjax.transient("mmc", [1], 4, lam=1, mu=1, c=1, capacity=3), "does not let so many in"),
        (lambda: qjax.transient("delayed_vacation", [1], **DELAYED), "deterministic time"),
        (lambda: jax.jit(lambda lam: qjax.transient("mmc", [1], lam=lam, mu=1, c=1))(1.0), "plain numbers"),
    ],
)
def test_bad_calls(call, message):
    with pytest.raises(qjax.InputError, match=message):
        call()
