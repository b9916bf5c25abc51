"""M/M/1 in which a disaster at rate `xi` removes everybody and starts a repair of rate `r`."""

from qjax import Model, Queue, Real, Transition


def transitions(s, p):
    yield Transition("arrival", p.lam, n=s.n + 1)
    if s.up:
        yield Transition("departure", p.mu * (s.n > 0), n=s.n - 1)
        yield Transition("disaster", p.xi, n=0, up=False)
    else:
        yield Transition("repair", p.r, up=True)


model = Model(
    "disasters",
    description=__doc__,
    parameters={"lam": Real(), "mu": Real(), "xi": Real(), "r": Real()},
    start={"n": 0, "up": True},
    transitions=transitions,
    queue=Queue("arrival", lambda s, p: {"departure": s.up and s.n > 0}, leaves={"disaster": "last"}),
)
