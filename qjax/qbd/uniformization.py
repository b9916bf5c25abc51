"""The distribution of a truncated chain over time, by uniformization (Jensen 1953).

With q at least every state's rate of leaving, p(t) is the mean of p(0) (I + Q / q)^n over a Poisson n of mean q t.
No term is negative, so the errors have bounds. The work grows with q t.
"""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qjax.qbd.truncation import Moment, Truncation

# The Poisson series loses at most this at each end. Below its mean that takes DEVIATIONS standard deviations.
SERIES_TAIL, DEVIATIONS = 1e-28, 11.4
# What one step costs at least, in entries of the matrix.
STEP_OVERHEAD = 200


def work(cut: Truncation, fastest: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Roughly the multiplications for each point, whose states are left at rates up to `fastest`."""
    steps = fastest * times[-1]
    return (steps + DEVIATIONS * np.sqrt(steps * len(times)) + 10 * len(times)) * (numbers(cut) + STEP_OVERHEAD)


def numbers(cut: Truncation) -> int:
    return cut.incoming[0].size + 3 * cut.size


def moments(
    cut: Truncation, rates: np.ndarray, leaving: np.ndarray, start: np.ndarray, times: np.ndarray
) -> Iterator[tuple[int, Moment]]:
    """The index and the distribution of each of the rising times. `leaving` is the outflow of the chain's states."""
    fastest = leaving.max(0)
    per_step = 1 / np.where(fastest > 0, fastest, 1)
    source, rate = cut.incoming
    boundary, stays = cut.chain.boundary, np.maximum(1 - leaving * per_step, 0)
    stays = np.concatenate([stays[:boundary], np.tile(stays[boundary:], (cut.levels, 1)), np.ones_like(stays[:1])])
    matrix = jax.device_put((source, np.concatenate([rates * per_step, 0 * rates[:1]])[rate], stays))
    state, steps = jax.device_put(start), 0 * fastest
    for index, interval in enumerate(np.diff(times, prepend=0)):
        state, more = _advance(matrix, state, fastest * interval)
        probabilities, steps = np.asarray(state), steps + np.asarray(more)
        rounding = (len(source) + 4) * np.finfo(float).eps * steps
        lost = probabilities[-1] + 4 * SERIES_TAIL * (index + 1)
        yield index, Moment(probabilities[:-1], lost, [rounding * probabilities[:-1]])


@jax.jit
def _advance(matrix: tuple[Array, Array, Array], start: Array, mean: Array) -> tuple[Array, Array]:
    """The distribution after a Poisson number of steps, and how many terms each point needed."""
    source, chances, stays = matrix
    first = jnp.floor(jnp.maximum(mean - DEVIATIONS * jnp.sqrt(mean), 0))

    def step(vector: Array) -> Array:
        inflow = chances * vector.at[source].get(mode="promise_in_bounds")
        return stays * vector + (sum(inflow) if len(inflow) <= 16 else inflow.sum(0))

    # Weights are relative to the first that counts, and are normalised at the end, as exp(-mean) would underflow.
    def add_term(carried: Any) -> Any:
        count, vector, total, weight, weights, terms = carried
        weight = jnp.where(count == first, 1, weight)
        following, weights = weight * mean / (count + 1), weights + weight
        negligible = (count > mean) & (following * (count + 1) < SERIES_TAIL * weights * (count + 1 - mean))
        terms += (weight > 0) | (count < first)
        return count + 1, step(vector), total + weight * vector, jnp.where(negligible, 0, following), weights, terms

    def unfinished(carried: Any) -> Array:
        return ((carried[0] <= first) | (carried[3] > 0)).any()

    # Two steps a turn spare XLA a copy of the vector.
    turns = first.min().astype(int) // 2
    vector, zero = lax.fori_loop(0, turns, lambda _, vector: step(step(vector)), start), jnp.zeros_like(mean)
    carried = (2.0 * turns, vector, jnp.zeros_like(start), zero, zero, zero + 2 * turns)
    _, _, total, _, weights, terms = lax.while_loop(unfinished, add_term, carried)
    return total / weights, terms
