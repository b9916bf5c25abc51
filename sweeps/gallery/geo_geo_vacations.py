"""Geo/Geo/1 in slots, with late arrivals and multiple vacations."""

from qjax import Model, Queue, Real, Transition


def transitions(s, p):
    for arrives, chance in [(1, p.a), (0, 1 - p.a)]:
        ends = p.v if s.away else p.b
        for done, share in [(1, ends), (0, 1 - ends)]:
            departs = done and not s.away
            n = s.n + arrives - departs
            label = ("arrival",) * arrives + ("departure",) * departs
            yield Transition(label, chance * share, n=n, away=n == 0 or (s.away and not done))


model = Model(
    "geo_geo_vacations",
    description=__doc__,
    parameters={"a": Real(high=1), "b": Real(high=1), "v": Real(high=1)},
    start={"n": 0, "away": True},
    transitions=transitions,
    queue=Queue("arrival", lambda s, p: {"departure": not s.away}),
    time="discrete",
)
