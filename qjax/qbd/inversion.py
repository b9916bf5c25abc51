"""From the transform of a random time or count to its moments, distribution and quantiles.

Moments are derivatives of the transform at 0. The distribution of a time comes from the series of `fourier`, whose work
does not grow with the stiffness of the chain. Each result comes with whether it met its tolerance.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qjax.qbd.fourier import EARLIEST, LATEST, ByPoint, Inverted, Series, Transform, in_groups

CHANCE_TOLERANCE, QUANTILE_TOLERANCE = 1e-8, 1e-6
# What rounding in the transform can do to a tail, as a share of the whole probability.
ROUNDING = 2e-11
# A series that was made for a later time serves an earlier one only if it is this accurate there.
REUSE_TOLERANCE = 1e-9
# A quantile is first sought in one short series, whose half period is so many times the guess.
SHORT_SERIES, REACH = 32, 1.5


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


class _Search(NamedTuple):
    step: int | Array
    time: ByPoint
    low: ByPoint
    high: ByPoint
    searching: Array


class _Quantile(NamedTuple):
    time: ByPoint
    accurate: Array


class _Target(NamedTuple):
    """At the points that are `searched`, the time whose tail is `beyond`. `scale` is the mean of the times above 0."""

    beyond: ByPoint
    searched: Array
    mass: ByPoint
    scale: ByPoint


class TimeLaw(NamedTuple):
    """`transform(s)` is E[exp(-s T); 0 < T < inf], and `endless` is P(T = inf). Both have one value a point."""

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
            near = self._near_the_guess(target)
            rest = target._replace(searched=searched & ~near.accurate)
            found = lax.cond(rest.searched.any(), lambda: self._anywhere(rest, near), lambda: near)
            elsewhere = jnp.where(beyond >= mass, 0.0, jnp.where(beyond <= 0, jnp.inf, jnp.nan))
            return jnp.where(searched, found.time, elsewhere), ~searched | found.accurate

        quantiles, accurate = lax.map(at, chances)
        return quantiles.T, accurate.T

    def _near_the_guess(self, target: _Target) -> _Quantile:
        """The guess is the quantile of an exponential time."""
        plain = lax.stop_gradient(target)
        guess = jnp.where(plain.searched, plain.scale * jnp.log(plain.mass / plain.beyond), 1.0)
        series = self._series(target.mass, REACH * guess, SHORT_SERIES)
        low, high = EARLIEST * series.half_period, LATEST * series.half_period
        time = _search(lax.stop_gradient(series).at, plain, _Search(0, guess, low, high, plain.searched), steps=8)
        return _polished(series, target, time)

    def _anywhere(self, target: _Target, near: _Quantile) -> _Quantile:
        """With a series of its own for each time that is tried."""

        def search(start: ByPoint) -> ByPoint:
            first = _Search(0, start, jnp.zeros_like(start), jnp.full_like(start, jnp.inf), target.searched)
            return _search(lambda time: self._series(target.mass, time).at(time), target, first, steps=60)

        converted, data = jax.closure_convert(search, near.time)
        time = converted(*lax.stop_gradient((near.time, *data)))
        found = _polished(self._series(target.mass, time), target, time)
        return _Quantile(*(jnp.where(target.searched, new, old) for new, old in zip(found, near, strict=True)))


def _search(invert: Callable[[ByPoint], Inverted], target: _Target, first: _Search, steps: int) -> ByPoint:
    """Newton's method on the logarithm of the tail, which is nearly straight, kept inside a bracket."""

    def improve(state: _Search) -> _Search:
        time = state.time
        tail, density, _ = invert(time)
        low = jnp.where(tail > target.beyond, time, state.low)
        high = jnp.where(tail > target.beyond, state.high, time)
        newton = time + tail / density * jnp.log(tail / target.beyond)
        halved = jnp.where(high == jnp.inf, 4 * low, jnp.where(low == 0, high / 4, jnp.sqrt(low * high)))
        inside = (newton >= jnp.maximum(low, time / 8)) & (newton <= jnp.minimum(high, 8 * time))
        better = jnp.where(inside, newton, halved)
        moving = jnp.abs(better - time) > jnp.where(inside, 1e-4, 1e-9) * time
        return _Search(state.step + 1, jnp.where(state.searching, better, time), low, high, state.searching & moving)

    return lax.while_loop(lambda state: (state.step < steps) & state.searching.any(), improve, first).time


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
