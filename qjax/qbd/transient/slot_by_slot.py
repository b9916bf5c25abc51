"""The distribution of a truncated chain in discrete time: p(t + 1) = p(t) P.

No term is negative, so rounding is the only error beside the cut. The functions are those of `uniformization`.
"""

from collections.abc import Iterator

import jax
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from qjax.kernels import Terms, jit_by_kernel, product
from qjax.qbd.transient.truncation import TimeSlice, Truncation
from qjax.qbd.transient.uniformization import STEP_OVERHEAD, ByState


def work(cut: Truncation, times: np.ndarray) -> float:
    return times[-1] * (numbers(cut) + STEP_OVERHEAD)


def numbers(cut: Truncation) -> int:
    return 2 * len(cut.source) + 3 * cut.size


def moments(
    cut: Truncation,
    rates: Float[np.ndarray, "rates points"],
    leaving: Float[np.ndarray, "chain_states points"],
    start: Float[np.ndarray, "states points"],
    times: Float[np.ndarray, " times"],
) -> Iterator[tuple[int, TimeSlice]]:
    """The index and the distribution of each of the rising times, which are whole."""
    boundary = cut.chain.boundary
    leaving = np.concatenate([leaving[:boundary], np.tile(leaving[boundary:], (cut.levels, 1)), 0 * leaving[:1]])
    matrix = jax.device_put((rates.T, np.maximum(1 - leaving, 0)))
    rounding = (cut.incoming_size / (cut.size + 1) + 4) * np.finfo(float).eps
    state = jax.device_put(start)
    for index, slots in enumerate(np.diff(times, prepend=0)):
        state = _advance(cut, *matrix, state, int(slots))
        probabilities = np.asarray(state)
        yield index, TimeSlice(probabilities[:-1], probabilities[-1], [rounding * times[index] * probabilities[:-1]])


@jit_by_kernel
def _advance(
    cut: Truncation, rates: Float[Array, "points rates"], stays: ByState, start: ByState, slots: int
) -> ByState:
    inflow = Terms(cut.rate, cut.source, cut.target, cut.size + 1)
    return lax.fori_loop(0, slots, lambda _, now: stays * now + product(rates, now.T, inflow).T, start)
