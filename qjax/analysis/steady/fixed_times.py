"""The steady state of a model with `Fixed` times, as the limit of the same model with Erlang times in their place.

Each order is a program to compile, so a call whose values can be seen stops at the first order that is enough, and
each value stays as it was when it first met its tolerance.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from qjax.analysis.steady.evaluation import offers_needed
from qjax.analysis.steady.extrapolation import Limit, Values, limit_of
from qjax.analysis.steady.running import Solved, solve_requests
from qjax.arrays import Arrays, batch_shape, is_abstract, is_traced, namespace
from qjax.calls.binding import FIXED, with_erlang_times
from qjax.errors import InputError
from qjax.language.measure_names import Offer
from qjax.language.measures import Law, Occupancy, Share
from qjax.limits import MAX_BLOCK_ORDER, MAX_STATES
from qjax.plan.formulas import Request
from qjax.plan.problem import Problem
from qjax.plan.system import ModelSystem, System, system_for
from qjax.run.grouping import take_points
from qjax.status import INVALID, NOT_CONVERGED, OK, UNSTABLE

TOLERANCE, TIME_DISTRIBUTION_TOLERANCE = 1e-6, 1e-4
# The error of a smaller entry of a distribution is relative to this.
SMALL_PROBABILITY = 1e-4
# Rounding hides a limit that is a smaller share than this of the value at the last order.
SMALL_SHARE = 1e-5
HIGHEST_ORDER, ORDERS, CHEAP_ORDERS = 128, 11, 8
# A quantile of the level is read from the probabilities of so many levels.
QUANTILE_LEVELS = 1024
# A smaller batch is solved whole at each order, as a part of it would be another program to compile.
WORTH_THINNING = 64

Mask = Bool[np.ndarray, " points"]


def has_fixed_times(system: System) -> bool:
    return isinstance(system, ModelSystem) and FIXED in system.structure


def solve_in_the_limit(
    problem: Problem, requests: Sequence[Request], array: Array | None = None, one_argument: bool = False
) -> Solved:
    """As `solve_requests`, which it is if there is no fixed time."""
    if not has_fixed_times(problem.systems[0]):
        return solve_requests(problem, requests, array, one_argument)

    def solve_part(system: ModelSystem, arrays: Arrays) -> tuple[list[Values], Array, Array]:
        values, code, error = _Ladder(system, arrays, requests, array, problem.cut_is_given).climb()
        shape = batch_shape(arrays)
        listed = [system.offers[it.name].argument is not None and not one_argument for it in requests]
        values = [x.reshape(shape + x.shape[1:] * has_axis) for x, has_axis in zip(values, listed, strict=True)]
        return values, code.reshape(shape), error.reshape(shape)

    values, code, error = jax.tree.map(lambda x: x if is_traced(x) else jax.device_put(x), problem.each(solve_part))
    return Solved(values, code, error, problem)


def erlang_orders(system: ModelSystem) -> list[int]:
    """They rise by a constant factor to the highest whose chain is within the limits."""
    highest = next((order for order in range(HIGHEST_ORDER, 1, -1) if _fits(system, order)), 1)
    return sorted({round(order) for order in np.geomspace(np.clip(highest / 8, 1, 4), highest, ORDERS)})


def _fits(system: ModelSystem, order: int) -> bool:
    """Each state of `system`, where a fixed time has one phase, becomes as many as the times under way have."""
    generator, phases = system.generator, system.generator.phases

    def ways(name: str, servers: int) -> int:
        return math.comb(order + servers - 1, servers) if name in phases.services else order

    under_way = [dict(zip(phases.names, phases.busy(it.options), strict=True)) for it in generator.stretches]
    copies = [min(math.prod(ways(name, busy[name]) for name in system.structure[FIXED]), 2**40) for busy in under_way]
    sizes = np.bincount(system.chain.level, np.array(copies)[generator.stretch_of_state])
    return bool(sizes.max() <= MAX_BLOCK_ORDER and sizes.sum() <= MAX_STATES)


def stand_in(system: ModelSystem, arrays: Arrays, order: int) -> tuple[ModelSystem, Arrays]:
    """The system with Erlang times of this order."""
    structure, arrays = with_erlang_times(system.model, system.structure, arrays, order)
    return system_for(system.model, structure), arrays


def largest_stand_in(system: System, arrays: Arrays) -> tuple[System, Arrays]:
    """What a traced call needs memory for."""
    if not (isinstance(system, ModelSystem) and has_fixed_times(system)):
        return system, arrays
    return stand_in(system, arrays, erlang_orders(system)[:CHEAP_ORDERS][-1])


class _Rung(NamedTuple):
    """The results at one order, with the points laid flat. `error` is that of a cut."""

    values: list[Values]
    code: Int[Array | np.ndarray, " points"]
    error: Float[Array | np.ndarray, " points"]


class _Estimate(NamedTuple):
    """`error` is relative."""

    value: Values
    error: Values
    is_settled: Bool[Array | np.ndarray, "points values"]


class _Ladder:
    """One system, solved at rising orders."""

    def __init__(
        self, system: ModelSystem, arrays: Arrays, requests: Sequence[Request], array: Array | None, cut_is_given: bool
    ) -> None:
        self.system = system
        self.arrays = arrays
        self.cut_is_given = cut_is_given
        self.points = math.prod(batch_shape(arrays))
        self.targets = [_target(system, request, arrays, array) for request in requests]
        self.array = array
        self.is_abstract = is_abstract(arrays, array)
        # Inverting a transform at a high order is slow, and gains little at a corner.
        is_costly = any(isinstance(it, _Smooth) and it.of_a_time for it in self.targets)
        self.orders = erlang_orders(system)[: CHEAP_ORDERS if self.is_abstract or is_costly else None]

    def climb(self) -> tuple[list[Values], Array, Array]:
        """The values, the status and the error bound."""
        requests = [target.request for target in self.targets]
        pending = np.ones(self.points, bool)
        rungs = [self._solve(self.orders[0], requests, pending)]
        estimates = self._estimates(rungs)
        if not self.is_abstract:
            pending = (_seen(rungs[0].code) != INVALID) & ~self._stays_unstable(rungs[0])
        for order in self.orders[1:]:
            if not pending.any():
                break
            try:
                rungs.append(self._solve(order, requests, pending, rungs[-1]))
            except InputError:  # the first order was accepted, so this one is past a limit
                break
            estimates = [_first_settled(*pair) for pair in zip(estimates, self._estimates(rungs), strict=True)]
            if not self.is_abstract:
                pending &= ~_seen(_all_settled(estimates, rungs[-1]))
        return self._outcome(estimates, rungs[-1])

    def _stays_unstable(self, lowest: _Rung) -> Mask:
        """Stability can depend on more than the mean of a time, so the highest order decides."""
        unstable = _seen(lowest.code) == UNSTABLE
        if unstable.any():
            unstable &= _seen(self._solve(self.orders[-1], [], unstable, lowest._replace(values=[])).code) == UNSTABLE
        return unstable

    def _solve(self, order: int, requests: list[Request], wanted: Mask, others: _Rung | None = None) -> _Rung:
        """Points that are not `wanted` may keep the results in `others`."""
        system, arrays = stand_in(self.system, self.arrays, order)
        rows = np.flatnonzero(wanted)
        size = max(1 << (len(rows) - 1).bit_length(), WORTH_THINNING)
        if size < self.points:
            arrays = take_points(arrays, np.pad(rows, (0, size - len(rows)), mode="edge"))
        solved = solve_requests(Problem((system,), (arrays,), None, self.cut_is_given), requests, self.array)
        axes, count = len(batch_shape(arrays)), min(size, self.points)

        def flat(x: Array) -> Values:
            return namespace(x).asarray(x).reshape(count, math.prod(x.shape[axes:]))

        error = np.zeros(count) if solved.error_bound is None else flat(solved.error_bound)[:, 0]
        rung = _Rung([flat(x) for x in solved.values], flat(solved.code)[:, 0], error)
        if size >= self.points:
            return rung
        source = np.arange(self.points)
        source[rows] = self.points + np.arange(len(rows))
        return jax.tree.map(lambda old, new: namespace(old, new).concatenate([old, new])[source], others, rung)

    def _estimates(self, rungs: list[_Rung]) -> list[_Estimate]:
        orders, last = self.orders[: len(rungs)], rungs[-1]
        estimates = []
        for index, target in enumerate(self.targets):
            values = [rung.values[index] for rung in rungs]
            found = target.estimate(orders, values)
            xp = namespace(*found, last.code, last.error)
            # A measure that is infinite or does not exist is so at every order.
            columns = slice(None) if isinstance(target, _Smooth) else slice(1)
            ends = [values[0][:, columns], values[-1][:, columns]]
            is_none = ~xp.isfinite(ends[0]) & ~xp.isfinite(ends[1]) & (last.code == OK)[:, None]
            is_none &= (rungs[0].code == OK)[:, None] & (len(rungs) > 1)
            error = xp.where(is_none, 0, found.error) + last.error[:, None]
            estimates.append(_Estimate(xp.where(is_none, ends[1], found.value), error, found.is_settled | is_none))
        return estimates

    def _outcome(self, estimates: list[_Estimate], last: _Rung) -> tuple[list[Values], Array, Array]:
        xp = namespace(*jax.tree.leaves((estimates, last)))
        good = _all_settled(estimates, last)
        has_none = ~good & ((last.code == UNSTABLE) | (last.code == INVALID))
        code = xp.where(good, OK, xp.where(has_none, last.code, NOT_CONVERGED)).astype(np.int32)
        # As elsewhere, an entry of the call's array that is out of reach spoils no other.
        values = [
            xp.where(good[:, None] if self.array is None else it.is_settled, it.value, np.nan) for it in estimates
        ]
        error = xp.concatenate([xp.zeros((self.points, 1)), *(it.error for it in estimates)], axis=1).max(1)
        return values, code, xp.where(has_none, np.nan, error)


def _seen(values: Array | np.ndarray) -> np.ndarray:
    return np.asarray(_constant(values))


def _constant(values: Values) -> Values:
    return jax.lax.stop_gradient(values) if is_traced(values) else values


def _first_settled(old: _Estimate, new: _Estimate) -> _Estimate:
    xp = namespace(*old, *new)
    return _Estimate(*(xp.where(old.is_settled, kept, fresh) for kept, fresh in zip(old, new, strict=True)))


def _all_settled(estimates: list[_Estimate], last: _Rung) -> Bool[Array | np.ndarray, " points"]:
    if not estimates:
        return last.code == OK
    settled = [it.is_settled for it in estimates]
    return namespace(*settled).concatenate(settled, axis=1).all(1)


class _Smooth(NamedTuple):
    """A measure that is extrapolated as it is. `of_a_time` says that it rests on the distribution of a time."""

    request: Request
    is_probability: bool
    of_a_time: bool

    def estimate(self, orders: Sequence[int], values: Sequence[Values]) -> _Estimate:
        value, error = limit_of(orders, values)
        xp = namespace(value)
        small = SMALL_PROBABILITY if self.is_probability else SMALL_SHARE * xp.abs(_constant(values[-1]))
        scale = xp.maximum(abs(_constant(value)), small)
        relative = xp.where(error < np.inf, error / xp.where(scale > 0, scale, 1), np.inf)
        if self.is_probability:
            value = xp.where(value > 1, 1, xp.where(value < 0, 0, value))
        if not self.of_a_time:
            return _Estimate(value, relative, relative <= TOLERANCE)
        return _Estimate(value, relative, (error if self.is_probability else relative) <= TIME_DISTRIBUTION_TOLERANCE)


class _LevelQuantile(NamedTuple):
    """A whole number, read from the limit of the distribution. It is settled if the error of that cannot change it."""

    request: Request
    probabilities: Array | np.ndarray
    minus: int

    def estimate(self, orders: Sequence[int], values: Sequence[Values]) -> _Estimate:
        xp = namespace(*values, self.probabilities)
        tail: Limit = limit_of(orders, [1 - xp.cumsum(_constant(pmf), axis=1) for pmf in values])
        beyond = 1 - self.probabilities[:, None]
        least = (tail.value[:, None] - tail.error[:, None] > beyond).sum(-1)
        most = (~(tail.value[:, None] + tail.error[:, None] <= beyond)).sum(-1)
        is_settled = (least == most) & (most < QUANTILE_LEVELS)
        return _Estimate(xp.asarray(least, float) - self.minus, (most - least) / xp.maximum(most, 1), is_settled)


def _target(system: ModelSystem, request: Request, arrays: Arrays, array: Array | None) -> _Smooth | _LevelQuantile:
    offer = system.offers[request.name]
    if _is_level_quantile(offer):
        assert isinstance(offer.measure, Occupancy)
        pmf = next(it for it in system.offers.values() if it.measure is offer.measure and it.statistic == "pmf")
        levels = tuple(float(level - offer.measure.minus) for level in range(QUANTILE_LEVELS))
        probabilities = np.array(request.arguments) if array is None else array
        return _LevelQuantile(Request(pmf.name, levels), probabilities, offer.measure.minus)
    parts = offers_needed(system, [request], arrays)
    for part in filter(_is_level_quantile, parts):
        raise InputError(
            f"{offer.name} is made from {part.name}, which moves in whole steps, so it cannot be extrapolated to a "
            f"Fixed time. Ask for {part.name} itself."
        )
    is_probability = offer.statistic in ("pmf", "cdf", "tail") or isinstance(offer.measure, Share)
    return _Smooth(request, is_probability, any(map(_is_distribution_of_a_time, parts)))


def _is_level_quantile(offer: Offer) -> bool:
    return isinstance(offer.measure, Occupancy) and offer.statistic == "quantile"


def _is_distribution_of_a_time(offer: Offer) -> bool:
    return isinstance(offer.measure, Law) and offer.measure.is_time and offer.statistic in ("cdf", "tail", "quantile")
