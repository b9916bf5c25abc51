"""A chain cut off at some level. A move above the cut leads to a sink, whose probability bounds the harm."""

import functools
from typing import NamedTuple

import numpy as np

from qjax.kernels import ChainPattern
from qjax.qbd.chain import Chain


class TimeSlice(NamedTuple):
    """The distribution at one time, with the points as the last axis, and how far it can be from the true one.

    `lost` bounds the chance of the paths that are left out. The error of a linear function of `probabilities` is at
    most what those paths add, plus the sizes of its values at each of `deviations`, plus `floor`.
    """

    probabilities: np.ndarray
    lost: np.ndarray
    deviations: list[np.ndarray]
    floor: float = 0.0


class Truncation:
    """The boundary and `levels` levels of the tail, which make `size` states. State `size` is the sink."""

    def __init__(self, chain: Chain, levels: int) -> None:
        self.chain, self.levels = chain, levels
        self.size = chain.boundary + levels * chain.order
        tail, shifts = chain.in_tail, chain.order * np.arange(levels)[:, None]
        rise = chain.order * (chain.step[tail] > 0)
        source = np.r_[chain.source[~tail], (chain.source[tail] + shifts).ravel()]
        target = np.r_[chain.target[~tail], (chain.target[tail] + rise + shifts).ravel()]
        if chain.overflow is not None:
            target[np.flatnonzero(chain.overflow)] = self.size
        rate = np.r_[chain.rate[~tail], np.tile(chain.rate[tail], levels)]
        moves = source != target
        self.source, self.target, self.rate = source[moves], np.minimum(target[moves], self.size), rate[moves]
        # The first state of each level, and the sink.
        self.first = np.r_[chain.first, chain.boundary + chain.order * np.arange(1, levels + 1)]

    @property
    def highest(self) -> int:
        return self.chain.top + self.levels

    @functools.cached_property
    def leaks(self) -> bool:
        """Whether any move leads to the sink."""
        return bool((self.target == self.size).any())

    @functools.cached_property
    def incoming_size(self) -> int:
        """The entries that `incoming` would have. Falls from every level to one make it the square of the size."""
        return int(np.bincount(self.target).max(initial=1)) * (self.size + 1)

    @functools.cached_property
    def incoming(self) -> tuple[np.ndarray, np.ndarray]:
        """Column j lists the source and the rate of each move into state j. The rate -1 pads a short column."""
        rank = rank_among_equals(self.target)
        source, rate = np.zeros((2, rank.max(initial=0) + 1, self.size + 1), np.int32)
        rate -= 1
        source[rank, self.target], rate[rank, self.target] = self.source, self.rate
        return source, rate

    @functools.cached_property
    def discounted(self) -> ChainPattern:
        """The chain in which every state, the sink too, also ends at the rate with index 0. The others are one on."""
        states, out = np.arange(self.size + 1), self.size + 1
        source, target = np.r_[self.source, states], np.r_[self.target, np.full(out, out)]
        return ChainPattern(source, target, np.r_[self.rate + 1, 0 * states], out)


def rank_among_equals(keys: np.ndarray) -> np.ndarray:
    """How many equal keys come before each."""
    order = np.argsort(keys, kind="stable")
    rank = np.empty_like(order)
    rank[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return rank


def overflows(chain: Chain) -> np.ndarray:
    """Which moves would lead above the cut."""
    return np.zeros(len(chain.rate), bool) if chain.overflow is None else chain.overflow


def outflow(chain: Chain, rates: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """The total rate of some moves out of each of the chain's states. `rates` and the result have the points last."""
    total = np.zeros((len(chain.level), rates.shape[1]))
    np.add.at(total, chain.source[moves], rates[chain.rate[moves]])
    return total
