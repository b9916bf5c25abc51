"""M/M/c whose servers all take vacations together, until they find a customer."""

from qjax import Model, Queue, Real, Service, Size, Transition


def transitions(s, p):
    yield Transition("arrival", p.lam, n=s.n + 1)
    if s.away:
        yield Transition("return", p.vacation, away=s.n == 0)
    else:
        yield Transition("departure", min(s.n, p.c) * p.mu, n=s.n - 1, away=s.n == 1)


model = Model(
    "synchronous_vacations",
    description=__doc__,
    parameters={"lam": Real(), "mu": Real(), "c": Size(), "vacation": Service()},
    start={"n": 0, "away": True},
    transitions=transitions,
    queue=Queue("arrival", lambda s, p: {"departure": 0 if s.away else min(s.n, p.c)}),
)
