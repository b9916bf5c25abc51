import qjax


def transitions(s, p):
    yield qjax.Transition("arrival", p.lam, n=s.n + 1)
    if s.n > 0:
        yield qjax.Transition("departure", min(s.n, p.c) * p.mu, n=s.n - 1)


queue = qjax.Model(
    "queue",
    parameters={"lam": qjax.Real(), "mu": qjax.Real(), "c": qjax.Size()},
    start={"n": 0},
    transitions=transitions,
    queue=qjax.Queue("arrival", serving=lambda s, p: {"departure": min(s.n, p.c)}),
)
