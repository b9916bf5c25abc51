"""M/M/1 in which each service uses an item of an (s, S) stock. Without stock, arrivals are lost."""

from qjax import Flow, Mean, Model, Queue, Real, Size, Transition


def transitions(s, p):
    if s.stock > 0:
        yield Transition("arrival", p.lam, n=s.n + 1)
        yield Transition("departure", p.mu * (s.n > 0), n=s.n - 1, stock=s.stock - 1)
    if s.stock <= p.s:
        yield Transition("delivery", p.nu, stock=p.S)


model = Model(
    "inventory",
    description=__doc__,
    parameters={"lam": Real(), "mu": Real(), "nu": Real(), "s": Size(), "S": Size()},
    start={"n": 0, "stock": 0},
    transitions=transitions,
    queue=Queue("arrival", lambda s, p: {"departure": s.n > 0}),
    measures={
        "mean_stock": Mean(lambda s, p: s.stock),
        "lost": Mean(lambda s, p: p.lam * (s.stock == 0)),
        "orders": Flow("delivery"),
    },
)
