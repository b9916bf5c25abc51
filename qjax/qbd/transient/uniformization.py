"""The distribution of a truncated chain over time, by uniformization.

With q at least every state's rate of leaving,

    p(t) = sum over n of exp(-q t) (q t)^n / n! * p(0) (I + Q / q)^n

No term is negative, so the errors have bounds. The work grows with q t. Arrays have the points as their last axis.
Source: Jensen, Markoff chains as an aid in the study of Markoff processes, 1953.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from qjax.kernels import jit_by_kernel
from qjax.qbd.transient.truncation import TimeSlice, Truncation

# The Poisson series loses at most this at each end. Below its mean that takes DEVIATIONS standard deviations.
SERIES_TAIL, DEVIATIONS = 1e-28, 11.4
# What one step costs at least, in entries of the matrix.
STEP_OVERHEAD = 200

ByState = Float[Array, "states points"]
ByPoint = Float[Array, " points"]


class _Step(NamedTuple):
    """I + Q / q: the moves into each state, and the probability of staying in it."""

    source: Int[Array, "moves states"]
    probability: Float[Array, "moves states points"]
    stays: ByState


class _Series(NamedTuple):
    """Weights are relative to the first that counts, and are normalised at the end, as exp(-q t) would underflow."""

    steps: Float[Array, ""]
    vector: ByState
    total: ByState
    weight: ByPoint
    total_weight: ByPoint
    terms: ByPoint


def work(cut: Truncation, fastest: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Roughly the multiplications for each point, whose states are left at rates up to `fastest`."""
    steps = fastest * times[-1]
    return (steps + DEVIATIONS * np.sqrt(steps * len(times)) + 10 * len(times)) * (numbers(cut) + STEP_OVERHEAD)


def numbers(cut: Truncation) -> int:
    return cut.incoming[0].size + 3 * cut.size


def moments(
    cut: Truncation,
    rates: Float[np.ndarray, "rates points"],
    leaving: Float[np.ndarray, "chain_states points"],
    start: Float[np.ndarray, "states points"],
    times: Float[np.ndarray, " times"],
) -> Iterator[tuple[int, TimeSlice]]:
    """The index and the distribution of each of the rising times. `leaving` is the outflow of the chain's states."""
    fastest = leaving.max(0)
    per_step = 1 / np.where(fastest > 0, fastest, 1)
    source, rate = cut.incoming
    boundary = cut.chain.boundary
    stays = np.maximum(1 - leaving * per_step, 0)
    stays = np.concatenate([stays[:boundary], np.tile(stays[boundary:], (cut.levels, 1)), np.ones_like(stays[:1])])
    matrix = _Step(*jax.device_put((source, np.concatenate([rates * per_step, 0 * rates[:1]])[rate], stays)))
    state = jax.device_put(start)
    steps = 0 * fastest
    for index, interval in enumerate(np.diff(times, prepend=0)):
        state, more = _advance(None, matrix, state, fastest * interval)
        probabilities = np.asarray(state)
        steps = steps + np.asarray(more)
        rounding = (len(source) + 4) * np.finfo(float).eps * steps
        lost = probabilities[-1] + 4 * SERIES_TAIL * (index + 1)
        yield index, TimeSlice(probabilities[:-1], lost, [rounding * probabilities[:-1]])


@jit_by_kernel
def _advance(_: None, matrix: _Step, start: ByState, mean: ByPoint) -> tuple[ByState, ByPoint]:
    """The distribution after a Poisson number of steps, and how many terms each point needed."""
    first = jnp.floor(jnp.maximum(mean - DEVIATIONS * jnp.sqrt(mean), 0))

    def step(vector: ByState) -> ByState:
        inflow = matrix.probability * vector.at[matrix.source].get(mode="promise_in_bounds")
        return matrix.stays * vector + (sum(inflow) if len(inflow) <= 16 else inflow.sum(0))

    def add_term(series: _Series) -> _Series:
        count = series.steps
        weight = jnp.where(count == first, 1, series.weight)
        total_weight = series.total_weight + weight
        following = weight * mean / (count + 1)
        negligible = (count > mean) & (following * (count + 1) < SERIES_TAIL * total_weight * (count + 1 - mean))
        return _Series(
            steps=count + 1,
            vector=step(series.vector),
            total=series.total + weight * series.vector,
            weight=jnp.where(negligible, 0, following),
            total_weight=total_weight,
            terms=series.terms + ((weight > 0) | (count < first)),
        )

    # Two steps a turn spare XLA a copy of the vector.
    turns = first.min().astype(int) // 2
    skipped = _Series(
        steps=2.0 * turns,
        vector=lax.fori_loop(0, turns, lambda _, vector: step(step(vector)), start),
        total=jnp.zeros_like(start),
        weight=jnp.zeros_like(mean),
        total_weight=jnp.zeros_like(mean),
        terms=jnp.full_like(mean, 2 * turns),
    )
    series = lax.while_loop(lambda series: ((series.steps <= first) | (series.weight > 0)).any(), add_term, skipped)
    return series.total / series.total_weight, series.terms
