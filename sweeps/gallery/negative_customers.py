"""M/M/1 in which a signal at rate `neg` removes the last customer in line."""

from qjax import Model, Queue, Real, Transition


def transitions(s, p):
    yield Transition("arrival", p.lam, n=s.n + 1)
    yield Transition("departure", p.mu * (s.n > 0), n=s.n - 1)
    yield Transition("signal", p.neg * (s.n > 0), n=s.n - 1)


model = Model(
    "negative_customers",
    description=__doc__,
    parameters={"lam": Real(), "mu": Real(), "neg": Real()},
    start={"n": 0},
    transitions=transitions,
    queue=Queue("arrival", lambda s, p: {"departure": s.n > 0}, leaves={"signal": "last"}),
)
