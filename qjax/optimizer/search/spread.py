"""Fixed sets of points in the unit box, so that a search gives the same answer every time."""

import itertools

import numpy as np

_MOST_CORNERS = 64


def axes(size: int) -> np.ndarray:
    return np.r_[-np.eye(size), np.eye(size)]


def corners(size: int) -> np.ndarray:
    """Stability is mostly monotone in each control, so even a tiny stable region holds a corner."""
    if 2**size <= _MOST_CORNERS:
        return np.array(list(itertools.product([0.0, 1.0], repeat=size)))
    return np.r_[np.zeros((1, size)), np.ones((1, size)), np.round(even(size, _MOST_CORNERS - 2))]


def even(size: int, count: int) -> np.ndarray:
    """Points that fill the box evenly from its centre on: multiples of the powers of a generalised golden ratio."""
    ratio = 2.0
    for _ in range(60):
        ratio = (1 + ratio) ** (1 / (size + 1))
    return (0.5 + np.arange(count)[:, None] * ratio ** -np.arange(1.0, size + 1)) % 1
