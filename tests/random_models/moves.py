"""The moves of a model's rules when they are called with plain numbers. Nothing here uses qjax."""

import collections
import functools
import itertools
import math
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
from cut_chain import stationary

State = collections.namedtuple("State", "n mode")


class Full(NamedTuple):
    """A state with the phase of each service, the oldest first, and that of the arrivals."""

    state: State
    services: tuple = ()
    phase: int = 0


class Move(NamedTuple):
    """`label`, `before` and `after` are what a measure sees. `labels` has one for each thing that happens."""

    label: object
    labels: tuple
    before: State
    target: Full
    rate: float
    server: int | None = None  # whose service ends, counted from the oldest
    counts: tuple | None = None  # in a slot: those served, who rejoin, abandon, are removed and enter
    rings: bool = False  # whether it ends a fixed time; its rate is then a probability

    @property
    def after(self):
        return self.target.state


class Event:
    __array_ufunc__ = None

    def __init__(self, process, chance=1, speed=1, servers=1):
        self.process, self.chance, self.speed, self.servers = process, chance, speed, servers

    def __mul__(self, chance):
        return Event(self.process, self.chance * float(chance), self.speed, self.servers)

    def __call__(self, speed=1, servers=1):
        return Event(self.process, self.chance, float(speed), servers)


# What stands for the language: each name only keeps its arguments.
LANGUAGE = {
    "Model": lambda name, **parts: SimpleNamespace(**parts),
    "Transition": lambda label, rate, **changes: (label, rate, changes),
    "Queue": lambda arrival, serving, **more: SimpleNamespace(arrival=as_tuple(arrival), serving=serving, **more),
    **{kind: lambda *parts, kind=kind: (kind, *parts) for kind in ["Mean", "Flow", "Period", "Count"]},
    **dict.fromkeys(["Real", "Threshold", "Size", "Arrivals", "Service"], dict),
}


def as_tuple(label):
    return label if isinstance(label, tuple) else (label,)


@functools.lru_cache(maxsize=1)
def _defined(source):
    scope = dict(LANGUAGE)
    exec(source, scope)
    return scope["model"], scope.get("slot")


class Rules:
    """In discrete time the rates are probabilities, which give the same stationary distribution."""

    def __init__(self, source, params):
        self.model, self._slot = _defined(source)
        self.p = SimpleNamespace(**params | {"arrivals": Event("arrivals"), "service": Event("service")})
        self.start = Full(State(**self.model.start))
        self.moves = functools.cache(lambda full: [move for move in self._moves(full) if move.rate != 0])
        self._transitions = functools.cache(self._read)
        self._arrivals = []
        if "arrivals" in params:
            matrices = np.array(params["arrivals"], float)
            customers = sum(size * matrix.sum(1) for size, matrix in enumerate(matrices))
            self._arrivals = matrices * params["rate_in"] / (stationary(matrices.sum(0)) @ customers)
        self.fixed_time = 1 / params["rate_out"] if params.get("service") == "fixed" else None
        if self.fixed_time:
            self._first, self._service = np.ones(1), -np.ones((1, 1))
        elif "service" in params:
            self._first, generator = map(np.array, params["service"])
            self._service = generator * params["rate_out"] * (self._first @ np.linalg.inv(-generator)).sum()

    def _read(self, state):
        """The transitions of each process, and under None those with a plain rate."""
        found = collections.defaultdict(list)
        for label, rate, changes in self.model.transitions(state, self.p):
            if not isinstance(rate, Event) or rate.servers:
                found[getattr(rate, "process", None)].append((label, rate, _changed(state, changes)))
        return found

    def _moves(self, full):
        state = full.state
        if self._slot:
            for labels, chance, changes, counts in self._slot(state, self.p):
                yield Move(labels, labels, state, Full(_changed(state, changes)), float(chance), counts=counts)
            return
        for label, rate, after in self._transitions(state)[None]:
            yield from self._landing(full, (label,), full._replace(state=after), float(rate))
        for size, matrix in enumerate(self._arrivals):
            for (phase, rate), (labels, chance, after) in itertools.product(
                enumerate(matrix[full.phase]), self._batch(state, size)
            ):
                if rate > 0:
                    yield from self._landing(full, labels, Full(after, full.services, phase), rate * chance)
        for server in range(len(full.services)):
            yield from (move._replace(rings=bool(self.fixed_time)) for move in self._of_a_server(full, server))

    def _batch(self, state, size):
        """Its customers come one after another."""
        if not size:
            return [((), 1, state)]
        first = [((label,), event.chance, after) for label, event, after in self._transitions(state)["arrivals"]]
        first.append(((), _rest(chance for _, chance, _ in first), state))
        return [
            (labels + later, chance * further, last)
            for labels, chance, after in first
            for later, further, last in (self._batch(after, size - 1) if chance else [])
        ]

    def _of_a_server(self, full, server):
        endings = self._transitions(full.state)["service"]
        rates = self._service[full.services[server]] * endings[0][1].speed
        older, newer = full.services[:server], full.services[server + 1 :]
        unclaimed = -rates.sum() * _rest(event.chance for _, event, _ in endings)
        for phase, rate in enumerate(np.maximum(rates, 0) + unclaimed * self._first):
            yield Move(None, (), full.state, full._replace(services=(*older, phase, *newer)), rate)
        for label, event, after in endings:
            target = Full(after, older + newer, full.phase)
            yield from self._landing(full, (label,), target, max(-rates.sum(), 0) * event.chance, server)

    def _landing(self, full, labels, target, rate, server=None):
        """Services stop and start, until the target has as many as its rules say."""
        if not rate:
            return
        endings = self._transitions(target.state)["service"]
        servers = endings[0][1].servers if endings else 0
        kept = target.services[:servers]
        for started in itertools.product(range(len(self._first)) if servers else (), repeat=servers - len(kept)):
            chance = math.prod(self._first[phase] for phase in started)
            landed = target._replace(services=kept + started)
            yield Move(min(labels, default=None), labels, full.state, landed, rate * chance, server)


def _changed(state, changes):
    return State(int(changes.get("n", state.n)), changes.get("mode", state.mode))


def _rest(chances):
    rest = 1 - sum(chances)
    return rest if rest > 1e-15 else 0
