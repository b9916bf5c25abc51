"""M/M/1 with batches of 1, 2 or 3 customers, which have the probabilities `sizes`."""

from qjax import Array, Model, Queue, Real, Transition


def transitions(s, p):
    for size in (1, 2, 3):
        yield Transition("arrival", p.lam * p.sizes[size - 1], n=s.n + size)
    yield Transition("departure", p.mu * (s.n > 0), n=s.n - 1)


model = Model(
    "batch_arrivals",
    description=__doc__,
    parameters={"lam": Real(), "mu": Real(), "sizes": Array((3,))},
    start={"n": 0},
    transitions=transitions,
    queue=Queue("arrival", lambda s, p: {"departure": s.n > 0}),
)
