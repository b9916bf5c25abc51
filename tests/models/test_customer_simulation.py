"""The waiting-time laws, against customers who are followed one by one."""

import customers
import numpy as np
import pytest

import qjax

CUSTOMERS, BATCHES, STANDARD_ERRORS = 80_000, 40, 4

# Calm and busy spells, at rate 1 in all.
GAPS = [[-0.6, 0.1], [0.2, -2.2]], [[0.5, 0.0], [0.0, 2.0]]
BURSTY = {"arrivals": qjax.MAP(*GAPS)}


def two_stages(rng):
    return rng.expovariate(2) + rng.expovariate(2)


def short_or_long(rng):
    return rng.expovariate(1.9 if rng.random() < 0.9 else 0.19)


def plain(model, station, **params):
    return pytest.param(model, params, lambda: station(**params), id=f"{model}-{list(params.values())[-1]}")


def phased(model, station, service, more=(), **params):
    def build():
        work = {"ERS": two_stages, "HES": short_or_long}[service]
        return station(**params, gaps=GAPS, work=work)

    return pytest.param(model, {**BURSTY, "service": service, **params, **dict(more)}, build, id=f"{model}-{service}")


DELAYED = {"lam": 1, "mu": 2, "theta1": 0.8, "theta2": 0.7, "K": 4}
TWO = {"lam": 1, "mu1": 0.5, "mu2": 2, "eta": 0.6}
CASES = [
    plain("delayed_vacation", customers.DelayedVacation, **DELAYED, delay="exponential"),
    plain("delayed_vacation", customers.DelayedVacation, **DELAYED, delay="deterministic"),
    plain("two_server_vacation", customers.TwoServerVacation, **TWO, last_customer="moves"),
    plain("two_server_vacation", customers.TwoServerVacation, **TWO, last_customer="stays"),
    plain("two_server_working_vacation", customers.TwoServerWorkingVacation, **TWO, theta=0.2),
    plain("reserve_channel", customers.ReserveChannel, lam=1, mu=0.9, N=4, n=2, variant="asymmetric"),
    plain("reserve_channel", customers.ReserveChannel, lam=1, mu=0.9, N=4, n=2, variant="symmetric"),
    plain("standby", customers.Standby, lam=1, mu=3, nu=0.1, alpha=1, beta=1),
    plain(
        "replacing_servers",
        customers.ReplacingServers,
        lam=1,
        first=[0.3, 0.7],
        handover=[[0.6, 0.4], [0.8, 0.2]],
        mu=[4, 1.2],
    ),
    phased("map_ph_c", customers.ManyServers, "HES", c=2, mu=1.1),
    phased("map_ph_c", customers.ManyServers, "ERS", c=3, mu=0.6),
    phased("n_policy_working_vacation", customers.NPolicyWorkingVacation, "ERS", mu=2.2, eta=0.2, theta=0.3, N=4),
    pytest.param(
        "priority_retrial",
        {**BURSTY, "service": "ERS", "lam1": 0.6, "lam2": 0.4, "mu": 1.5, "eta": 0.5, "gamma": 0.7, "L": 2},
        lambda: customers.PriorityRetrial(0.6, mu=1.5, gamma=0.7, L=2, gaps=GAPS, work=two_stages),
        id="priority_retrial",
    ),
]


def assert_agrees(samples, statistic, exact):
    """By batch means, after one batch of warm-up."""
    batches = np.array([statistic(batch) for batch in np.array_split(samples, BATCHES + 1)[1:]])
    error = batches.std(0, ddof=1) / np.sqrt(BATCHES)
    assert (np.abs(batches.mean(0) - exact) <= STANDARD_ERRORS * error).all(), (batches.mean(0), exact, error)
    assert (error < 0.03 * np.abs(exact)).all()


@pytest.mark.parametrize(("model", "params", "build"), CASES)
def test_the_laws_of_the_wait_and_the_sojourn(model, params, build):
    station = build().run(CUSTOMERS)
    solution = qjax.solve(model, measures=[], **params)
    for samples, cdf in ((station.waits, solution.wait_cdf), (station.sojourns, solution.sojourn_cdf)):
        times = np.quantile(samples[samples > 0], [0.2, 0.4, 0.6, 0.8, 0.95])
        assert_agrees(samples, lambda batch: (batch[:, None] <= times).mean(0), np.asarray(cdf(times)))  # noqa: B023


def test_the_operational_period_under_a_deterministic_delay():
    params = {"lam": 1, "mu": 6, "theta1": 1, "theta2": 5, "K": 1}
    periods = np.diff(customers.DelayedVacation(**params, delay="deterministic").run(4 * CUSTOMERS).vacations)
    names = ["mean_operational_period", "var_operational_period"]
    fixed = qjax.solve("delayed_vacation", names, **params, delay="deterministic").measures
    assert_agrees(periods, np.mean, fixed[names[0]])
    assert_agrees(periods, np.var, fixed[names[1]])

    # The exponential delay with the same stationary law has the same mean, and this check tells the two apart.
    alike = qjax.solve("delayed_vacation", names, **params | {"theta1": 1 / np.expm1(1)}).measures
    assert_agrees(periods, np.mean, alike[names[0]])
    with pytest.raises(AssertionError):
        assert_agrees(periods, np.var, alike[names[1]])


def test_either_customer_can_lose_a_regular_server():
    """Who does moves the sojourn's law by less than the runs above can see, so it is checked exactly.

    This model tells the two channels apart, and needs no rule for who is served where.
    """

    def serving(s, p):
        return {f"channel {i}": s.n > 1 or s.lone == i for i in (0, 1)}

    def settled(away, lone):
        return lone if lone is None or away[lone] <= away[1 - lone] else 1 - lone

    def transitions(s, p):
        yield qjax.Transition("arrival", p.lam, n=s.n + 1, lone=None if s.n else settled(s.away, 0))
        for i, (channel, busy) in enumerate(serving(s, p).items()):
            away = tuple(x ^ (i == j) for j, x in enumerate(s.away))
            yield qjax.Transition("swap", p.beta if s.away[i] else p.alpha, away=away, lone=settled(away, s.lone))
            lone = settled(s.away, 1 - i) if s.n == 2 else None
            yield qjax.Transition(channel, busy * (p.nu if s.away[i] else p.mu), n=s.n - 1, lone=lone)

    channels = qjax.Model(
        "channels",
        parameters=qjax.get_model("standby").parameters,
        start={"n": 0, "away": (0, 0), "lone": None},
        transitions=transitions,
        queue=qjax.Queue("arrival", serving),
    )
    solutions = [qjax.solve(it, "var_sojourn", lam=1, mu=3, nu=0.1, alpha=1, beta=1) for it in (channels, "standby")]
    np.testing.assert_allclose(*(it.measures["var_sojourn"] for it in solutions), rtol=1e-10)
