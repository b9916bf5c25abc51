"""What one simulated path says of each observable: a total, and the time or the count to divide it by."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from qjax.analysis.formulas import Observable
from qjax.analysis.observables import reward_table, share_keys
from qjax.analysis.system import ModelSystem
from qjax.errors import InputError
from qjax.language.compiled import Graph
from qjax.language.measure_names import Offer
from qjax.language.measures import Count, Flow, Mean, Occupancy, Period, Share, Wait
from qjax.language.seating import traffic_of
from qjax.language.table import Table
from qjax.qbd.paths import Path

# A law is estimated only if this share of the times that began has ended, since those that have not are the long ones.
ENDED = 0.95


class Tally:
    """The path counts from move `first` on. `earned` has the values of `table_for` each Mean and Flow."""

    def __init__(self, system: ModelSystem, earned: Mapping[Offer, np.ndarray], path: Path, first: int) -> None:
        self.system, self.graph, self.earned, self.whole, self.first = system, system.graph, earned, path, first
        self.path = Path(*(part[first:] for part in path))
        self.duration = self.path.stay.sum()
        self.samples: dict[Any, np.ndarray | None] = {}

    def __call__(self, observable: Observable) -> tuple[np.ndarray, float]:
        """The total has one entry for each argument."""
        offer, path = observable.offer, self.path
        measure, arguments = offer.measure, np.array(observable.arguments or [1])
        if isinstance(measure, Mean):
            states = reward_table(self.system, offer)[0]
            return np.array([(self._times[states] * self.earned[offer]).sum()]), self.duration
        if isinstance(measure, Flow):
            weights = self.earned[offer]
            return np.array([(self._counts[:-1] * weights).sum()]), self.duration
        if isinstance(measure, Share):
            keys = share_keys(self.system, offer)[path.state]
            weights = path.stay if measure.after is None else np.r_[0, _masks(self.graph, offer)[0][path.move[:-1]]]
            return _statistic("pmf", arguments, keys, weights)
        if isinstance(measure, Occupancy):
            times = np.bincount(path.level, path.stay * _masks(self.graph, offer)[0][path.state])
            return _statistic(offer.statistic, arguments, np.arange(len(times), dtype=float) - measure.minus, times)
        if measure not in self.samples:
            self.samples[measure] = self._waits(offer) if isinstance(measure, Wait) else self._passages(offer)
        if (samples := self.samples[measure]) is None:
            return np.full(len(arguments), np.nan), 1.0
        return _statistic(offer.statistic, arguments, samples, np.ones_like(samples))

    @functools.cached_property
    def _times(self) -> np.ndarray:
        """The time in each state, then in each state of the tail with the weights of `Earnings`."""
        chain, path = self.graph.chain, self.path
        i = np.maximum(path.level - chain.top - 1.0, 0)
        plain, *more = (np.bincount(path.state, path.stay * x, len(chain.level)) for x in (1, i, i * (i - 1) / 2))
        return np.concatenate([plain, *(part[chain.boundary :] for part in more)])

    @functools.cached_property
    def _counts(self) -> np.ndarray:
        return np.bincount(self.path.move, minlength=len(self.graph.chain.rate) + 1)

    def _passages(self, offer: Offer) -> np.ndarray | None:
        start, stop, wanted, counted = (mask[self.path.move] for mask in _masks(self.graph, offer))
        starts, stops = np.flatnonzero(start), np.flatnonzero(stop)
        following = np.searchsorted(stops, starts, side="right")
        ended = following < len(stops)
        if ended.sum() + 1 < ENDED * len(starts):
            return None
        starts, stops = starts[ended], stops[following[ended]]
        elapsed = np.cumsum(counted if isinstance(offer.measure, Count) else self.path.stay, dtype=float)
        return (elapsed[stops] - elapsed[starts])[wanted[stops]]

    def _waits(self, offer: Offer) -> np.ndarray | None:
        """The k-th customer to come is the k-th to stop waiting."""
        path, chain = self.whole, self.graph.chain
        assert isinstance(offer.measure, Wait)
        (tagged,), in_service = _masks(self.graph, offer), self.earned[offer]
        if offer.measure.service and in_service.max() > 1:
            raise InputError(f"{offer.name} is simulated only where one is served at a time. Use mean_sojourn.")
        done_with = in_service * (not offer.measure.service)
        move, now = path.move[:-1], np.cumsum(path.stay)
        come = np.cumsum(np.r_[chain.step > 0, False][move])
        gone = come - (path.level - done_with[path.state])[1:]
        arrivals = self.first + np.flatnonzero(tagged[move[self.first :]])
        ends = np.searchsorted(gone, come[arrivals])
        ended = ends < len(move)
        return None if ended.sum() + 1 < ENDED * len(arrivals) else now[ends[ended]] - now[arrivals[ended]]


@functools.lru_cache(maxsize=512)
def table_for(system: ModelSystem, offer: Offer) -> Table:
    """What the states earn for a Mean, or the moves for a Flow, whose transitions are counted as they happen."""
    if isinstance(offer.measure, Wait):
        return traffic_of(system.graph).table
    if isinstance(flow := offer.measure, Flow):
        return Table(system.graph.of_moves(offer.name, flow.transitions))
    return reward_table(system, offer)[1]


@functools.lru_cache(maxsize=512)
def _masks(graph: Graph, offer: Offer) -> list[np.ndarray]:
    """What a law or a share needs to know of the chain's states and moves."""
    name, measure = offer.name, offer.measure

    def picked(picker: Any) -> np.ndarray:
        return np.r_[graph.picked(name, picker or (lambda t, p: True)), False]

    if isinstance(measure, Occupancy):
        given = measure.given or (lambda s, p: True)
        return [graph.holds(name, given)]
    if isinstance(measure, Share):
        return [picked(measure.after)]
    if isinstance(measure, Period | Count):
        return [picked(getattr(measure, field, None)) for field in ("start", "stop", "given", "counted")]
    assert isinstance(measure, Wait) and graph.model.queue
    traffic = traffic_of(graph)
    traffic.check()
    if graph.model.queue.leaves or graph.model.queue.rejoins or abs(graph.chain.step).max() > 1:
        raise InputError(f"{name} is simulated only where all come singly and are served once.")
    return [
        np.r_[traffic.by_arrival & (graph.chain.step > 0), False] & picked(measure.given),
    ]


def _statistic(
    statistic: Any, arguments: np.ndarray, values: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, float]:
    """Variances and quantiles are those of this path alone, and are averaged over the paths."""
    if not (total := weights.sum()):
        return np.zeros(len(arguments)), 0.0
    if statistic == "quantile":
        return np.quantile(values, arguments, weights=weights, method="inverted_cdf") * total, total
    if statistic == "var":
        values, arguments = values - (weights * values).sum() / total, np.array([2])
    function = {"pmf": np.equal, "cdf": np.less_equal, "tail": np.greater}.get(statistic, np.power)
    return (function(values, arguments[:, None]) * weights).sum(1), total
