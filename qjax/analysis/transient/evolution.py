"""Following some points over time: choosing the cut-off and the method for each, until its error is small enough."""

import functools
from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple

import jax
import numpy as np

from qjax.analysis.formulas import Reader, observable, observables_for
from qjax.analysis.observables import Block, blocks, padded_size, refuse_a_cut, reward_table, share_keys
from qjax.analysis.steady.evaluation import STATES, Request
from qjax.analysis.system import Arrays, ModelSystem, batch_shape
from qjax.analysis.transient.initial import initial_for
from qjax.analysis.transient.snapshot import Snapshot
from qjax.errors import InputError
from qjax.language.measure_names import Offer
from qjax.language.measures import Occupancy, Reward, Share
from qjax.limits import MAX_MOMENT
from qjax.qbd import resolvent, uniformization
from qjax.qbd.truncation import Truncation, outflow
from qjax.status import INVALID, NOT_CONVERGED, OK

CUT_TOLERANCE, TOLERANCE = 1e-10, 1e-6
FEWEST_LEVELS = 64
# What came of a point at one cut. One whose cut is too low for CUT_TOLERANCE keeps its result if that meets TOLERANCE.
SETTLED, TOO_LOW, UNSOLVED = range(3)
# In multiplications for one point. Up to SMALL_WORK the method with the proven bound is used even if it is slower.
SMALL_WORK, MOST_WORK = 3e7, 5e10
MOST_NUMBERS, CACHED_NUMBERS = 2**27, 2**18


class Course(NamedTuple):
    """The points come first, and each of `values` has the times last."""

    values: list[np.ndarray]
    status: np.ndarray
    error_bound: np.ndarray
    cut_off: np.ndarray


def blank_course(system: ModelSystem, requests: Sequence[Request], points: int, times: int) -> Course:
    def own_axes(request: Request) -> tuple[int, ...]:
        if request.name == STATES and request.arguments:
            return (len(system.labels(int(request.arguments[0]))),)
        return () if request.arguments is None else (len(request.arguments),)

    values = [np.full((points, *own_axes(request), times), np.nan) for request in requests]
    return Course(values, np.full(points, NOT_CONVERGED, np.int32), np.full(points, np.nan), np.zeros(points, int))


_truncation = functools.lru_cache(maxsize=16)(Truncation)


def _higher(levels: int, order: int) -> int:
    """Each cut is compiled once. While they are small, that costs more than the levels that are not needed."""
    return levels * (4 if levels * order < 4096 else 2)


