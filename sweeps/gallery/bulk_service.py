"""M/M(a,b)/1: a service starts once `a` customers wait, and takes up to `b` together."""

from qjax import Model, Queue, Real, Size, Transition


def transitions(s, p):
    waiting = s.n - s.batch
    yield Transition("arrival", p.lam, n=s.n + 1, batch=s.batch or (p.a if s.n + 1 == p.a else 0))
    if s.batch:
        yield Transition("departure", p.mu, n=waiting, batch=min(waiting, p.b) if waiting >= p.a else 0)


model = Model(
    "bulk_service",
    description=__doc__,
    parameters={"lam": Real(), "mu": Real(), "a": Size(), "b": Size()},
    start={"n": 0, "batch": 0},
    transitions=transitions,
    queue=Queue("arrival", lambda s, p: {"departure": s.batch}),
)
