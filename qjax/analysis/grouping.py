"""Splitting a batch into the points that share a compiled program."""

import math
from collections.abc import Iterator

import numpy as np

from qjax.analysis.system import Arrays, batch_shape
from qjax.arrays import namespace


def groups_of(keys: np.ndarray) -> Iterator[tuple[tuple[int, ...], np.ndarray]]:
    """Each distinct row of a matrix of whole numbers, in rising order, with the numbers of the rows that equal it."""
    distinct, group = np.unique(keys, axis=0, return_inverse=True)
    order = np.argsort(group.ravel(), kind="stable")
    ends = np.cumsum(np.bincount(group.ravel(), minlength=len(distinct)))
    return zip(map(tuple, distinct.astype(int).tolist()), np.split(order, ends[:-1]), strict=False)


def take_points(arrays: Arrays, rows: np.ndarray) -> Arrays:
    """These points of the flattened batch. What all the points share stays one row."""
    shape = batch_shape(arrays)
    place = np.unravel_index(rows, shape or (1,))
    taken = {}
    for name, values in arrays.items():
        is_shared = math.prod(values.shape[:-1]) == 1 < math.prod(shape)
        everywhere = namespace(values).broadcast_to(values, (*(shape or (1,)), values.shape[-1]))
        taken[name] = values.reshape(1, -1) if is_shared else everywhere[place]
    return taken
