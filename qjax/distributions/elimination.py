"""Elimination of states one by one, after Grassmann, Taksar and Heyman: no pivoting and no subtraction.

It runs on NumPy and JAX arrays alike, and stays clear of batched LAPACK calls, which can deadlock under XLA.
Diagonal entries are never read.
"""

import numpy as np

from qjax.distributions.arrays import Array, dot, namespace


def solve_transient(moves: Array, exits: Array, rhs: Array) -> Array:
    """The x with -T x = rhs, where T has the off-diagonal entries of `moves` and the row sums `-exits`."""
    xp = namespace(moves, exits, rhs)
    rows = []
    for last in reversed(range(moves.shape[-1])):
        total = (moves[..., last, :last].sum(-1) + exits[..., last])[..., None]
        jumps, own = moves[..., last, :last] / total, rhs[..., last:] / total
        entering = moves[..., :last, last]
        rows.append((jumps, own))
        moves = moves[..., :last, :last] + entering[..., None] * jumps[..., None, :]
        exits = exits[..., :last] + entering * (exits[..., last:] / total)
        rhs = rhs[..., :last] + entering * own
    solution = rows.pop()[1]
    for jumps, own in reversed(rows):
        solution = xp.concatenate([solution, own + dot(jumps, solution)[..., None]], axis=-1)
    return solution


def stationary_vector(moves: Array) -> Array:
    """The stationary law of a chain with one closed class, and any number of transient states."""
    xp = namespace(moves)
    columns = []
    for last in reversed(range(1, moves.shape[-1])):
        total = moves[..., last, :last].sum(-1)[..., None]
        # A state that reaches no earlier one is the first of the closed class, so all earlier ones are transient.
        is_first = total == 0
        entering = moves[..., :last, last] / xp.where(is_first, 1.0, total)
        columns.append((entering, is_first))
        moves = moves[..., :last, :last] + entering[..., None] * moves[..., last, None, :last]
    law = np.ones((*moves.shape[:-2], 1))
    for entering, is_first in reversed(columns):
        weight = xp.where(is_first, 1.0, dot(law, entering)[..., None])
        law = xp.concatenate([xp.where(is_first, 0.0, law), weight], axis=-1)
        law = law / law.sum(-1, keepdims=True)
    return law
