"""M/Erlang/1 whose busy server fails. After the repair the service resumes, or starts afresh."""

from qjax import Choice, Model, Queue, Real, Size, Transition


def transitions(s, p):
    yield Transition("arrival", p.lam, n=s.n + 1)
    if not s.up:
        yield Transition("repair", p.beta, up=True)
    elif s.n > 0:
        yield Transition("failure", p.alpha, up=False, stage=s.stage if p.resume else 0)
        if s.stage < p.k - 1:
            yield Transition("stage", p.k * p.mu, stage=s.stage + 1)
        else:
            yield Transition("departure", p.k * p.mu, n=s.n - 1, stage=0)


model = Model(
    "breakdowns",
    description=__doc__,
    parameters={
        "lam": Real(),
        "mu": Real(),
        "alpha": Real(),
        "beta": Real(),
        "k": Size(),
        "resume": Choice(options=(True, False)),
    },
    start={"n": 0, "up": True, "stage": 0},
    transitions=transitions,
    queue=Queue("arrival", lambda s, p: {"departure": s.n > 0}),
)
