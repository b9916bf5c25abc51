"""M/M/c in which an idle server is switched off, and takes a setup of rate `alpha` to come on."""

from qjax import Mean, Model, Queue, Real, Size, Transition


def transitions(s, p):
    yield Transition("arrival", p.lam, n=s.n + 1)
    yield Transition("ready", (min(s.n, p.c) - s.on) * p.alpha, on=s.on + 1)
    yield Transition("departure", s.on * p.mu, n=s.n - 1, on=min(s.on, s.n - 1))


model = Model(
    "setup",
    description=__doc__,
    parameters={"lam": Real(), "mu": Real(), "c": Size(), "alpha": Real()},
    start={"n": 0, "on": 0},
    transitions=transitions,
    queue=Queue("arrival", lambda s, p: {"departure": s.on}),
    measures={"in_setup": Mean(lambda s, p: min(s.n, p.c) - s.on)},
)
