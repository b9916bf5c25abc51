"""GI/M/1. Give the time between `arrivals` as a `Fixed` or a `PH`."""

from qjax import Arrivals, Model, Queue, Real, Transition


def transitions(s, p):
    yield Transition("arrival", p.arrivals, n=s.n + 1)
    yield Transition("departure", p.mu * (s.n > 0), n=s.n - 1)


model = Model(
    "gi_m_1",
    description=__doc__,
    parameters={"arrivals": Arrivals(), "mu": Real()},
    start={"n": 0},
    transitions=transitions,
    queue=Queue("arrival", lambda s, p: {"departure": s.n > 0}),
)
