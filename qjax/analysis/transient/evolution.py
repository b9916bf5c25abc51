"""Following some points over time: choosing the cut-off and the method for each, until its error is small enough."""

import functools
import math
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import NamedTuple

import jax
import numpy as np

from qjax.analysis.steady.evaluation import STATES
from qjax.analysis.transient.initial import initial_for
from qjax.analysis.transient.snapshot import Snapshot
from qjax.arrays import Arrays, batch_shape
from qjax.errors import InputError
from qjax.language.measure_names import Offer
from qjax.language.measures import Occupancy, Reward, Share
from qjax.limits import MAX_MOMENT
from qjax.plan.formulas import Reader, Request, observable, observables_for
from qjax.plan.observables import (
    PointGroup,
    at_rising_cuts,
    exact_at_every_level,
    fixed_times,
    more_levels,
    padded_size,
    point_groups,
    reward_table,
    share_keys,
)
from qjax.plan.system import ModelSystem
from qjax.qbd.transient import resolvent, slot_by_slot, uniformization
from qjax.qbd.transient.truncation import Truncation, outflow, overflows
from qjax.run.devices import chosen_devices, pass_memory
from qjax.run.refine import Rows, Wanted, refine
from qjax.run.threads import on_each_device
from qjax.status import INVALID, NOT_CONVERGED, OK

CUT_TOLERANCE, TOLERANCE = 1e-10, 1e-6
FEWEST_LEVELS = 64
# What came of a point at one cut. One whose cut is too low for CUT_TOLERANCE keeps its result if that meets TOLERANCE.
SETTLED, TOO_LOW, UNSOLVED = range(3)
# In multiplications for one point. Up to SMALL_WORK the method with the proven bound is used even if it is slower.
SMALL_WORK, MOST_WORK = 3e7, 5e10
MOST_NUMBERS, CACHED_NUMBERS = 2**27, 2**18
# In a pass, with the copies that a step makes.
BYTES_A_NUMBER = 32

_truncation = functools.lru_cache(maxsize=16)(Truncation)


class TimeSeries(NamedTuple):
    """The points come first, and each of `values` has the times last."""

    values: list[np.ndarray]
    status: np.ndarray
    error_bound: np.ndarray
    cut_off: np.ndarray


class Question(NamedTuple):
    """`times` rise, and there is at least one. `states` lists those of each level whose probabilities are requested."""

    requests: Sequence[Request]
    rewards: list[Offer]
    states: dict[Request, list[Mapping[str, object]]]
    times: np.ndarray
    arrivals: int

    def unanswered(self, points: int) -> TimeSeries:
        def own_axes(request: Request) -> tuple[int, ...]:
            listed = self.states.get(request, request.arguments)
            return () if listed is None else (len(listed),)

        return TimeSeries(
            values=[np.full((points, *own_axes(request), len(self.times)), np.nan) for request in self.requests],
            status=np.full(points, NOT_CONVERGED, np.int32),
            error_bound=np.full(points, np.nan),
            cut_off=np.zeros(points, int),
        )


def follow(
    system: ModelSystem, arrays: Arrays, requests: Sequence[Request], times: np.ndarray, arrivals: int
) -> TimeSeries:
    if system.generator.has_alarm.any():
        raise InputError("Transients are not offered for a model with a deterministic time. Use an exponential one.")
    if fixed := fixed_times(system):
        raise InputError(f"Transients are not offered where {fixed[0]} is a Fixed time. Use an Erlang distribution.")
    offers = [it.offer for it in observables_for(system, [it for it in requests if it.name != STATES], arrays)]
    for offer in offers:
        refuse_steady(offer)
    rewards = [offer for offer in offers if isinstance(offer.measure, Reward)]
    levels = {it: _level_of(it) for it in requests if it.name == STATES}
    states = {request: system.reaching(level).labels(level) for request, level in levels.items()}
    question = Question(requests, rewards, states, times, arrivals)

    shape = batch_shape(arrays)
    series = question.unanswered(math.prod(shape))

    def attempt(current: ModelSystem, rows: Rows) -> Rows:
        tables = [initial_for(current).table, *(reward_table(current, offer)[1] for offer in rewards)]
        groups = point_groups(current, tables, arrays, rows, 2 * len(current.chain.level))
        return np.concatenate([Evolution(current, question, group, series).solve() for group in groups])

    at_rising_cuts(exact_at_every_level(system, offers).reaching(arrivals), math.prod(shape), attempt)
    return jax.tree.map(lambda part: part.reshape(shape + part.shape[1:]), series)


