"""Lists of outcomes from many problems, and how the best are picked from them."""

from typing import Any, NamedTuple

import jax
import numpy as np

from qjax.optimizer.steps.descent import Outcome


class Found(NamedTuple):
    """Outcomes with the problem that each belongs to."""

    owner: np.ndarray
    outcome: Outcome

    def take(self, rows: Any) -> "Found":
        return jax.tree.map(lambda column: column[rows], self)


def join(*parts: Found) -> Found:
    return jax.tree.map(lambda *columns: np.concatenate(columns), *parts)


def first_of_each(group: np.ndarray, *ranks: np.ndarray) -> np.ndarray:
    """For each group in turn, the row that is lowest in the first rank, then in the second."""
    order = np.lexsort((*ranks[::-1], group))
    return order[np.diff(group[order], prepend=-1) != 0]


def row_keys(owner: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """One small whole number for each different row."""
    order = np.lexsort((*columns.T, owner))
    keys = np.empty(len(order), np.int64)
    keys[order] = np.cumsum(np.diff(np.c_[owner, columns][order], axis=0, prepend=-1).any(-1))
    return keys
