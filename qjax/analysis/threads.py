"""Sharing a large plain call between a CPU's cores, a whole chunk at a time.

Within one compiled program the cores can share only single kernel operations, and wait for each other after each.
"""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from qjax.analysis.system import Arrays, batch_shape
from qjax.kernels import native

FEW_CHUNKS = 12


def can_share(arrays: Arrays) -> bool:
    on_default_cpu = jax.default_backend() == "cpu" and jax.config.jax_default_device is None  # type: ignore[attr-defined]
    return on_default_cpu and all(isinstance(values, np.ndarray) for values in arrays.values())


def map_chunks(function: Callable[[Arrays], Any], arrays: Arrays, size: int) -> Any:
    """`function(arrays)`, `size` points at a time, so that long batches of any length share one compilation."""
    shape = batch_shape(arrays)
    points = math.prod(shape)
    if points < FEW_CHUNKS * size:  # padding the last of a few would waste too much
        chunks = 2 * math.ceil(points / (2 * size))
        size = min(size, 8 * math.ceil(points / (8 * chunks)))
    shared = {name: x.reshape(1, -1) for name, x in arrays.items() if x.size == x.shape[-1]}
    own = {name: x for name, x in arrays.items() if name not in shared}
    own = {name: np.broadcast_to(x, (*shape, x.shape[-1])).reshape(points, -1) for name, x in own.items()}

    def solve(start: int) -> Any:
        return function(shared | {name: _padded(x[start : start + size], size) for name, x in own.items()})

    # This thread starts the first chunk, so it is the one to compile and to raise. JAX runs the chunk meanwhile.
    first, tree = jax.tree.flatten(solve(0))
    if isinstance(first[0], jax.core.Tracer):
        return function(arrays)
    results = [np.empty((points, *leaf.shape[1:]), leaf.dtype) for leaf in first]

    def store(start: int) -> None:
        with jax.enable_x64(True):  # the caller may have set it for its own thread alone
            leaves = jax.tree.leaves(solve(start)) if start else first
        for result, leaf in zip(results, leaves, strict=True):
            result[start : start + size] = np.asarray(leaf)[: points - start]

    pool = ThreadPoolExecutor(native.threads())
    try:
        list(pool.map(store, range(0, points, size)))
    finally:
        pool.shutdown(cancel_futures=True)
    return jax.tree.unflatten(tree, jax.device_put([x.reshape(shape + x.shape[1:]) for x in results]))


def _padded(rows: np.ndarray, size: int) -> np.ndarray:
    return rows if len(rows) == size else np.concatenate([rows, np.zeros((size - len(rows), rows.shape[1]))])
