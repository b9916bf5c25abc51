"""`M` machines with `S` warm spares and `R` repairers. The level counts those that have failed."""

from qjax import Model, Queue, Real, Size, Transition


def transitions(s, p):
    running, spares = min(p.M, p.M + p.S - s.n), max(p.S - s.n, 0)
    yield Transition("failure", running * p.lam + spares * p.a, n=s.n + 1)
    yield Transition("repair", min(s.n, p.R) * p.mu, n=s.n - 1)


model = Model(
    "machine_repair",
    description=__doc__,
    parameters={"lam": Real(), "mu": Real(), "a": Real(), "M": Size(), "S": Size(), "R": Size()},
    start={"n": 0},
    transitions=transitions,
    queue=Queue("failure", lambda s, p: {"repair": min(s.n, p.R)}),
)
