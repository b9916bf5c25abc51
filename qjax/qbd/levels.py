"""The distribution of the level in the steady state."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qjax.kernels import matmul
from qjax.qbd.chain import TOO_RARE, vector_times
from qjax.qbd.steady_state import SteadyState

QUANTILE_BITS = 40


class LevelLaw:
    """The law of the level less `minus`, given that the state is one of `kept`, a mask over the chain's states."""

    def __init__(self, steady: SteadyState, kept: np.ndarray, minus: int = 0) -> None:
        self.steady, self.chain, self.minus = steady, steady.chain, minus
        states = np.flatnonzero(kept)
        by_level = steady.sums(jnp.ones(1), states, 0, self.chain.level[states], self.chain.top + 2)
        mass = by_level.sum(-1, keepdims=True)
        self.exists, self.per_mass = mass[:, 0] > TOO_RARE, 1 / jnp.where(mass > TOO_RARE, mass, 1)
        self.by_level = by_level * self.per_mass  # the last entry is the whole tail
        self.kept_phases = kept[self.chain.boundary :].astype(float)

    def pmf(self, values: np.ndarray) -> Array:
        return self._look_up(self.by_level[:, :-1], self.steady.top, values + self.minus)

    def tail(self, values: np.ndarray) -> Array:
        """The chance of exceeding each value."""
        return self._look_up(self._boundary_tails(), self.steady.tail_sum(0), values + self.minus)

    def moment(self, power: int) -> Array:
        values = (np.arange(self.chain.top + 2 + power, dtype=float) - self.minus) ** power
        total = (self.by_level[:, :-1] * values[: self.chain.top + 1]).sum(-1)
        for degree in range(power + 1):
            difference = np.diff(values[self.chain.top + 1 :], degree)[0]
            total += difference * self._kept(self.steady.tail_sum(degree)[:, None])[:, 0]
        return total

    def quantile(self, chances: Array) -> Array:
        """The least value that is exceeded with a chance of at most 1 - `chances`."""
        beyond = 1 - chances
        level = (self._boundary_tails()[:, None, :] > beyond[:, None]).sum(-1).astype(float)
        if not self.chain.order:
            return level - self.minus
        _, powers = lax.scan(lambda power, _: (matmul(power, power), power), self.steady.R, length=QUANTILE_BITS)

        def leap(state: tuple[Array, Array], bit: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
            (level, above), (length, power) = state, bit
            further = matmul(above, power)
            short = self._kept(further) > beyond
            return (level + short * length, jnp.where(short[..., None], further, above)), None

        above = jnp.broadcast_to(self.steady.tail_sum(0)[:, None], (*level.shape, self.chain.order))
        (level, _), _ = lax.scan(leap, (level, above), (2.0 ** jnp.arange(QUANTILE_BITS), powers), reverse=True)
        return level - self.minus

    def _boundary_tails(self) -> Array:
        return lax.cumsum(self.by_level[:, 1:], axis=1, reverse=True)

    def _kept(self, vectors: Array) -> Array:
        return (vectors * self.kept_phases).sum(-1) * self.per_mass

    def _look_up(self, boundary: Array, at_top: Array, levels: np.ndarray) -> Array:
        above = self._kept(advance(at_top, self.steady.R, np.maximum(levels - self.chain.top, 0)))
        return jnp.where(levels <= self.chain.top, boundary[:, np.minimum(levels, self.chain.top)], above)


def advance(vector: Array, r: Array, steps: np.ndarray) -> Array:
    """`vector R^steps`, with an axis for the steps before the phases."""
    vectors = jnp.broadcast_to(vector[:, None], (len(vector), len(steps), vector.shape[-1]))
    for bit in range(int(steps.max(initial=0)).bit_length()):
        r = matmul(r, r) if bit else r
        vectors = jnp.where((steps >> bit & 1)[:, None], matmul(vectors, r), vectors)
    return vectors


def state_probabilities(steady: SteadyState, level: int) -> Array:
    chain = steady.chain
    if level > chain.top:
        return advance(steady.top, steady.R, np.array([level - chain.top]))[:, 0]
    return steady.weights[:, 1 + chain.place[chain.level[: chain.boundary] == level]] * steady.scale


def decay_rate(steady: SteadyState) -> Array:
    """The spectral radius of R on the phases that occur. Repeated squaring finds it where `eigvals` does not lower."""
    if not steady.chain.order:
        return jnp.zeros(len(steady.R))
    occurs = steady.tail_sum(0) > 0
    occurs |= ~occurs.any(-1, keepdims=True)  # a tail too rare for a double still has its rate
    r = jnp.where(occurs[:, :, None] & occurs[:, None, :], steady.R, 0)

    def normalised(matrix: Array) -> Array:
        return matrix / (matrix.sum((1, 2), keepdims=True) + 1e-300)

    # The shift keeps a periodic R from oscillating.
    shifted = normalised(r) + 0.25 * jnp.eye(r.shape[-1]) / r.shape[-1]
    power, _ = lax.scan(lambda power, _: (normalised(matmul(power, power)), None), shifted, length=64)
    return vector_times(power.sum(1), r).sum(-1)
