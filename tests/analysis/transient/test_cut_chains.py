"""Transients of chains that do not repeat, and in discrete time."""

import numpy as np
import pytest
from scipy import linalg, stats

import qjax


def model_of(transitions, **options):
    return qjax.Model("own", parameters={"lam": qjax.Real()}, start={"n": 0}, transitions=transitions, **options)


def mean_level(moves, start, times):
    """By the dense matrix exponential, from the rates between levels."""
    generator = moves - np.diag(moves.sum(1))
    return np.array([linalg.expm(generator * time)[start] @ np.arange(len(moves)) for time in times])


def assert_within_bound(result, name, exact):
    assert np.all(result.ok) and np.all(result.error_bound < 1e-7)
    bound = (result.error_bound[..., None] + 1e-12) * np.maximum(1, np.abs(exact))
    assert (np.abs(result.measures[name] - exact) <= bound).all()


@pytest.mark.parametrize("start", [0, 300])
def test_infinitely_many_servers_and_a_cut_for_each_point(start):
    # With gamma = mu, Erlang A has the level of M/M/infinity: a binomial plus a Poisson count.
    lam, times = np.array([[2.0], [250.0]]), np.array([0, 0.4, 3])
    result = qjax.transient("erlang_a", times, start, ["mean_level", "var_level"], lam=lam[:, 0], mu=1, gamma=1, c=3)
    stays, come = np.exp(-times), lam * -np.expm1(-times)
    assert_within_bound(result, "mean_level", start * stays + come)
    assert_within_bound(result, "var_level", start * stays * (1 - stays) + come)
    if not start:
        assert result.cut_off[0] < 200 < result.cut_off[1]
        np.testing.assert_allclose(result.level_pmf(240), stats.poisson.pmf(240, come), atol=1e-10)
        np.testing.assert_allclose(result.state_probabilities(240)[:, 0], stats.poisson.pmf(240, come), atol=1e-10)


def test_retrials_tend_to_their_closed_form():
    result = qjax.transient("classical_retrial", [1e6], 2, ["mean_in_orbit"], lam=0.5, mu=1, gamma=0.25, c=1)
    assert_within_bound(result, "mean_in_orbit", np.array([0.5 * (0.5 + 0.5 / 0.25) / 0.5]))


def test_a_rate_from_a_dictionary_and_a_reward_that_never_repeats():
    def transitions(s, p):
        yield qjax.Transition("arrival", p.lam * {3: 0.5, 150: 0.01}.get(s.n, 1), n=s.n + 1)

    rates = np.full(330, 10.0)
    rates[[3, 150]] = 5, 0.1
    result = qjax.transient(model_of(transitions), [1, 18], lam=10)
    assert_within_bound(result, "mean_level", mean_level(np.diag(rates, 1), 0, [1, 18]))

    measures = {"cube": qjax.Mean(lambda s, p: s.n**3)}
    counter = model_of(lambda s, p: [qjax.Transition("arrival", p.lam, n=s.n + 1)], measures=measures)
    assert_within_bound(qjax.transient(counter, [20], lam=10), "cube", np.array([200.0**3 + 3 * 200**2 + 200]))


def test_pairs_and_disasters():
    def transitions(s, p):
        yield qjax.Transition("arrival", p.lam, n=s.n + 2)
        yield qjax.Transition("disaster", 0.5, n=0)

    model, times = model_of(transitions), np.array([0, 1, 4])
    result = qjax.transient(model, times, 4, lam=20)
    assert_within_bound(result, "mean_level", 80 - 76 * np.exp(-times / 2))
    assert not result.level_pmf(5).any()
    with pytest.raises(qjax.InputError, match="cannot start"):
        qjax.transient(model, times, 3, lam=20)


def test_a_bmap_starts_in_its_stationary_phase():
    matrices = np.array([[[-3, 0.5], [0, -2]], [[0.5, 0], [0, 1]], [[0, 2], [1, 0]]])
    result = qjax.transient("map_ph_c", [0, 2], 3, arrivals=qjax.BMAP(list(matrices)), service="EXS", mu=4, c=1)
    phases = np.array([1, 2.5]) / 3.5
    np.testing.assert_allclose(result.state_probabilities(3)[:, 0], phases)
    moves = sum(np.kron(np.eye(60, k=size), matrix) for size, matrix in enumerate(matrices)) + 4 * np.eye(120, k=-2)
    later = phases @ linalg.expm(2 * (moves - np.diag(moves.sum(1))))[6:8]
    assert_within_bound(result, "mean_level", np.array([3, later @ (np.arange(120) // 2)]))


def test_slots():
    def transitions(s, p):
        ends = 0.5 * (s.n > 0)
        yield qjax.Transition("arrival", p.lam * (1 - ends), n=s.n + 1)
        if s.n > 0:
            yield qjax.Transition(("arrival", "departure"), p.lam * ends)
            yield qjax.Transition("departure", (1 - p.lam) * ends, n=s.n - 1)

    model, times = model_of(transitions, time="discrete"), [0, 1, 7, 200]
    slot = 0.45 * np.eye(210, k=1) + 0.05 * np.eye(210, k=-1)
    slot[0, 1] = 0.9
    slot += np.diag(1 - slot.sum(1))
    exact = np.array([np.linalg.matrix_power(slot, time)[2] @ np.arange(210) for time in times])
    assert_within_bound(qjax.transient(model, times, 2, lam=0.9), "mean_level", exact)
    with pytest.raises(qjax.InputError, match=r"whole numbers; got 1\.5"):
        qjax.transient(model, [1, 1.5], lam=0.9)
