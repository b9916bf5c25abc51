"""The stationary distribution of the user's count, which is the level unless several counts were grouped into one.

The boundary is summed state by state. A polynomial f of the count is summed over the tail by Newton's formula,

    sum over i of f(i) x_i = sum over d of (the d-th forward difference of f at 0) * tail_sum(d).
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from qjax.qbd.chain import TOO_RARE
from qjax.qbd.steady_state import SteadyState
from qjax.qbd.tail import Rows

ByValue = Float[Array, "points values"]


class LevelLaw:
    """The distribution of the count less `minus`, given that the state is in `kept`, a mask over the chain's states."""

    def __init__(self, steady: SteadyState, kept: np.ndarray, minus: int = 0) -> None:
        self.steady = steady
        self.minus = minus
        chain = steady.chain
        self.stride = chain.stride
        self.first_in_tail = int(chain.count[: chain.boundary].max()) + 1
        self.offsets = chain.count[chain.boundary :] - self.first_in_tail
        states = np.flatnonzero(kept)
        counts = np.minimum(chain.count[states], self.first_in_tail)
        by_count = steady.sums(jnp.ones(1), states, 0, counts, self.first_in_tail + 1)
        self.mass = by_count.sum(-1)
        per_mass = 1 / jnp.where(self.mass > TOO_RARE, self.mass, 1)[:, None]
        self.by_count = by_count * per_mass  # the last entry is the whole tail
        self.weights = kept[chain.boundary :] * per_mass

    def pmf(self, values: np.ndarray) -> ByValue:
        counts = values + self.minus
        levels, offsets = np.divmod(np.maximum(counts - self.first_in_tail, 0), self.stride)
        rows = self.steady.tail.advance(self.steady.top, levels + 1) * (self.offsets == offsets[:, None])
        in_boundary = self.by_count[:, np.clip(counts, 0, self.first_in_tail)] * (counts >= 0)
        return jnp.where(counts < self.first_in_tail, in_boundary, self._kept(rows))

    def tail(self, values: np.ndarray) -> ByValue:
        """The probability of exceeding each value."""
        least = values + self.minus + 1
        levels, offsets = np.divmod(np.maximum(least - self.first_in_tail, 0), self.stride)
        in_tail = self._from_offset(self.steady.tail.advance(self.steady.tail_sum(0), levels), offsets[:, None])
        return jnp.where(
            least < self.first_in_tail, self._at_least()[:, np.clip(least, 0, self.first_in_tail)], in_tail
        )

    def moment(self, power: int) -> Float[Array, " points"]:
        total = (self.by_count[:, :-1] * (np.arange(self.first_in_tail, dtype=float) - self.minus) ** power).sum(-1)
        counts = self.first_in_tail + self.offsets + self.stride * np.arange(power + 1.0)[:, None]
        for degree in range(power + 1):
            differences = np.diff((counts - self.minus) ** power, degree, axis=0)[0]
            total += (self.steady.tail_sum(degree) * differences * self.weights).sum(-1)
        return total

    def quantile(self, probabilities: Array) -> ByValue:
        """The least value that is exceeded with a probability of at most 1 - `probabilities`."""
        beyond = 1 - probabilities
        count = (self._at_least()[:, None, 1:] > beyond[:, None]).sum(-1).astype(float)
        if not len(self.offsets):
            return count - self.minus
        rows = jnp.broadcast_to(self.steady.tail_sum(0)[:, None], (*count.shape, len(self.offsets)))
        levels, rows = self.steady.tail.leap(rows, self.weights, beyond)
        within = sum(self._from_offset(rows, np.array(offset)) > beyond for offset in range(1, self.stride))
        return count + self.stride * levels + within - self.minus

    def _at_least(self) -> ByValue:
        return lax.cumsum(self.by_count, axis=1, reverse=True)

    def _from_offset(self, rows: Rows, offsets: np.ndarray) -> ByValue:
        """`rows` sum the levels from some level on. This leaves out the counts of that level below `offsets`."""
        if offsets.any():
            rows = jnp.where(self.offsets >= offsets, rows, self.steady.tail.next_level(rows))
        return self._kept(rows)

    def _kept(self, rows: Rows) -> ByValue:
        return (rows * self.weights[:, None]).sum(-1)


def state_probabilities(steady: SteadyState, count: int) -> Float[Array, "points states"]:
    chain = steady.chain
    in_boundary = np.flatnonzero(chain.count[: chain.boundary] == count)
    if len(in_boundary) or not chain.order:
        return steady.probabilities(in_boundary)
    levels, offsets = np.divmod(count - chain.count[chain.boundary :], chain.stride)
    return steady.tail.advance(steady.top, levels[:1] + 1)[:, 0, offsets == 0]


def decay_rate(steady: SteadyState) -> Float[Array, " points"]:
    """The ratio of the probabilities of successive high counts."""
    occurs = steady.tail_sum(0) > 0
    occurs |= ~occurs.any(-1, keepdims=True)  # a tail too rare for a double still has its rate
    per_level = steady.tail.decay_rate(occurs)
    return per_level if steady.chain.stride == 1 else per_level ** (1 / steady.chain.stride)
