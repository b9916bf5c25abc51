"""M/D/1/K, with a `Fixed` as `service` and room for `K`."""

from qjax import Mean, Model, Queue, Real, Service, Size, Transition


def transitions(s, p):
    yield Transition("arrival", p.lam * (s.n < p.K), n=s.n + 1)
    yield Transition("departure", p.service * (s.n > 0), n=s.n - 1)


model = Model(
    "m_d_1_k",
    description=__doc__,
    parameters={"lam": Real(), "service": Service(), "K": Size()},
    start={"n": 0},
    transitions=transitions,
    queue=Queue("arrival", lambda s, p: {"departure": s.n > 0}),
    measures={"p_busy": Mean(lambda s, p: s.n > 0), "p_block": Mean(lambda s, p: s.n == p.K)},
)
