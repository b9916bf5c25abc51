"""From the transform of a random time or count to its moments, distribution and quantiles.

Times use the Fourier-series method with Euler summation (Abate and Whitt 1995), whose work does not grow with the
stiffness of the chain. Each result comes with whether it met its tolerance.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Transform = Callable[[Array], Array]

CHANCE_TOLERANCE, QUANTILE_TOLERANCE = 1e-8, 1e-6
# The series adds exp(-DAMPING) of the tail at 3t, and magnifies rounding by exp(DAMPING / 2).
DAMPING, ROUNDING = 20.0, 2e-11
AVERAGED = 18
NUMBERS_AT_ONCE = 2**22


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


def series_length(stages: int) -> int:
    """A time of so many stages is no narrower than Erlang's, whose transform dies out after about their square root."""
    return 8 * math.ceil((AVERAGED + 16 + 3 * math.sqrt(stages)) / 8)


def _in_groups(transform: Transform, arguments: Array, numbers: int) -> Array:
    """The transform of each row, as many at a time as memory allows."""
    group = max(NUMBERS_AT_ONCE // (2 * numbers * arguments.shape[-1]), 8)
    if group >= len(arguments):
        return transform(arguments)
    return lax.map(transform, arguments.reshape(-1, 8, arguments.shape[-1])).reshape(arguments.shape)


class TimeLaw(NamedTuple):
    """`transform(s)` is E[exp(-s T); 0 < T < inf], and `endless` is P(T = inf). Both have one value a point."""

    transform: Transform
    endless: Array
    length: int
    numbers: int
    mean: Array | None = None

    def moment(self, power: int) -> Array:
        return _moment(lambda u: self.transform(-u), power, self.endless, self.mean)

    def tail(self, times: Array) -> tuple[Array, Array]:
        """P(T > t) for each of the times, as the last axis."""
        mass = self.moment(0)

        def at(time: Array) -> tuple[Array, Array]:
            inside = (time > 0) & (time < jnp.inf)
            tail, _, error = self._invert(jnp.full(mass.shape, jnp.where(inside, time, 1.0)), mass)
            tail = jnp.where(inside, jnp.clip(tail, 0, 1), jnp.where(time == 0, mass, 0)) + self.endless
            return jnp.where(time < 0, 1, jnp.where(time >= 0, tail, jnp.nan)), ~inside | (error <= CHANCE_TOLERANCE)

        tails, accurate = lax.map(at, times)
        return tails.T, accurate.T

    def quantile(self, chances: Array, wanted: Array) -> tuple[Array, Array]:
        """Points that are not `wanted` do not hold up the search."""
        mass = self.moment(0)
        scale = lax.stop_gradient(self._replace(endless=0 * self.endless, mean=None).moment(1) / mass)
        usable = wanted & (scale > 0) & (scale < jnp.inf)

        def at(chance: Array) -> tuple[Array, Array]:
            beyond = 1 - chance - self.endless
            searched = usable & (beyond < mass) & (beyond > 0)
            guess = lax.stop_gradient(jnp.where(searched, scale * jnp.log(mass / beyond), 1.0))

            search, data = jax.closure_convert(lambda guess: self._search(guess, beyond, mass, searched), guess)

            # The search has no derivative. Each Newton step from its result doubles the orders that are exact.
            def polish(time: Array, _: None) -> tuple[Array, Array]:
                tail, density, error = self._invert(time, mass)
                miss = error + ROUNDING * mass + jnp.abs(tail - beyond)
                accurate = searched & (miss <= QUANTILE_TOLERANCE * density * (time + 0.01 * scale))
                better = time + jnp.where(accurate, tail - beyond, 0) / jnp.where(accurate, density, 1)
                return jnp.where(better > 0, better, time), accurate

            time, (_, accurate) = lax.scan(polish, search(guess, *lax.stop_gradient(data)), length=2)
            elsewhere = jnp.where(beyond >= mass, 0.0, jnp.where(beyond <= 0, jnp.inf, jnp.nan))
            return jnp.where(searched, time, elsewhere), ~searched | accurate

        quantiles, accurate = lax.map(at, chances)
        return quantiles.T, accurate.T

    def _search(self, guess: Array, beyond: Array, mass: Array, searched: Array) -> Array:
        """Newton's method on the logarithm of the tail, which is nearly straight, kept inside a bracket."""

        def improve(state: Any) -> Any:
            step, time, low, high, searching = state
            tail, density, _ = self._invert(time, mass)
            low, high = jnp.where(tail > beyond, time, low), jnp.where(tail > beyond, high, time)
            newton = time + tail / density * jnp.log(tail / beyond)
            halved = jnp.where(high == jnp.inf, 4 * low, jnp.where(low == 0, high / 4, jnp.sqrt(low * high)))
            inside = (newton >= jnp.maximum(low, time / 8)) & (newton <= jnp.minimum(high, 8 * time))
            better = jnp.where(inside, newton, halved)
            moving = jnp.abs(better - time) > jnp.where(inside, 1e-6, 1e-9) * time
            return step + 1, jnp.where(searching, better, time), low, high, searching & moving

        start = (0, guess, jnp.zeros_like(guess), jnp.full_like(guess, jnp.inf), searched)
        return lax.while_loop(lambda state: (state[0] < 60) & state[4].any(), improve, start)[1]

    def _invert(self, time: Array, mass: Array) -> tuple[Array, Array, Array]:
        """P(time < T < inf), the density, and an estimate of the error of the first."""
        nodes = (DAMPING / 2 + 1j * np.pi * np.arange(self.length))[:, None]
        values = _in_groups(self.transform, jnp.divide(nodes, time), self.numbers)
        tail_terms = ((mass - values) / nodes).real
        weights, *shorter = (_euler_weights(self.length, fewer)[:, None] for fewer in range(3))
        error = jnp.add(*(jnp.abs(((weights - other) * tail_terms).sum(0)) for other in shorter))
        return (weights * tail_terms).sum(0), (weights * values.real).sum(0) / time, error


def euler_taper(length: int, averaged: int, fewer: int) -> np.ndarray:
    """The weight of each term in a binomial average of the last partial sums of a series, less its `fewer` last."""
    binomial = np.array([math.comb(averaged, k) for k in range(averaged + 1)]) / 2.0**averaged
    return np.r_[0.5, np.ones(length - fewer - averaged - 2), np.cumsum(binomial)[::-1], np.zeros(fewer)]


def _euler_weights(length: int, fewer: int) -> np.ndarray:
    return math.exp(DAMPING / 2) * (-1.0) ** np.arange(length) * euler_taper(length, AVERAGED, fewer)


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
        samples = _in_groups(self.transform, jnp.broadcast_to(nodes[:, None], (half, len(self.endless))), self.numbers)
        return jnp.clip((samples.T @ nodes[:, None] ** -values.astype(float)).real / half, 0, 1)
