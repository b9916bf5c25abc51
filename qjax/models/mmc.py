"""Poisson arrivals at `c` exponential servers. With `capacity`, an arrival that finds so many in the system is lost."""

from collections.abc import Iterator
from typing import Any

from qjax.language import Mean, Model, Queue, Size, Transition
from qjax.models._shared import IN_SYSTEM, LAM, MU


def is_full(s: Any, p: Any) -> bool:
    return p.capacity is not None and s.n >= p.capacity


def transitions(s: Any, p: Any) -> Iterator[Transition]:
    if not is_full(s, p):
        yield Transition("arrival", p.lam, n=s.n + 1)
    if s.n > 0:
        yield Transition("departure", min(s.n, p.c) * p.mu, n=s.n - 1)


model = Model(
    "mmc",
    description=__doc__,
    parameters={
        "lam": LAM,
        "mu": MU,
        "c": Size("Number of servers."),
        "capacity": Size("Most customers in the system, those in service included.", optional=True),
    },
    start={"n": 0},
    transitions=transitions,
    queue=Queue("arrival", serving=lambda s, p: {"departure": min(s.n, p.c)}),
    measures={
        **IN_SYSTEM,
        "p_blocked": Mean(is_full, doc="Share of arrivals that are lost."),
        "utilization": Mean(lambda s, p: min(s.n, p.c) / p.c, doc="Share of time that a server is busy."),
    },
)
