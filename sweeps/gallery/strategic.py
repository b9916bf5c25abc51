"""M/M/1 with setups. Customers join with probability `q`, gain `R` and pay `C` per unit of time."""

from qjax import Formula, Model, Queue, Real, Transition


def transitions(s, p):
    yield Transition("arrival", p.lam * p.q, n=s.n + 1)
    if s.on:
        yield Transition("departure", p.mu, n=s.n - 1, on=s.n > 1)
    elif s.n > 0:
        yield Transition("ready", p.theta, on=True)


model = Model(
    "strategic",
    description=__doc__,
    parameters={"lam": Real(), "mu": Real(), "theta": Real(), "R": Real(), "C": Real(), "q": Real(high=1)},
    start={"n": 0, "on": False},
    transitions=transitions,
    queue=Queue("arrival", lambda s, p: {"departure": s.on}),
    measures={
        "gain": Formula(lambda m, p: p.R - p.C * m.mean_sojourn),
        "welfare": Formula(lambda m, p: p.lam * p.q * m.gain),
    },
)
