"""The periods, counts and waits that a model declares, as transforms ready for inversion."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qjax.analysis.system import Arrays
from qjax.errors import InputError
from qjax.kernels import ChainPattern, solve
from qjax.language.compiled import KILLING, Graph
from qjax.language.measures import Count, Period, Wait
from qjax.language.seating import common_service_time, seating
from qjax.language.table import Table
from qjax.qbd.chain import TOO_RARE, gather_sums, ratio
from qjax.qbd.inversion import CountLaw, TimeLaw, Transform, series_length
from qjax.qbd.passages import Marks, Passage
from qjax.qbd.steady_state import SteadyState
from qjax.qbd.tagged import follow
from qjax.qbd.waiting import Waiting

LITTLE_TOLERANCE = 1e-8


def _series_length(graph: Graph) -> int:
    stages = max((graph.phases.order(name) for name in graph.phases.names), default=1)
    return series_length((graph.top + 2) * stages)


def _per(rate: Array) -> Array:
    return jnp.where(rate > TOO_RARE, ratio(1.0, rate), 0)


class PassagePlan:
    def __init__(self, graph: Graph, name: str, measure: Period | Count) -> None:
        self.graph, self.measure = graph, measure
        start, stop = graph.picked(name, measure.start), graph.picked(name, measure.stop)
        self.given = isinstance(measure, Period) and measure.given
        wanted = graph.picked(name, self.given) if self.given else stop
        counted = graph.picked(name, measure.counted) if isinstance(measure, Count) else np.zeros_like(stop)
        self.passage = Passage(graph.chain, Marks(start, stop, wanted, counted), graph.rates.size)
        self.numbers = self.passage.numbers

    def law(self, steady: SteadyState, arrays: Arrays) -> tuple[Any, Array, Array]:
        """The law, the points at which it exists, and those at which it can be trusted."""

        def rates_at(s: Array) -> Array:
            if self.graph.has_alarm.any():
                return self.graph.rates.evaluate({**arrays, KILLING: s[..., None]}, s.shape)
            return steady.rates

        starts, counts = self.passage.starts(steady), isinstance(self.measure, Count)
        transform, weighted = self.passage.transform(steady, starts, rates_at), None
        if self.passage.uses_tail or self.graph.has_alarm.any():
            stop_rate = transform(jnp.zeros((1, len(starts))), 1.0)[0]
        else:
            stop_rate, weighted = self.passage.totals(steady, starts, counts)
        total = stop_rate if self.given else starts.sum(-1)
        scale = _per(total)
        endless = lax.stop_gradient(1 - stop_rate * scale)
        endless = jnp.where(endless > 1e-6, endless, 0)
        mean = None if weighted is None else weighted * scale
        law: Any = (
            CountLaw(lambda z: transform(0 * z, z) * scale, endless, self.numbers, mean)
            if counts
            else TimeLaw(lambda s: transform(s, 1.0) * scale, endless, _series_length(self.graph), self.numbers, mean)
        )
        return law, total > TOO_RARE, jnp.ones_like(total, bool)


class WaitPlan:
    def __init__(self, graph: Graph, name: str, measure: Wait) -> None:
        assert graph.model.queue is not None
        self.graph, chain = graph, graph.chain
        self.service = common_service_time(graph) if measure.service else None
        self.tracks_seat = measure.service and self.service is None
        seats = seating(graph, self.tracks_seat)
        joins = graph.picked(name, graph.model.queue.joins)
        self.others_enter = bool(((chain.step > 0) & ~joins).any())
        self.picks_some = measure.given is not None
        arrivals = np.flatnonzero(joins & graph.picked(name, measure.given) if measure.given else joins)
        journey = follow(chain, arrivals, seats)
        if graph.has_alarm[journey.move].any():
            raise InputError(
                "The waiting-time law is not offered where a deterministic time runs while customers wait."
            )
        self.waiting = Waiting(chain, arrivals, journey, graph.rates.samples)
        self.numbers = self.waiting.numbers

    def law(self, steady: SteadyState, arrays: Arrays) -> tuple[TimeLaw, Array, Array]:
        arrival_rate, served_at_once, waits = self.waiting.transform(steady)
        scale = _per(arrival_rate)
        service = self._service_transform(arrays, len(scale)) if self.service else None

        def transform(s: Array) -> Array:
            return (waits(s) + served_at_once) * service(s) * scale if service else waits(s) * scale

        law = TimeLaw(transform, jnp.zeros_like(scale), _series_length(self.graph), self.numbers)
        trusted = jnp.ones_like(scale, bool)
        if self.tracks_seat and not (self.others_enter or self.picks_some):
            chain = steady.chain
            states = np.arange(chain.boundary + 2 * chain.order)
            present = steady.sums(jnp.ones(1), states, 0, 0, 1, np.r_[chain.level, np.ones(chain.order)])[:, 0]
            # Both sides lose digits in proportion to the number present.
            trusted = jnp.abs(law.moment(1) * arrival_rate / present - 1) <= LITTLE_TOLERANCE + 1e-14 * present
        return law, arrival_rate > TOO_RARE, trusted

    def _service_transform(self, arrays: Arrays, points: int) -> Transform:
        assert self.service is not None
        order = len(self.service.start)
        source, target, rates = (np.array(part, dtype=object) for part in zip(*self.service.moves, strict=True))
        table = Table([*self.service.start, *rates])
        values, index, phases = table.evaluate(arrays, (points,)), table.index[order:], np.arange(order)
        source, target = source.astype(int), target.astype(int)
        killed = np.full(order, table.size)
        pattern = ChainPattern(np.r_[source, phases], np.r_[target, 0 * phases + order], np.r_[index, killed], order)
        endings = gather_sums(values, index[target == order], source[target == order], order)

        def transform(s: Array) -> Array:
            rates = jnp.concatenate([jnp.broadcast_to(values, (*s.shape, table.size)), s[..., None]], axis=-1)
            return (values[:, table.index[:order]] * solve(rates, endings, pattern, row=False)).sum(-1)

        return transform


@functools.lru_cache(maxsize=256)
def plan_for(graph: Graph, measure: Period | Count | Wait, kernel: str) -> PassagePlan | WaitPlan:
    """`kernel` is part of the key because a plan's need of memory depends on it."""
    name = next(name for name, other in graph.model.all_measures() if other is measure)
    return WaitPlan(graph, name, measure) if isinstance(measure, Wait) else PassagePlan(graph, name, measure)
