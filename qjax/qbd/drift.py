"""Whether a chain whose rates depend on the level drifts upward, far above the level at which it was cut.

With the rates held at those of one level, the phase is a finite Markov chain. In a closed class of phases with the
stationary vector a, the level has the mean drift sum over moves of a[source] * rate * jump, and comes back only if that
is below 0. Source: Latouche and Ramaswami, Introduction to Matrix Analytic Methods in Stochastic Modeling, 1999, 7.2.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from qjax.kernels import LEAK, ChainPattern, solve
from qjax.qbd.chain import gather_sums

# A drift within this share of 0 is not downward, as in the reduction.
ROUNDING = 2.0**-44
FASTEST_RATE = 1e60
# So many of the highest levels must all rise for the chain to be unstable.
LEVELS_THAT_DECIDE = 3


class FarDrift(NamedTuple):
    """`highest_rise` is the highest level from which the chain drifts up, or 0."""

    unstable: Bool[Array, " points"]
    highest_rise: Float[Array, " points"]


class Drift:
    """State `i * order + phase` is that phase at `levels[i]`. Each move stays among the states of its own level."""

    def __init__(
        self, levels: np.ndarray, order: int, source: np.ndarray, target: np.ndarray, jump: np.ndarray, rate: np.ndarray
    ) -> None:
        self.levels = levels
        self.order = order
        self._source = source
        self._rate = rate
        self._climb = np.where(jump < 0, 1 - ROUNDING, 1) * jump
        self.pattern = ChainPattern(source, target, rate, len(levels) * order)

    def judge(self, rates: Float[Array, "points rates"], occurs: Bool[Array, "points phases"]) -> FarDrift:
        points, size = len(rates), self.pattern.size
        if len(self.levels) < LEVELS_THAT_DECIDE:
            return FarDrift(jnp.zeros(points, bool), jnp.zeros(points))
        rates = lax.stop_gradient(rates)
        usable = rates <= FASTEST_RATE
        unusable = gather_sums(1.0 - usable, self._rate, self._source // self.order, len(self.levels)) > 0
        rates = jnp.where(usable, jnp.maximum(rates, 0), 0)
        # Each state is killed at the rate LEAK, so this is the drift of the classes that it reaches, over LEAK.
        climb = solve(rates, gather_sums(rates, self._rate, self._source, size, self._climb), self.pattern, row=False)
        rises = ((climb.reshape(points, -1, self.order) > LEAK**-0.5) & occurs[:, None]).any(-1) & ~unusable
        # At the very highest level, rounding can hide a drift that fades as the level grows.
        highest = jnp.where(rises, self.levels, 0)[:, :-1].max(-1)
        return FarDrift(rises[:, -LEVELS_THAT_DECIDE:].all(-1), highest)
