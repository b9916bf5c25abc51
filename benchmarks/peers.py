"""What users run today: textbook logarithmic reduction in JAX, and most-queue's solvers as they are released."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

try:
    from most_queue.theory.matrix import qbd as most_queue
except ImportError:
    most_queue = None

TOLERANCE = 1e-14


class _Reduction(NamedTuple):
    rise: Array
    fall: Array
    g: Array
    climb: Array


@jax.jit
@jax.vmap
def plain_jax(down: Array, local: Array, up: Array) -> tuple[Array, Array]:
    """G and R."""
    order = len(local)

    def both(matrix: Array, rise: Array, fall: Array) -> tuple[Array, Array]:
        # One solve for the two: independent batched LAPACK calls can deadlock XLA on a CPU.
        solved = jnp.linalg.solve(matrix, jnp.concatenate([rise, fall], axis=1))
        return solved[:, :order], solved[:, order:]

    def step(now: _Reduction) -> _Reduction:
        returns = now.rise @ now.fall + now.fall @ now.rise
        rise, fall = both(jnp.eye(order) - returns, now.rise @ now.rise, now.fall @ now.fall)
        return _Reduction(rise, fall, g=now.g + now.climb @ fall, climb=now.climb @ rise)

    rise, fall = both(-local, up, down)
    start = _Reduction(rise, fall, g=fall, climb=rise)
    g = jax.lax.while_loop(lambda now: now.climb.sum(1).max() > TOLERANCE, step, start).g
    return g, jnp.linalg.solve(-(local + up @ g).T, up.T).T


def most_queue_g(down: np.ndarray, local: np.ndarray, up: np.ndarray) -> np.ndarray:
    """G alone, a point at a time."""
    return np.array([most_queue.logarithmic_reduction_g(*point) for point in zip(up, local, down, strict=True)])


def most_queue_level_zero(down: np.ndarray, local: np.ndarray, up: np.ndarray) -> np.ndarray:
    """A point at a time, with the least boundary there can be: in level 0, a move down changes only the phase."""
    probabilities = []
    for a0, a1, a2 in zip(up, local, down, strict=True):
        solver = most_queue.QBDSolver(a0, a1, a2, a1 + a2, a0, a2)
        solver.solve()
        probabilities.append(solver.pi0)
    return np.array(probabilities)
