"""Sparse patterns: fixed when a model is compiled, and shared by every point. They hash by identity."""

import functools

import numpy as np
from numpy.typing import ArrayLike

from qjax.kernels.dispatch import runs_natively


class Terms:
    """The bilinear map `out[to] += weight * a[left] * b[right]`, with `size` results."""

    def __init__(self, left: ArrayLike, right: ArrayLike, to: ArrayLike, size: int, weight: ArrayLike = 1.0) -> None:
        *indices, weights = (np.ravel(part) for part in np.broadcast_arrays(left, right, to, weight))
        order = np.argsort(indices[2], kind="stable")
        self.indices = np.array(indices, dtype=np.int32)[:, order]
        self.weight = weights.astype(float)[order]
        self.size = size

    @functools.cache  # noqa: B019  (patterns live as long as their compiled programs anyway)
    def transposed(self, operand: int, size: int) -> "Terms":
        """The map from (a cotangent of the result, the other operand) to a cotangent of `operand`."""
        return Terms(self.indices[2], self.indices[1 - operand], self.indices[operand], size, self.weight)


class ChainPattern:
    """Transitions between `size` states, each at a rate that is an index into a table. Target `size` is the way out.

    It stands for the M-matrix M whose off-diagonal entries are minus the rates, and whose row sums are the rates out.
    States are eliminated in order, so work is linear in `size` when transitions join nearby states.
    """

    def __init__(self, source: ArrayLike, target: ArrayLike, rate: ArrayLike, size: int) -> None:
        entries = np.array([np.ravel(part) for part in np.broadcast_arrays(source, target, rate)], dtype=np.int32)
        entries = entries[:, entries[0] != entries[1]]
        self.entries = entries[:, np.argsort(entries[0], kind="stable")]
        self.size = size

    @functools.cached_property
    def band(self) -> tuple[int, int]:
        """Bounds on how far back and how far ahead a transition goes. The first is not tiny, nor above the second."""
        source, target, _ = self.entries
        distances = (target - source)[target < self.size]
        back, ahead = -int(distances.min(initial=-1)), int(distances.max(initial=1))
        return max(back, min(ahead, 6)), max(back, ahead)

    def working_numbers(self) -> int:
        """Roughly how many numbers one point needs while this chain is solved, on the kernel that will run."""
        return 3 * self.size if runs_natively() else 4 * (self.size + self.band[0]) * sum(self.band)

    @functools.cache  # noqa: B019
    def minus_matrix(self, row: bool) -> Terms:
        """The map from (rates, x) to -x M if `row`, and to -M x if not."""
        source, target, rate = self.entries
        inside = target < self.size
        read, write = (source, target) if row else (target, source)
        return Terms(
            np.r_[rate[inside], rate],
            np.r_[read[inside], source],
            np.r_[write[inside], source],
            self.size,
            np.r_[np.ones(inside.sum()), -np.ones(len(rate))],
        )

    @functools.cache  # noqa: B019
    def with_exits(self, first_rate: int) -> "ChainPattern":
        """The same chain, where state i also leaves at the rate with index `first_rate + i`."""
        states = np.arange(self.size)
        exits = [states, np.full(self.size, self.size), first_rate + states]
        source, target, rate = np.concatenate([self.entries, exits], axis=1)
        return ChainPattern(source, target, rate, self.size)
