"""M/M/1 with multiple vacations, during which each customer leaves at rate `xi`."""

from qjax import Formula, Model, Queue, Real, Transition


def transitions(s, p):
    yield Transition("arrival", p.lam, n=s.n + 1)
    if s.away:
        yield Transition("return", p.gamma * (s.n > 0), away=False)
        yield Transition("abandon", s.n * p.xi, n=s.n - 1)
    else:
        yield Transition("departure", p.mu, n=s.n - 1, away=s.n == 1)


model = Model(
    "impatient_in_vacation",
    description=__doc__,
    parameters={"lam": Real(), "mu": Real(), "gamma": Real(), "xi": Real()},
    start={"n": 0, "away": True},
    transitions=transitions,
    queue=Queue("arrival", lambda s, p: {"departure": not s.away}, leaves={"abandon": "any"}),
    measures={"p_abandon": Formula(lambda m, p: 1 - m.p_served)},
)
