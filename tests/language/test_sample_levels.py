"""Rates, shares and speeds that look constant at one level, or at one value of a parameter, and are not."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import qjax
from qjax import Arrivals, Flow, Model, Queue, Real, Service, Threshold, Transition
from qjax.analysis import first_cut
from qjax.expressions.equality import are_equal
from qjax.expressions.symbols import LEVEL, ONE, scalar


def one_class(arrival, departure, serving=None, measures=None, **parameters):
    def transitions(s, p):
        yield Transition("arrival", arrival(s, p), n=s.n + 1)
        if s.n > 0:
            yield Transition("departure", departure(s, p), n=s.n - 1)

    queue = serving and Queue("arrival", lambda s, p: {"departure": serving(s, p)})
    return Model("m", parameters=parameters, start={"n": 0}, transitions=transitions, queue=queue, measures=measures)


def values(model, names, **params):
    solution = qjax.solve(model, names, **params)
    assert solution.ok
    return list(map(float, solution.measures.values()))


def birth_death(up, down, top):
    """The probabilities of the levels 0 to `top`."""
    level = np.arange(float(top))
    logarithms = np.r_[0, np.cumsum(np.log(up(level) / down(level + 1)))]
    weights = np.exp(logarithms - logarithms.max())
    return weights / weights.sum()


def test_equality_is_proved_and_not_sampled():
    x, y = scalar("x", 0, 1e50), scalar("y", 0, 1)
    assert are_equal(0.3 * x + 0.7 * x + (1 - x) * y + (1 - y) * (1 - x), ONE)
    assert are_equal(x * LEVEL / (1 + LEVEL) + x / (LEVEL + 1), x)
    assert are_equal(np.exp(x + y), np.exp(y + x))
    assert not are_equal(1 / (1 + (LEVEL / 1000) ** 4), ONE)
    assert not are_equal(y * (1 + 1e-20 * x), y)
    assert not are_equal(np.exp(1 + (LEVEL / 1e4) ** 4), np.exp(1 + (LEVEL / 2e4) ** 4))


def test_the_shares_of_a_stochastic_array_come_to_1():
    rows = qjax.Array(shape=(2, 3), stochastic=True).symbol("rows", (2, 3))
    assert are_equal(rows[1].sum(), ONE) and not are_equal(rows[:, 0].sum(), ONE)


def test_processor_sharing():
    """The variance is that of Coffman, Muntz and Trotter: (2 + rho) / ((2 - rho) (mu - lam)**2)."""
    model = one_class(lambda s, p: p.lam, lambda s, p: p.mu, lambda s, p: s.n, lam=Real(), mu=Real())
    found = values(model, ["var_sojourn", "sojourn_quantile(0.99)"], lam=0.8, mu=1)
    assert_allclose(found, [2.8 / 1.2 / 0.2**2, 36.94098924], rtol=1e-8)


@pytest.mark.parametrize("speed", [lambda n: n, lambda n: 1 + (n / 2e3) ** 4 * 1e2 * 1e-2, lambda n: n / (n + 1)])
def test_a_speed_that_follows_the_level_counts_in_the_sojourn(speed):
    model = one_class(lambda s, p: p.lam, lambda s, p: speed(s.n), lambda s, p: s.n > 0, lam=Real())
    mean_level = birth_death(lambda n: 0.7, speed, 400) @ np.arange(401)
    assert_allclose(values(model, "sojourn_moment(1)", lam=0.7), mean_level / 0.7, rtol=1e-9)


def test_the_speed_of_a_phase_type_service():
    model = one_class(lambda s, p: 2.0, lambda s, p: p.service(speed=s.n), lambda s, p: s.n > 0, service=Service())
    assert_allclose(*values(model, ["sojourn_moment(1)", "mean_sojourn"], service="ERS"), rtol=1e-9)


def test_a_term_that_is_small_at_ordinary_parameters_counts_in_the_wait():
    def speed(n, x):
        return 1 + (x / 1e4) ** 4 * np.minimum(n, 4)

    model = one_class(lambda s, p: 0.9, lambda s, p: speed(s.n, p.x), lambda s, p: s.n > 0, x=Real())
    waiting = birth_death(lambda n: 0.9, lambda n: speed(n, 1e4), 99)[1:] @ np.arange(99)
    found = values(model, ["wait_moment(1)", "sojourn_moment(1)", "mean_sojourn"], x=1e4)
    assert_allclose(found[:2], [waiting / 0.9, found[2]], rtol=1e-9)


@pytest.mark.parametrize(
    "share", [lambda s, p: 1 / (1 + (s.n / 1000) ** 4), lambda s, p: 1 - (p.x / 1e4) ** 4 * (s.n > 0)]
)
def test_a_share_that_is_nearly_1_at_some_level_or_value(share):
    """All who join are served."""
    measures = {"joins": Flow("arrival"), "served": Flow("departure")}
    model = one_class(
        lambda s, p: p.arrivals * share(s, p), lambda s, p: 1.0, None, measures, arrivals=Arrivals(rate="lam"), x=Real()
    )
    joins, served = values(model, ["joins", "served"], arrivals="EXA", lam=2.0, x=0.9e4)
    assert served > 0.5 and joins == pytest.approx(served, rel=1e-9)


def test_a_rule_that_needs_a_number_does_not_raise_the_cut_of_batches_or_of_a_flow():
    measures = {"met": Flow(lambda t, p: t.before.n)}
    model = one_class(lambda s, p: p.arrivals, lambda s, p: 4 + s.n % 2, None, measures, arrivals=Arrivals())
    for arrivals in ["EXA", qjax.BMAP([[[-1]], [[0.5]], [[0.5]]])]:
        assert first_cut(model, None, None, arrivals=arrivals) <= 256


def test_two_speeds_of_one_service_are_refused_however_close():
    def transitions(s, p):
        yield Transition("arrival", 0.5, n=s.n + 1)
        if s.n > 0:
            yield Transition("departure", 0.5 * p.service, n=s.n - 1)
            yield Transition("failure", 0.5 * p.service(speed=1 + (s.n / 1e4) ** 4), n=s.n - 1)

    model = Model("m", parameters={"service": Service()}, start={"n": 0}, transitions=transitions)
    with pytest.raises(qjax.ModelError, match="another speed"):
        qjax.solve(model, service="ERS")


@pytest.mark.parametrize("size", [50, 64])
@pytest.mark.parametrize(
    "infection",
    [lambda n, K, b: 0.01 * (K - n) + b * n * (K - n) / K, lambda n, K, b: (0.01 * K + b * n) * (1 - n / K)],
)
def test_a_rate_that_is_0_at_a_threshold_is_not_called_negative(infection, size):
    model = one_class(lambda s, p: infection(s.n, p.K, p.b), lambda s, p: s.n, K=Threshold(whole=True), b=Real())
    right = birth_death(lambda n: infection(n, size, 3.0), lambda n: n, size) @ np.arange(size + 1)
    assert_allclose(values(model, "mean_level", K=size, b=3.0), right, rtol=1e-10)
