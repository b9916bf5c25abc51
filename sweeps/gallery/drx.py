"""A receiver that stays awake for `idle`, then sleeps `cycles` times for `short`, then for `long`."""

from qjax import Mean, Model, Queue, Real, Service, Size, Transition


def transitions(s, p):
    yield Transition("arrival", p.lam, n=s.n + 1)
    if s.asleep:
        sleep = p.short if s.slept < p.cycles else p.long
        if s.n > 0:
            yield Transition("wake", sleep, asleep=False, slept=0)
        else:
            yield Transition("sleep on", sleep, slept=min(s.slept + 1, p.cycles))
    elif s.n > 0:
        yield Transition("departure", p.mu, n=s.n - 1)
    else:
        yield Transition("fall asleep", p.idle, asleep=True)


model = Model(
    "drx",
    description=__doc__,
    parameters={
        "lam": Real(),
        "mu": Real(),
        "idle": Service(),
        "short": Service(),
        "long": Service(),
        "cycles": Size(),
    },
    start={"n": 0, "asleep": False, "slept": 0},
    transitions=transitions,
    queue=Queue("arrival", lambda s, p: {"departure": s.n > 0 and not s.asleep}),
    measures={"p_sleep": Mean(lambda s, p: s.asleep)},
)