class Evolution:
    """Writes the answers of a group of points into `series`. Its tables are that of the start, then the rewards'."""

    def __init__(self, system: ModelSystem, question: Question, group: PointGroup, series: TimeSeries) -> None:
        self.system = system
        self.question = question
        self.group = group
        self.series = series
        start, *earned = group.tables
        self.earned = dict(zip(question.rewards, earned, strict=True))
        self.first_states, self.first_chances = initial_for(system).distribution(question.arrivals, group.arrays, start)
        chain = system.chain
        self.leaving = outflow(
            chain, group.rates, (chain.source != chain.target) | (chain.step != 0) | overflows(chain)
        )
        self.rising = outflow(chain, group.rates, (chain.step > 0) | overflows(chain)).max(0)
        self.longest_jump = chain.step.max(initial=1)

    def solve(self) -> np.ndarray:
        """Gives the rows of the points that need more levels than this system could give them."""
        chain, rows = self.system.chain, self.group.rows
        valid = self.group.valid & (self.first_chances.sum(0) > 1 - 1e-9)
        self.series.status[rows[~valid]] = INVALID
        for values in (*self.series.values, self.series.error_bound):
            values[rows[~valid]] = np.nan
        points = np.flatnonzero(valid)
        if not chain.order:
            return rows[self._try(_truncation(chain, 0), points)]

        def attempt(levels: int, some: Rows) -> Wanted:
            return np.isin(some, self._try(_truncation(chain, levels), some)) * more_levels(levels, chain.order)

        levels = FEWEST_LEVELS
        while chain.boundary + levels * chain.order <= self.first_states.max(initial=0):
            levels = more_levels(levels, chain.order)
        most = MOST_NUMBERS // (16 * max(chain.in_tail.sum(), 1))
        return rows[refine(attempt, valid * levels, most) if levels <= most else points]

    def _try(self, cut: Truncation, points: np.ndarray) -> np.ndarray:
        """Solve what this cut can, and return the points that need a higher one."""
        times, fastest = self.question.times, self.leaving.max(0)
        outcome = np.full(len(fastest), UNSOLVED)
        if self.system.model.time == "discrete":
            if slot_by_slot.work(cut, times) <= MOST_WORK:
                outcome[points] = self._run(slot_by_slot, cut, points)
            return np.flatnonzero(outcome == TOO_LOW)
        fits = cut.incoming_size <= MOST_NUMBERS
        work = uniformization.work(cut, fastest, times) if fits else np.full(len(fastest), np.inf)
        points = points[np.argsort(work[points], kind="stable")]
        other_work = resolvent.work(cut, times, fastest[points].max(initial=0))
        possible = other_work <= MOST_WORK and resolvent.numbers(cut) <= MOST_NUMBERS
        stiff = points[possible & (work[points] > max(SMALL_WORK, other_work))]
        outcome[stiff] = self._run(resolvent, cut, stiff)
        rest = points[(outcome[points] == UNSOLVED) & (work[points] <= MOST_WORK)]
        outcome[rest] = self._run(uniformization, cut, rest)
        return np.flatnonzero(outcome == TOO_LOW)

    def _run(self, method: ModuleType, cut: Truncation, points: np.ndarray) -> np.ndarray:
        if not points.size:
            return np.zeros(0, int)
        memory = pass_memory()
        numbers = CACHED_NUMBERS if memory is None else memory // BYTES_A_NUMBER
        size = padded_size(math.ceil(len(points) / max(len(chosen_devices()), 1)), numbers // method.numbers(cut))
        chunks = np.pad(points, (0, -len(points) % size), mode="edge").reshape(-1, size)
        return np.ravel(on_each_device(functools.partial(self._run_chunk, method, cut), list(chunks)))[: len(points)]

    def _run_chunk(self, method: ModuleType, cut: Truncation, points: np.ndarray) -> np.ndarray:
        series, times, rows = self.series, self.question.times, self.group.rows[points]
        start = np.zeros((cut.size + 1, len(points)))
        start[self.first_states] = self.first_chances[:, points]
        arrays = {name: values[points] for name, values in self.group.arrays.items()}
        results = [values[rows] for values in series.values]
        error = np.zeros(len(points))
        too_low = np.zeros(len(points), bool)
        for index, moment in method.moments(cut, self.group.rates[:, points], self.leaving[:, points], start, times):
            # A Poisson count of mean m has a k-th moment of at most (m + k)^k.
            beyond = self.longest_jump * (self.rising[points] * times[index] + 1 + MAX_MOMENT)
            snapshot = Snapshot(cut, moment, cut.highest + beyond * cut.leaks)
            read = Reader(self.system, arrays, len(points), functools.partial(self._read, snapshot, points))
            for request, values in zip(self.question.requests, results, strict=True):
                values[..., index] = self._by_state(snapshot, request) if request.name == STATES else read(request)
            error = np.maximum(error, snapshot.error)
            too_low |= (snapshot.error_of_cut > CUT_TOLERANCE) & cut.leaks
            if not (error <= TOLERANCE).any():
                break
        solved = error <= TOLERANCE
        series.status[rows[solved]] = OK
        series.error_bound[rows[solved]] = error[solved]
        series.cut_off[rows[solved]] = cut.highest
        for kept, values in zip(series.values, results, strict=True):
            kept[rows[solved]] = values[solved]
        return np.select([too_low, solved], [TOO_LOW, SETTLED], UNSOLVED)

    def _read(self, snapshot: Snapshot, points: np.ndarray, offer: Offer, arguments: np.ndarray) -> np.ndarray:
        if isinstance(offer.measure, Occupancy):
            return snapshot.level_law(observable(offer, arguments))
        if isinstance(offer.measure, Share):
            return snapshot.shares(share_keys(self.system, offer), arguments)
        return snapshot.reward(reward_table(self.system, offer)[0], self.earned[offer][:, points])

    def _by_state(self, snapshot: Snapshot, request: Request) -> np.ndarray | float:
        """States are matched by their variables, as another cut may give a level some that cannot occur."""
        level = _level_of(request)
        if level > snapshot.cut.highest:
            return 0.0
        column = {tuple(state.values()): place for place, state in enumerate(self.system.labels(level))}
        columns = [column.get(tuple(state.values()), -1) for state in self.question.states[request]]
        return np.pad(snapshot.state_probabilities(level), ((0, 0), (0, 1)))[:, columns]


def _level_of(request: Request) -> int:
    assert request.arguments
    return int(request.arguments[0])


def holds_at_any_time(offer: Offer) -> bool:
    return offer.measure.holds_at_any_time


def refuse_steady(offer: Offer) -> None:
    if not holds_at_any_time(offer):
        raise InputError(
            f"{offer.name} is defined only in the steady state. A transient gives means, flows, the law of the level, "
            "and formulas of these that have steady_only=False."
        )
