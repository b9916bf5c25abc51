"""Models of a user's own, and the mistakes that can be made in them."""

import jax
import numpy as np
import pytest
from cut_chain import stationary
from numpy.testing import assert_allclose

import qjax
from qjax import Flow, Formula, Mean, Model, Period, Queue, Real, Transition


def queue(extra=lambda s, p: [], departure=lambda s, p: p.mu, start=None, parameters=None, **options):
    def transitions(s, p):
        yield Transition("arrival", p.lam, n=s.n + 1)
        if s.n > 0:
            yield Transition("departure", departure(s, p), n=s.n - 1)
        yield from extra(s, p)

    parameters = {"lam": Real(), "mu": Real(), **(parameters or {})}
    return Model("mine", parameters=parameters, start=start or {"n": 0}, transitions=transitions, **options)


def birth_and_death(lam, deaths):
    return stationary(np.diag(np.full(len(deaths), lam), 1) + np.diag(deaths, -1))


@pytest.mark.parametrize(
    "speed",
    [
        lambda n: min(n, 4),
        lambda n: np.minimum(n, 40) / 2,
        lambda n: 0.01 if n == 70 else 1,
        lambda n: [0, 0.5, 3, 1][min(n, 3)],
        lambda n: {23: 0.01}.get(n, 1),
        lambda n: 1 if 2 * n < 41 else 2,
    ],
)
def test_the_level_where_the_rules_settle_is_found(speed):
    measures = {"square": Mean(lambda s, p: 0.1 * s.n**2 + p.lam * max(s.n - 9, 0))}
    solution = qjax.solve(queue(departure=lambda s, p: speed(s.n) * p.mu, measures=measures), lam=0.9, mu=1.0)
    n = np.arange(500)
    exact = birth_and_death(0.9, [speed(level) for level in range(1, 500)])
    assert_allclose(solution.measures["square"], exact @ (0.1 * n**2 + 0.9 * np.maximum(n - 9, 0)), rtol=1e-10)


def test_a_finite_population_needs_no_guard():
    def transitions(s, p):
        yield Transition("breakdown", (30 - s.n) * p.lam, n=s.n + 1)
        yield Transition("repair", p.mu * (s.n > 0), n=s.n - 1)

    model = Model("repair", parameters={"lam": Real(), "mu": Real()}, start={"n": 0}, transitions=transitions)
    exact = stationary(np.diag(0.05 * np.arange(30, 0, -1), 1) + np.diag(np.ones(30), -1))
    assert_allclose(qjax.solve(model, lam=0.05, mu=1).level_probabilities(30), exact, rtol=1e-11)


def test_numpy_functions_of_parameters_have_derivatives():
    model = queue(departure=lambda s, p: np.sqrt(np.maximum(p.mu, 1.0)))
    slope = jax.grad(lambda mu: qjax.solve(model, lam=1.0, mu=mu).measures["mean_level"])(4.0)
    assert_allclose(slope, -0.25)


def test_arrivals_that_are_turned_away_still_move_the_process():
    def transitions(s, p):
        if s.n == 0:
            yield Transition("arrival", p.arrivals, n=1)
        else:
            yield Transition("departure", p.mu, n=0)

    parameters = {"arrivals": qjax.Arrivals(rate="lam"), "mu": Real()}
    model = Model(
        "loss", parameters=parameters, start={"n": 0}, transitions=transitions, measures={"in": Flow("arrival")}
    )
    # In GI/M/1/1 an arrival is lost if the last service outlasts the time since the arrival before it.
    assert_allclose(qjax.solve(model, arrivals="ERA", lam=2, mu=3).measures["in"], 2 * (1 - (10 / 13) ** 5), rtol=1e-12)


