"""Lists of policies and of outcomes from many problems, and how the best are picked from them."""

from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Float, Int

from qjax.optimizer.outcome import Outcome


class Candidates(NamedTuple):
    """Policies to try, with the problem that each belongs to."""

    owner: Int[np.ndarray, " rows"]
    policy: Float[np.ndarray, "rows controls"]

    @classmethod
    def each_of(cls, owner: np.ndarray, policies: Float[np.ndarray, "owners each controls"]) -> "Candidates":
        owners, each, controls = policies.shape
        return cls(np.repeat(owner, each), policies.reshape(owners * each, controls))

    def take(self, rows: np.ndarray) -> "Candidates":
        return Candidates(self.owner[rows], self.policy[rows])


class Found(NamedTuple):
    """Outcomes, with the problem that each belongs to."""

    owner: Int[np.ndarray, " rows"]
    outcome: Outcome

    @property
    def candidates(self) -> Candidates:
        return Candidates(self.owner, self.outcome.policy)

    def take(self, rows: np.ndarray) -> "Found":
        return jax.tree.map(lambda column: column[rows], self)

    def answered(self) -> "Found":
        return self.take(np.isfinite(self.outcome.cost))

    def feasible(self) -> "Found":
        return self.take(self.outcome.violation == 0)


Rows = TypeVar("Rows", Candidates, Found)


def join(*parts: Rows) -> Rows:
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
