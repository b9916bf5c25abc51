"""M/M/1 in which a served customer goes to the back of the queue with probability `q`."""

from qjax import Model, Queue, Real, Transition


def transitions(s, p):
    yield Transition("arrival", p.lam, n=s.n + 1)
    if s.n > 0:
        yield Transition("departure", p.mu * (1 - p.q), n=s.n - 1)
        yield Transition("feedback", p.mu * p.q)


model = Model(
    "feedback",
    description=__doc__,
    parameters={"lam": Real(), "mu": Real(), "q": Real(high=1)},
    start={"n": 0},
    transitions=transitions,
    queue=Queue("arrival", lambda s, p: {"departure": s.n > 0}, rejoins="feedback"),
)
