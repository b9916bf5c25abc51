"""From the transform of a random time or count to its moments, distribution and quantiles.

Moments are derivatives of the transform at 0. The distribution of a time comes from the series of `fourier`, whose work
does not grow with the stiffness of the chain. Each result comes with whether it met its tolerance.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from qjax.kernels import moving_as
from qjax.qbd.fourier import EARLIEST, LATEST, ByPoint, Inverted, Series, Transform, in_groups

CHANCE_TOLERANCE, QUANTILE_TOLERANCE = 1e-8, 1e-6
# What rounding in the transform can do to a tail, as a share of the whole probability.
ROUNDING = 2e-11
# A series that was made for a later time serves an earlier one only if it is this accurate there.
REUSE_TOLERANCE = 1e-9
# A quantile is first sought in one short series, whose half period is so many times the guess.
SHORT_SERIES, REACH = 32, 1.5
NEAR_STEPS, MOST_STEPS = 8, 60
# The points that need more are taken in so many shares of the batch.
SHARES, FEWEST_AT_ONCE = 16, 8


def derivative(function: Transform, at: Array, order: int) -> Array:
    """Of a function that acts on each element alone."""
    if not order:
        return function(at)
    return jax.jvp(lambda x: derivative(function, x, order - 1), (at,), (jnp.ones_like(at),))[1]


def _moment(generating: Transform, power: int, endless: Array, mean: Array | None) -> Array:
    """`mean` is given where there is a cheaper way to it."""
    known = power == 1 and mean is not None
    finite: Any = mean if known else derivative(generating, jnp.zeros((1, len(endless))), power)[0]
    return jnp.where(endless > 0, jnp.inf, finite) if power else finite


class _Quantile(NamedTuple):
    time: ByPoint
    accurate: Array


class _Target(NamedTuple):
    """At the points that are `searched`, the time whose tail is `beyond`. `scale` is the mean of the times above 0."""

    beyond: ByPoint
    searched: Array
    mass: ByPoint
    scale: ByPoint


class _Search(NamedTuple):
    """Newton's method on the logarithm of the tail, which is nearly straight, kept inside a bracket."""

    steps: Array
    time: ByPoint
    low: ByPoint
    high: ByPoint
    searching: Array

    @classmethod
    def within(cls, low: ByPoint, high: ByPoint, start: ByPoint, target: _Target) -> "_Search":
        return cls(jnp.zeros(len(start), int), start, low, high, target.searched)

    def improved(self, series: Series, target: _Target, most_steps: int) -> "_Search":
        time = self.time
        tail, density, _ = series.at(time)
        low = jnp.where(tail > target.beyond, time, self.low)
        high = jnp.where(tail > target.beyond, self.high, time)
        newton = time + tail / density * jnp.log(tail / target.beyond)
        halved = jnp.where(high == jnp.inf, 4 * low, jnp.where(low == 0, high / 4, jnp.sqrt(low * high)))
        inside = (newton >= jnp.maximum(low, time / 8)) & (newton <= jnp.minimum(high, 8 * time))
        better = jnp.where(inside, newton, halved)
        moving = jnp.abs(better - time) > jnp.where(inside, 1e-4, 1e-9) * time
        searching = self.searching & moving & (self.steps + 1 < most_steps)
        return _Search(self.steps + 1, jnp.where(self.searching, better, time), low, high, searching)


_State = tuple[_Search, _Quantile]


