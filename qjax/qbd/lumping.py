"""Searching and shrinking the graph of a chain, when a model is compiled."""

import numpy as np


class Successors:
    """The edges that leave given nodes."""

    def __init__(self, source: np.ndarray, size: int) -> None:
        self.by_source = np.argsort(source, kind="stable")
        self.first = np.searchsorted(source[self.by_source], np.arange(size + 1))

    def __call__(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each such edge, the position of its source in `nodes`, and its own number."""
        counts = self.first[nodes + 1] - self.first[nodes]
        which = np.repeat(np.arange(len(nodes)), counts)
        return which, self.by_source[np.arange(len(which)) + (self.first[nodes] - np.cumsum(counts) + counts)[which]]


def reachable(starts: np.ndarray, source: np.ndarray, target: np.ndarray, size: int) -> np.ndarray:
    successors, seen = Successors(source, size), np.zeros(size, bool)
    frontier = np.unique(starts)
    while len(frontier):
        seen[frontier] = True
        found = target[successors(frontier)[1]]
        frontier = np.unique(found[~seen[found]])
    return seen


def lump(classes: np.ndarray, source: np.ndarray, target: np.ndarray, kind: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """Split `classes` until the nodes of each have equal total rates of each kind into every class.

    Edges of kind 0 within a class change nothing, and are ignored. `rate` holds generic values of the rates.
    """
    kinds = int(kind.max(initial=0)) + 1
    classes = np.unique(classes, return_inverse=True)[1]
    while True:
        count = int(classes.max(initial=-1)) + 1
        counts = (kind != 0) | (classes[source] != classes[target])
        keys, group = np.unique(((source * count + classes[target]) * kinds + kind)[counts], return_inverse=True)
        totals = _rounded_bits(np.bincount(group, rate[counts], len(keys)).astype(float))
        node, destination = np.divmod(keys, count * kinds)
        signature = _scrambled(_scrambled(classes.astype(np.uint64)))
        np.add.at(signature, node, _scrambled(_scrambled(totals) + destination.astype(np.uint64)))
        finer = np.unique(signature, return_inverse=True)[1]
        if finer.max(initial=-1) + 1 == count:
            return classes
        classes = finer


def generic_values(*values: np.ndarray) -> np.ndarray:
    """Numbers between 0.1 and 0.9 that are equal where all the values are, to 12 digits, and unrelated elsewhere."""
    bits = np.zeros(1, np.uint64)
    for value in values:
        bits = _scrambled(bits + _rounded_bits(np.atleast_1d(value) + 0.0))
    return 0.1 + 0.8 * (bits / 2.0**64)


def _rounded_bits(values: np.ndarray) -> np.ndarray:
    """Rounding lets totals agree that were summed in different orders."""
    return (values.view(np.uint64) + np.uint64(2**11)) >> np.uint64(12)


def _scrambled(bits: np.ndarray) -> np.ndarray:
    for multiplier in (0x9E3779B97F4A7C15, 0xD6E8FEB86659FD93):
        bits = (bits + np.uint64(1)) * np.uint64(multiplier)
        bits = bits ^ (bits >> np.uint64(32))
    return bits