def test_a_period_that_starts_and_stops_at_any_level():
    def breakdowns(s, p):
        yield Transition("fails" if s.up else "mended", 0.5 if s.up else 2.0, up=not s.up)

    model = queue(
        breakdowns,
        lambda s, p: p.mu * s.up,
        {"n": 0, "up": True},
        measures={"outage": Period("fails", "mended"), "missed": qjax.Count("arrival", "fails", "mended")},
    )
    solution = qjax.solve(model, ["var_outage", "mean_missed", "outage_cdf(0.4)"], lam=0.6, mu=1.0)
    assert_allclose(list(solution.measures.values()), [0.25, 0.3, 1 - np.exp(-0.8)], rtol=1e-8)


def test_an_escape_from_a_transient_start_is_unstable():
    def settles(s, p):
        if s.mode == "new":
            yield from (Transition("settles", 1.0, mode=mode) for mode in ("fast", "slow"))

    model = queue(settles, lambda s, p: p.mu * (2 if s.mode == "fast" else 1), {"n": 0, "mode": "new"})
    solution = qjax.solve(model, lam=np.array([0.5, 1.5]), mu=1.0)
    assert solution.status.name.tolist() == ["ok", "unstable"]
    assert_allclose(solution.measures["mean_level"][0], (1 + 1 / 3) / 2)


def test_a_rate_that_is_negative_at_some_points(kernel):
    model = queue(departure=lambda s, p: p.mu - p.lam)
    assert qjax.solve(model, lam=[1.0, 4.0], mu=3.0).status.name.tolist() == ["ok", "invalid"]
    with pytest.raises(qjax.ModelError, match=r"state \(n=1\), transition 'departure': the rate is -1"):
        qjax.solve(model, lam=4.0, mu=3.0)


def only(transition):
    return {"extra": lambda s, p: [transition(s, p)]}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (only(lambda s, p: Transition("oops", -2.0)), r"state \(n=0\), transition 'oops'.*rate is -2"),
        (only(lambda s, p: Transition("oops", -p.mu)), r"state \(n=0\), transition 'oops'.*negative"),
        (only(lambda s, p: Transition("leave", p.mu, n=s.n - 1)), r"state \(n=0\), transition 'leave'.*becomes -1"),
        (only(lambda s, p: Transition("typo", p.mu, m=1)), "transition 'typo'.*Unknown state variable 'm'"),
        (only(lambda s, p: Transition("typo", p.nu)), r"state \(n=0\) \(line \d+\).*Did you mean 'mu'"),
        (only(lambda s, p: Transition("test", min(p.mu, 1))), "np.minimum"),
        (only(lambda s, p: Transition("crash", 1 / s.n)), r"state \(n=0\).*ZeroDivisionError"),
        (only(lambda s, p: ("label", 1)), "Expected a Transition"),
        (
            {"start": {"n": 0, "k": 0}, **only(lambda s, p: Transition("count", 1.0, k=s.k + 1))},
            "variable k has no bound",
        ),
        ({"measures": {"out": Flow("departures")}}, "no transition has the label 'departures'"),
        ({"measures": {"a": Formula(lambda m, p: m.a)}}, "depends on itself"),
        ({"measures": {"a": Formula(lambda m, p: m.mean_levle)}}, "Did you mean 'mean_level'"),
        ({"queue": Queue("arrival", lambda s, p: {"departure": 1})}, "cannot be in service among 0"),
        ({"parameters": {"bounds": Real()}}, "cannot name a parameter"),
    ],
)
def test_a_mistake_is_reported_with_its_place(options, message):
    with pytest.raises(qjax.ModelError, match=message):
        qjax.solve(queue(**options), lam=0.5, mu=1.0)


def test_a_queue_with_impatient_customers_has_no_waiting_law():
    model = queue(
        lambda s, p: [Transition("gives up", 0.1 * (s.n > 1), n=s.n - 1)],
        queue=Queue("arrival", lambda s, p: {"departure": s.n > 0}),
    )
    with pytest.raises(qjax.InputError, match=r"not offered.*'gives up'"):
        qjax.solve(model, "wait_cdf(1)", lam=0.5, mu=1.0)