class TimeLaw(NamedTuple):
    """`transform(s)` is E[exp(-s T); 0 < T < inf], and `endless` is P(T = inf). Both have one value a point.

    A transform that is a `Partial`, whose arrays have a row for each point, can be taken at some points alone.
    """

    transform: Transform
    endless: Array
    length: int
    numbers: int
    mean: Array | None = None

    def moment(self, power: int) -> Array:
        return _moment(lambda u: self.transform(-u), power, self.endless, self.mean)

    def _series(self, mass: ByPoint, half_period: Array, length: int | None = None) -> Series:
        return Series.sample(self.transform, mass, half_period, length or self.length, self.numbers)

    def tail(self, times: Array) -> tuple[Array, Array]:
        """P(T > t) for each of the times, as the last axis."""
        mass = self.moment(0)
        inside = (times > 0) & (times < jnp.inf)
        usable = jnp.where(inside, times, jnp.max(times, where=inside, initial=1e-30))
        if len(times) == 1:
            found = jax.tree.map(lambda x: x[None], self._series(mass, usable[0]).at(usable[0]))
        else:
            found = self._from_the_latest(mass, usable)
        tails = jnp.where(inside, jnp.clip(found.tail.T, 0, 1), (times == 0) * mass[:, None]) + self.endless[:, None]
        tails = jnp.where(times < 0, 1, jnp.where(times >= 0, tails, jnp.nan))
        return tails, ~inside | (found.error.T <= CHANCE_TOLERANCE)

    def _from_the_latest(self, mass: ByPoint, times: Array) -> Inverted:
        """Each series serves the times below its own for as long as it is accurate."""

        def at(series: Series, time: Array) -> tuple[Series, Inverted]:
            in_reach = time >= EARLIEST * series.half_period
            found = series.at(jnp.where(in_reach, time, series.half_period))

            def afresh() -> tuple[Series, Inverted]:
                new = self._series(mass, time / LATEST)
                return new, new.at(time)

            return lax.cond(in_reach & ~(found.error > REUSE_TOLERANCE).any(), lambda: (series, found), afresh)

        order = jnp.argsort(lax.stop_gradient(-times))
        nothing = jnp.zeros((self.length, len(mass)), complex)
        _, found = lax.scan(at, Series(jnp.asarray(1e300), nothing, nothing), times[order])
        return jax.tree.map(lambda x: x[jnp.argsort(order)], found)

    def quantile(self, chances: Array, wanted: Array) -> tuple[Array, Array]:
        """Points that are not `wanted` do not hold up the search."""
        mass = self.moment(0)
        scale = lax.stop_gradient(self._replace(endless=0 * self.endless).moment(1) / mass)
        usable = wanted & (scale > 0) & (scale < jnp.inf)

        def at(chance: Array) -> tuple[Array, Array]:
            beyond = 1 - chance - self.endless
            searched = usable & (beyond < mass) & (beyond > 0)
            target = _Target(beyond, searched, mass, scale)
            search, data = jax.closure_convert(self._found, target)
            found = search(*lax.stop_gradient((target, *data)))
            time = moving_as(found.time, _polished(self._series(mass, found.time), target, found.time).time)
            elsewhere = jnp.where(beyond >= mass, 0.0, jnp.where(beyond <= 0, jnp.inf, jnp.nan))
            return jnp.where(searched, time, elsewhere), ~searched | found.accurate

        quantiles, accurate = lax.map(at, chances)
        return quantiles.T, accurate.T

    def _found(self, target: _Target) -> _Quantile:
        near = self._near_the_guess(target)
        return self._anywhere(target._replace(searched=target.searched & ~near.accurate), near)

    def _near_the_guess(self, target: _Target) -> _Quantile:
        """The guess is the quantile of an exponential time."""
        guess = jnp.where(target.searched, target.scale * jnp.log(target.mass / target.beyond), 1.0)
        series = self._series(target.mass, REACH * guess, SHORT_SERIES)
        first = _Search.within(EARLIEST * series.half_period, LATEST * series.half_period, guess, target)
        search = lax.while_loop(
            lambda search: search.searching.any(), lambda search: search.improved(series, target, NEAR_STEPS), first
        )
        return _polished(series, target, search.time)

    def _anywhere(self, target: _Target, near: _Quantile) -> _Quantile:
        """With a series of its own for each time that is tried. Few points need it, so it takes a few at a time."""
        points = len(target.mass)
        divisible = isinstance(self.transform, Partial) and points > FEWEST_AT_ONCE
        at_once = max(points // SHARES, FEWEST_AT_ONCE)

        def improve(law: TimeLaw, target: _Target, state: _State) -> _State:
            before, found = state
            series = law._series(target.mass, before.time)
            search = before.improved(series, target, MOST_STEPS)
            polished = _polished(series, target, search.time)
            return search, jax.tree.map(lambda new, old: jnp.where(before.searching, new, old), polished, found)

        def improve_some(state: _State) -> _State:
            rows = jnp.argsort(~state[0].searching)[:at_once]
            transform, aim, part = jax.tree.map(lambda x: x[rows], (self.transform, target, state))
            part = improve(self._replace(transform=transform), aim, part)
            return jax.tree.map(lambda whole, new: whole.at[rows].set(new, unique_indices=True), state, part)

        first = _Search.within(jnp.zeros(points), jnp.full(points, jnp.inf), near.time, target)
        step = improve_some if divisible else functools.partial(improve, self, target)
        return lax.while_loop(lambda state: state[0].searching.any(), step, (first, near))[1]


def _polished(series: Series, target: _Target, time: ByPoint) -> _Quantile:
    """The search has no derivative. Each Newton step from its result doubles the orders that are exact."""

    def step(time: ByPoint, _: None) -> tuple[ByPoint, Array]:
        tail, density, error = series.at(time)
        miss = jnp.abs(tail - target.beyond)
        room = density * (time + 0.01 * target.scale)
        accurate = target.searched & (error + ROUNDING * target.mass + miss <= QUANTILE_TOLERANCE * room)
        close = target.searched & (miss < 1e-3 * density * time)
        return time + jnp.where(close, tail - target.beyond, 0) / jnp.where(close, density, 1), accurate

    time, (_, accurate) = lax.scan(step, time, length=2)
    return _Quantile(time, accurate)


def euler_taper(length: int, averaged: int, fewer: int) -> np.ndarray:
    """The weight of each term in a binomial average of the last partial sums of a series, less its `fewer` last."""
    binomial = np.array([math.comb(averaged, k) for k in range(averaged + 1)]) / 2.0**averaged
    return np.r_[0.5, np.ones(length - fewer - averaged - 2), np.cumsum(binomial)[::-1], np.zeros(fewer)]


class CountLaw(NamedTuple):
    """`transform(z)` is E[z^count; the count ends], and `endless` the chance that it does not."""

    transform: Transform
    endless: Array
    numbers: int
    mean: Array | None = None

    def moment(self, power: int) -> Array:
        return _moment(lambda u: self.transform(jnp.exp(u)), power, self.endless, self.mean)

    def pmf(self, values: np.ndarray) -> Array:
        """By the trapezoid rule on a circle, small enough that later terms of the series add under 1e-13."""
        half = 8 * math.ceil((2 * int(values.max(initial=0)) + 1) / 8)
        nodes = 1e-13 ** (0.5 / half) * np.exp(1j * np.pi * (np.arange(half) + 0.5) / half)
        samples = in_groups(self.transform, jnp.broadcast_to(nodes[:, None], (half, len(self.endless))), self.numbers)
        return jnp.clip((samples.T @ nodes[:, None] ** -values.astype(float)).real / half, 0, 1)
