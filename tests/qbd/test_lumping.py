"""Lumping against its definition."""

from collections import Counter

import numpy as np
import pytest

from qjax.qbd.lumping import lump


def coarsest(classes, edges):
    """Every class is split anew in each round."""
    while True:
        totals = [Counter() for _ in classes]
        for source, target, kind, rate in edges:
            if kind or classes[source] != classes[target]:
                totals[source][classes[target], kind] += rate
        futures = [(own, frozenset(total.items())) for own, total in zip(classes, totals, strict=True)]
        finer = [futures.index(future) for future in futures]
        if len(set(finer)) == len(set(classes)):
            return finer
        classes = finer


@pytest.mark.parametrize("seed", range(30))
def test_copies_of_a_random_graph_are_merged_and_nothing_else(seed):
    rng = np.random.default_rng(seed)
    source, target, kind, rate = rng.integers([0, 0, 0, 1], [12, 12, 2, 3], size=(rng.integers(8, 25), 4)).T
    source = (source + 12 * np.arange(4)[:, None]).ravel()
    target = (target + 12 * rng.integers(4, size=(4, len(target)))).ravel()
    kind, rate, classes = np.tile(kind, 4), np.tile(rate, 4), np.tile(rng.integers(2, size=12), 4)
    classes[0] = 2
    found = lump(classes, source, target, kind, rate / 8).tolist()
    expected = coarsest(classes.tolist(), np.c_[source, target, kind, rate].tolist())
    assert [found.index(own) for own in found] == expected
