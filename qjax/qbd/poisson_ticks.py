"""A fixed time, measured in the ticks of a Poisson process.

Let ticks come at a rate L per length of the time, at least the total rate of the other moves in any state. Each of
those moves takes one tick, and the ticks that are left over change nothing. The number N of ticks within the time is
Poisson with mean L, whatever the moves do, and the mean time between tick k and the next, or the end, is P(N > k) / L.
So a Markov chain that counts the ticks, and whose time ends after k of them at the rate

    L P(N = k) / P(N > k),

makes the same moves with the same probabilities, and stays as long in each state on average. It is the Markov
regenerative solution, with exp(Q D) and its integral summed by uniformization within the chain itself.
"""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

# The counter stops at its last value, which a time reaches with at most this probability.
NEGLIGIBLE = 1e-18
COUNTER_SIZES = (32, 48, 64, 96, 128, 192, 256, 384, 512, 768)


def _log_factorials(count: int) -> Float[np.ndarray, " count"]:
    return np.array([math.lgamma(k + 1) for k in range(count)])


def _poisson(mean: float, size: int) -> Float[np.ndarray, " ticks"]:
    """Far enough beyond `size` for the sums from there on."""
    ticks = np.arange(2 * size + 64)
    return np.exp(ticks * math.log(mean) - mean - _log_factorials(len(ticks)))


def tick_probabilities(
    rate: Float[Array, " points"], share: Float[Array, "points times"], size: int
) -> Float[Array, "points times size"]:
    """Of each number of ticks within a positive share of the time."""
    mean = (rate[:, None] * share)[..., None]
    return jnp.exp(np.arange(size) * jnp.log(mean) - mean - _log_factorials(size))


@functools.cache
def tick_rates(size: int) -> tuple[float, float]:
    """Two rates that a counter of this size can follow. An exact result is the same at both."""
    low = 0.0
    high = float(size)
    while high - low > 0.01:
        middle = (low + high) / 2
        if _poisson(middle, size)[size - 1 :].sum() > NEGLIGIBLE:
            high = middle
        else:
            low = middle
    return low - math.sqrt(low) / 4, low


def ending_rates(rate: float, size: int) -> Float[np.ndarray, " size"]:
    """For each value of the counter. That of the last stands for all higher ones, and keeps the mean of the time."""
    exactly = _poisson(rate, size)
    beyond = np.cumsum(exactly[::-1])[::-1][1:]
    return rate * np.r_[exactly[: size - 1] / beyond[: size - 1], beyond[size - 2] / beyond[size - 1 :].sum()]
