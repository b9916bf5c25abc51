"""M/G/1. Give `service` as a `Fixed`, or as `PH.approximate` of any distribution."""

from qjax import Model, Queue, Real, Service, Transition


def transitions(s, p):
    yield Transition("arrival", p.lam, n=s.n + 1)
    yield Transition("departure", p.service * (s.n > 0), n=s.n - 1)


model = Model(
    "m_g_1",
    description=__doc__,
    parameters={"lam": Real(), "service": Service()},
    start={"n": 0},
    transitions=transitions,
    queue=Queue("arrival", lambda s, p: {"departure": s.n > 0}),
)
