"""The stationary distribution, and exact sums over its infinite tail.

An excursion above the top boundary level comes back by `up G`, which closes the boundary into a finite chain. Above
it, level `top + 1 + i` has probabilities `x_top R^(i+1)`.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qjax.kernels import LEAK, ChainPattern, Terms, geometric, product, reduce, stationary, times_geometric
from qjax.qbd.chain import Chain
from qjax.status import NOT_CONVERGED, OK, UNSTABLE

# Rounding costs the tail sums about as many digits as the tail's mean length has. Past this, under six are left.
LONGEST_TAIL = 2.0**32


class SteadyState:
    """`weights[:, chain.place[state] + 1] * scale` is the probability of a boundary state.

    Column 0 of `weights` is a state that collects whatever drifts away for good.
    """

    def __init__(self, chain: Chain, rates: Array) -> None:
        self.chain, self.rates = chain, rates
        points, order = len(rates), chain.order
        if order:
            down, local, up = (chain.block(rates, chain.tail_moves(step)) for step in (-1, 0, 1))
            self.phase_status, self.G, self.R = reduce(down, local, up, jnp.zeros((points, order)))
            self._powers = geometric(self.R)
            rates = jnp.concatenate([rates, *self._excursions()], axis=-1)
        else:
            self.phase_status = jnp.zeros((points, 0), jnp.int32)
            self.G = self.R = self._powers = jnp.zeros((points, 0, 0))
        self.weights = stationary(rates, closed_boundary(chain, self.rates.shape[-1]))
        self._sums = [self._summed(self._top_weights())]

        mass, length = self._sums[0].sum(-1), self._tail_weights(1).sum(-1)
        self.scale = 1 / (1 + mass[:, None])
        sound = (mass >= 0) & (length >= 0) & (length <= LONGEST_TAIL * mass) & (mass < jnp.inf)
        sound &= (self.phase_status != NOT_CONVERGED).all(-1) & (self.weights[:, -1] >= 0)
        self.status = jnp.where(self.weights[:, 0] > 0, UNSTABLE, jnp.where(sound, OK, NOT_CONVERGED))

    def _excursions(self) -> tuple[Array, ...]:
        """The rates at which level `top` is left upward and entered again, at which it is left for good, and at which
        it leaks. Time above it must leak like any other, or several closed classes would be weighted wrongly."""
        chain, order = self.chain, self.chain.order
        up = chain.tail_moves(1)
        source, target, rate = chain.phase[chain.source[up]], chain.phase[chain.target[up]], chain.rate[up]
        leaving, entering = chain.returns
        entering = np.unique(entering)
        to = np.searchsorted(leaving, source)[:, None] + np.arange(len(entering))
        back = Terms(rate[:, None], target[:, None] * order + entering, to, len(leaving))
        unstable = (self.phase_status == UNSTABLE).astype(float)
        return (
            product(self.rates, self.G.reshape(len(self.G), order**2), back),
            product(lax.stop_gradient(self.rates), unstable, Terms(rate, target, source, order)),
            LEAK * jnp.abs(lax.stop_gradient(self._powers).sum(-1)),
        )

    def _top_weights(self) -> Array:
        chain = self.chain
        if chain.top or not chain.order:
            return self.weights[:, 1 : 1 + chain.order]
        return self.weights[:, 1 + chain.place]

    def _summed(self, vector: Array) -> Array:
        return times_geometric(vector[:, None], self._powers, self.R)[:, 0]

    def _tail_weights(self, degree: int) -> Array:
        while len(self._sums) <= degree:
            self._sums.append(self._summed(self._sums[-1]))
        return self._sums[degree]

    @property
    def top(self) -> Array:
        """The probabilities of the phases of level `top`."""
        return self._top_weights() * self.scale

    def tail_sum(self, degree: int) -> Array:
        """By phase, the sum over i of `binomial(i, degree)` times the probabilities of level `top + 1 + i`."""
        return self._tail_weights(degree) * self.scale

    def sums(self, table: Array, state: Any, index: Any, to: Any, size: int, weight: Any = 1.0) -> Array:
        """`out[to] += weight * table[index] * P(state)`. State `boundary + degree * order + phase` is a tail sum."""
        chain = self.chain
        state, index, to, weight = np.broadcast_arrays(state, index, to, weight)
        low = state < chain.boundary
        terms = Terms(index[low], chain.place[state[low]] + 1, to[low], size, weight[low])
        total = product(table, self.weights, terms) if low.any() else jnp.zeros((len(self.rates), size))
        if not low.all():
            high = state[~low] - chain.boundary
            tail = [self._tail_weights(degree) for degree in range(high.max() // chain.order + 1)]
            total += product(
                table, jnp.concatenate(tail, axis=-1), Terms(index[~low], high, to[~low], size, weight[~low])
            )
        return total * self.scale

    def flows(self, moves: np.ndarray, to: Any, size: int) -> Array:
        """`out[to] +=` the long-run rate of each of the moves, over all the levels that it stands for."""
        return self.sums(self.rates, self.chain.source[moves], self.chain.rate[moves], to, size)


@functools.lru_cache(maxsize=64)
def closed_boundary(chain: Chain, table_size: int) -> ChainPattern:
    """The boundary's own moves, then the excursions, whose rates follow the table's."""
    place, inside = chain.place + 1, chain.in_boundary
    top = place[chain.first[-2] :][: chain.order]
    leaving, entering = chain.returns
    return ChainPattern(
        np.r_[place[chain.source[inside]], top[leaving], top, top],
        np.r_[place[chain.target[inside]], top[entering], np.zeros_like(top), np.full_like(top, chain.boundary + 1)],
        np.r_[chain.rate[inside], table_size + np.arange(len(leaving) + 2 * chain.order)],
        chain.boundary + 1,
    )
