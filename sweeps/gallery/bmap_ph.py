"""BMAP/PH/1. The arrival transition applies once for each customer of a batch."""

from qjax import Arrivals, Model, Queue, Service, Transition


def transitions(s, p):
    yield Transition("arrival", p.arrivals, n=s.n + 1)
    yield Transition("departure", p.service * (s.n > 0), n=s.n - 1)


model = Model(
    "bmap_ph",
    description=__doc__,
    parameters={"arrivals": Arrivals(), "service": Service()},
    start={"n": 0},
    transitions=transitions,
    queue=Queue("arrival", lambda s, p: {"departure": s.n > 0}),
)