class Horizon:
    """The tables of `block` are that of the start, then those of `rewards`. `times` rise, and there is at least one."""

    def __init__(
        self, system: ModelSystem, requests: Sequence[Request], rewards: list[Offer], block: Block, times: np.ndarray
    ) -> None:
        self.system, self.requests, self.block, self.times = system, requests, block, times
        self.earned = dict(zip(rewards, block.tables[1:], strict=True))
        chain = system.chain
        self.leaving = outflow(chain, block.rates, (chain.source != chain.target) | (chain.step != 0))
        self.rising = outflow(chain, block.rates, chain.step > 0).max(0)
        self.course = blank_course(system, requests, len(block.valid), len(times))

    def follow(self, arrivals: int) -> Course:
        chain, block, status = self.system.chain, self.block, self.course.status
        self.start = initial_for(self.system).distribution(arrivals, block.arrays, block.tables[0])
        status[~(block.valid & (self.start[1].sum(0) > 1 - 1e-9))] = INVALID
        levels = FEWEST_LEVELS if chain.order else 0
        while chain.order and chain.boundary + levels * chain.order <= self.start[0].max(initial=0):
            levels = _higher(levels, chain.order)
        points, moves = np.flatnonzero(status != INVALID), chain.in_tail.sum()
        while points.size and 16 * levels * moves < MOST_NUMBERS:
            points, levels = self._try(_truncation(chain, levels), points), _higher(levels, chain.order)
        return self.course

    def _try(self, cut: Truncation, points: np.ndarray) -> np.ndarray:
        """Solve what this cut can, and return the points that need a higher one."""
        work = uniformization.work(cut, self.leaving.max(0), self.times)
        points = points[np.argsort(work[points], kind="stable")]
        other_work = resolvent.work(cut, self.times)
        possible = other_work <= MOST_WORK and resolvent.numbers(cut) <= MOST_NUMBERS
        outcome = np.full(len(work), UNSOLVED)
        stiff = points[possible & (work[points] > max(SMALL_WORK, other_work))]
        outcome[stiff] = self._run(resolvent, cut, stiff)
        rest = points[(outcome[points] == UNSOLVED) & (work[points] <= MOST_WORK)]
        outcome[rest] = self._run(uniformization, cut, rest)
        return np.flatnonzero(outcome == TOO_LOW)

    def _run(self, method: ModuleType, cut: Truncation, points: np.ndarray) -> np.ndarray:
        size = padded_size(len(points), CACHED_NUMBERS // method.numbers(cut))
        padded = np.pad(points, (0, -len(points) % size), mode="edge") if points.size else points
        return np.ravel([self._run_chunk(method, cut, chunk) for chunk in padded.reshape(-1, size)])[: len(points)]

    def _run_chunk(self, method: ModuleType, cut: Truncation, points: np.ndarray) -> np.ndarray:
        course, start, highest = self.course, np.zeros((cut.size + 1, len(points))), len(cut.first) - 2
        start[self.start[0]] = self.start[1][:, points]
        arrays = {name: values[points] for name, values in self.block.arrays.items()}
        results = [values[points] for values in course.values]
        error, too_low = np.zeros(len(points)), np.zeros(len(points), bool)
        rates, leaving = self.block.rates[:, points], self.leaving[:, points]
        for index, moment in method.moments(cut, rates, leaving, start, self.times):
            # A Poisson count of mean m has a k-th moment of at most (m + k)^k.
            beyond = self.rising[points] * self.times[index] + 1 + MAX_MOMENT
            snapshot = Snapshot(cut, moment, highest + beyond * (cut.levels > 0))
            read = Reader(self.system, arrays, len(points), functools.partial(self._read, snapshot, points))
            for request, values in zip(self.requests, results, strict=True):
                level = int(request.arguments[0]) if request.name == STATES and request.arguments else None
                values[..., index] = read(request) if level is None else snapshot.state_probabilities(level)
            error = np.maximum(error, snapshot.error)
            too_low |= (snapshot.error_of_cut > CUT_TOLERANCE) & (cut.levels > 0)
            if not (error <= TOLERANCE).any():
                break
        solved = error <= TOLERANCE
        done = points[solved]
        course.status[done], course.error_bound[done], course.cut_off[done] = OK, error[solved], highest
        for kept, values in zip(course.values, results, strict=True):
            kept[done] = values[solved]
        return np.select([too_low, solved], [TOO_LOW, SETTLED], UNSOLVED)

    def _read(self, snapshot: Snapshot, points: np.ndarray, offer: Offer, arguments: np.ndarray) -> np.ndarray:
        if isinstance(offer.measure, Occupancy):
            return snapshot.level_law(observable(offer, arguments))
        if isinstance(offer.measure, Share):
            return snapshot.shares(share_keys(self.system, offer), arguments)
        return snapshot.reward(reward_table(self.system, offer)[0], self.earned[offer][:, points])


def holds_at_any_time(offer: Offer) -> bool:
    return offer.measure.holds_at_any_time


def refuse_steady(offer: Offer) -> None:
    if not holds_at_any_time(offer):
        raise InputError(
            f"{offer.name} is defined only in the steady state. A transient gives means, flows, the law of the level, "
            "and formulas of these that have steady_only=False."
        )


def follow(
    system: ModelSystem, arrays: Arrays, requests: Sequence[Request], times: np.ndarray, arrivals: int
) -> Course:
    refuse_a_cut(system)
    if system.graph.has_alarm.any():
        raise InputError("Transients are not offered for a model with a deterministic time. Use an exponential one.")
    offers = [it.offer for it in observables_for(system, [it for it in requests if it.name != STATES], arrays)]
    for offer in offers:
        refuse_steady(offer)
    rewards = [offer for offer in offers if isinstance(offer.measure, Reward)]
    tables = [initial_for(system).table, *(reward_table(system, offer)[1] for offer in rewards)]
    courses = [
        Horizon(system, requests, rewards, block, times).follow(arrivals)
        for block in blocks(system, tables, arrays, 2 * len(system.chain.level))
    ] or [blank_course(system, requests, 0, len(times))]
    shape = batch_shape(arrays)
    return jax.tree.map(lambda *parts: np.concatenate(parts).reshape(shape + parts[0].shape[1:]), *courses)
