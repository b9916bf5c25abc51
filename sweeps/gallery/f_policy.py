"""M/M/1/K whose door shuts at `K` customers, and reopens at rate `gamma` with `F` or fewer."""

from qjax import Mean, Model, Queue, Real, Size, Transition


def transitions(s, p):
    if not s.shut:
        yield Transition("arrival", p.lam, n=s.n + 1, shut=s.n + 1 == p.K)
    elif s.n <= p.F:
        yield Transition("reopen", p.gamma, shut=False)
    yield Transition("departure", p.mu * (s.n > 0), n=s.n - 1)


model = Model(
    "f_policy",
    description=__doc__,
    parameters={"lam": Real(), "mu": Real(), "gamma": Real(), "K": Size(), "F": Size()},
    start={"n": 0, "shut": False},
    transitions=transitions,
    queue=Queue("arrival", lambda s, p: {"departure": s.n > 0}),
    measures={"p_shut": Mean(lambda s, p: s.shut)},
)
