"""Two queues, of which an arrival joins the shorter. Their difference is cut at `widest`."""

from qjax import Formula, Mean, Model, Real, Size, Transition


def transitions(s, p):
    # n is the length of the shorter queue, and the other has `gap` more.
    if s.gap == 0:
        yield Transition("arrival", p.lam, gap=1)
        yield Transition("departure", 2 * p.mu * (s.n > 0), n=s.n - 1, gap=1)
    else:
        yield Transition("arrival", p.lam, n=s.n + 1, gap=s.gap - 1)
        yield Transition("departure", p.mu, gap=s.gap - 1)
        if s.n > 0 and s.gap < p.widest:
            yield Transition("departure", p.mu, n=s.n - 1, gap=s.gap + 1)


model = Model(
    "shorter_queue",
    description=__doc__,
    parameters={"lam": Real(), "mu": Real(), "widest": Size(default=30)},
    start={"n": 0, "gap": 0},
    transitions=transitions,
    measures={
        "mean_in_system": Mean(lambda s, p: 2 * s.n + s.gap),
        "mean_sojourn": Formula(lambda m, p: m.mean_in_system / p.lam),
    },
)
