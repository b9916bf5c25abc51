"""M/M/1 that serves at rate `muv` on vacation. A slow service ends the vacation with probability `q`."""

from qjax import Model, Queue, Real, Transition


def transitions(s, p):
    yield Transition("arrival", p.lam, n=s.n + 1)
    if s.away and s.n > 0:
        yield Transition("return", p.eta, away=False)
        yield Transition("departure", p.muv * p.q, n=s.n - 1, away=s.n == 1)
        yield Transition("departure", p.muv * (1 - p.q), n=s.n - 1)
    elif s.n > 0:
        yield Transition("departure", p.mu, n=s.n - 1, away=s.n == 1)


model = Model(
    "working_vacation",
    description=__doc__,
    parameters={"lam": Real(), "mu": Real(), "muv": Real(), "eta": Real(), "q": Real(high=1)},
    start={"n": 0, "away": True},
    transitions=transitions,
    queue=Queue("arrival", lambda s, p: {"departure": s.n > 0}),
)
