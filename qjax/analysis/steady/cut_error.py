"""How far the measures of a point may be wrong because its chain was cut, or its rules were read only so far.

The levels above the last that is known to be right are the edge. The error of a measure is estimated as SAFETY times
the share of it that comes from the edge, which for a cut is the top eighth of the levels. Whatever falls off at least
geometrically has far less beyond the cut than there. The drift far above the cut shows where that does not hold.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from qjax.arrays import Arrays
from qjax.compiler.far_levels import far_drift
from qjax.compiler.generator import Generator
from qjax.limits import MAX_LEVEL
from qjax.qbd.steady_state import SteadyState

TOLERANCE = 1e-9
SAFETY = 10
# A reward that still comes largely from an edge as rare as this has no finite mean.
HOPELESS_SHARE, HOPELESS_MASS = 0.05, 1e-60

ByPoint = Float[Array, " points"]
_far_drift = functools.lru_cache(maxsize=128)(far_drift)


class CutError:
    """`error` grows to cover each measure that is noted. `level` is the last that is known to be right."""

    def __init__(self, generator: Generator, steady: SteadyState, arrays: Arrays, level: int | None) -> None:
        points = len(steady.rates)
        self.generator = generator
        self.level = level or generator.extent.cut
        self.error = self.mass = self._highest_rise = jnp.zeros(points)
        self.unstable = self._hopeless = self._grows = jnp.zeros(points, bool)
        if level is None:
            return
        self.edge = steady.above(level)
        self.mass = self.edge.sums(jnp.ones(1), np.arange(len(generator.chain.level)), 0, 0, 1)[:, 0]
        if generator.extent.is_cut:
            self._look_far(steady, arrays)
        if generator.known_to(None) == level:
            self.note(self.mass, 1.0)

    def _look_far(self, steady: SteadyState, arrays: Arrays) -> None:
        drift, table = _far_drift(self.generator)
        occurs = steady.probabilities(np.arange(*steady.chain.first[-2:])) > 0
        occurs |= ~occurs.any(-1, keepdims=True)  # levels too rare for a double still have their drift
        self.unstable, self._highest_rise = drift.judge(table.evaluate(arrays, (len(occurs),)), occurs)
        self.error = jnp.where(self._highest_rise > 0, jnp.inf, self.error)

    @functools.cached_property
    def traffic(self) -> ByPoint:
        """The rate of the moves that change the level in the edge."""
        return self.edge.flows(self.generator.chain.step != 0, 0, 1)[:, 0]

    def note(self, in_edge: ByPoint, whole: ByPoint | float) -> ByPoint:
        in_edge, whole = lax.stop_gradient((in_edge, whole))
        share = jnp.where(in_edge == 0, 0, in_edge / jnp.abs(whole))
        self.cover(SAFETY * share)
        return share

    def note_bound(self, at_most: ByPoint, whole: ByPoint) -> None:
        """What is proved needs no margin."""
        self.note(at_most / SAFETY, whole)

    def note_reward(self, in_edge: ByPoint, whole: ByPoint) -> None:
        share = self.note(in_edge, whole)
        self._grows |= (SAFETY * share > TOLERANCE) & (SAFETY * self.mass < TOLERANCE)
        self._hopeless |= ~(share < HOPELESS_SHARE) & (self.mass < HOPELESS_MASS)

    def cover(self, error: ByPoint) -> None:
        self.error = jnp.maximum(self.error, error)

    @property
    def is_small(self) -> Bool[Array, " points"]:
        return self.error <= TOLERANCE

    def better_cut(self) -> ByPoint:
        """The cut that should be enough if the error falls geometrically, or 0 if none within the limits would be."""
        factor = jnp.log(TOLERANCE / 100) / jnp.log(jnp.minimum(self.error / SAFETY, 0.5))
        # A growing reward must not leap to where its probabilities underflow.
        factor = jnp.where(self._grows, 2, jnp.clip(factor, 2, 8))
        factor = jnp.where(
            self._highest_rise > 0, jnp.maximum(4 * self._highest_rise / self.generator.extent.cut, 4), factor
        )
        in_reach = (self._highest_rise < MAX_LEVEL / 2) & ~self._hopeless & ~jnp.isnan(self.error)
        return jnp.where(in_reach, jnp.floor(factor * self.generator.extent.cut), 0)
