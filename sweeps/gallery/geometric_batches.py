"""M/M/1 with batches of geometric size, written out up to `largest`."""

from qjax import Model, Queue, Real, Size, Transition


def transitions(s, p):
    for size in range(1, p.largest + 1):
        yield Transition("arrival", p.lam * (1 - p.q) * p.q ** (size - 1), n=s.n + size)
    yield Transition("departure", p.mu * (s.n > 0), n=s.n - 1)


model = Model(
    "geometric_batches",
    description=__doc__,
    parameters={"lam": Real(), "mu": Real(), "q": Real(high=1), "largest": Size(default=130)},
    start={"n": 0},
    transitions=transitions,
    queue=Queue("arrival", lambda s, p: {"departure": s.n > 0}),
)
