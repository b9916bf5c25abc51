"""Running a plain call from the host, a chunk at a time.

Within one compiled program a CPU's cores can share only single kernel operations, and wait for each other after each.
Here each takes whole chunks. A card takes one chunk at a time, and a smaller one if it runs out of memory.
"""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

from qjax.analysis.batching import SMALLEST_CHUNK, Points, Results, chunk_points, even_size
from qjax.analysis.system import Arrays, batch_shape
from qjax.devices import chosen_devices, is_out_of_memory, pass_memory, place_for
from qjax.kernels import default_device, native

FEW_CHUNKS = 12


def run_call(function: Callable[[Arrays], Results], arrays: Arrays, numbers_per_point: Callable[[], int]) -> Results:
    """`function(arrays)`. A plain call runs on the device that suits its size, and in chunks if it is large.

    `numbers_per_point()` depends on the kernel, so it is asked once the device is known.
    """
    if not all(isinstance(values, np.ndarray) for values in arrays.values()):
        return function(arrays)
    points = math.prod(batch_shape(arrays))
    with place_for(points, numbers_per_point):
        most = chunk_points(numbers_per_point()) * max(len(chosen_devices()), 1) if points > SMALLEST_CHUNK else points
        return map_chunks(function, arrays, most)


def map_chunks(function: Callable[[Arrays], Results], arrays: Arrays, size: int) -> Results:
    """`function(arrays)`, at most `size` points at a time. If memory runs out, the chunks are halved."""
    points = math.prod(batch_shape(arrays))
    while True:
        try:
            if points <= size:
                return jax.block_until_ready(function(arrays))
            return _in_chunks(function, arrays, size)
        except (jax.errors.JaxRuntimeError, MemoryError) as error:
            if not is_out_of_memory(error):
                raise
            if min(size, points) <= 1:
                where = default_device().platform.upper()
                raise MemoryError(f"One point does not fit in the memory of the {where}.") from error
        size = math.ceil(min(size, points) / 2)


def _in_chunks(function: Callable[[Arrays], Results], arrays: Arrays, size: int) -> Results:
    """Long batches of any length share one compilation."""
    points = Points.of(arrays)
    # Chunks that fill a given memory run one at a time.
    threads = native.threads() if pass_memory() is None and not chosen_devices() else 1
    if points.total < FEW_CHUNKS * size:  # padding the last of a few would waste too much
        together = min(threads, 2)
        size = even_size(points.total, together * math.ceil(points.total / (together * size)), size)

    def solve(start: int) -> Results:
        return function({**points.shared, **points.rows(start, size)})

    # This thread starts the first chunk, so it is the one to compile and to raise. JAX runs the chunk meanwhile.
    first, tree = jax.tree.flatten(solve(0))
    if isinstance(first[0], jax.core.Tracer):
        return function(arrays)
    results = [np.empty((points.total, *leaf.shape[1:]), leaf.dtype) for leaf in first]
    callers_device = jax.config.jax_default_device  # type: ignore[attr-defined]

    def store(start: int) -> None:
        # The caller may have made these settings for its own thread alone.
        with jax.enable_x64(True), jax.default_device(callers_device):
            leaves = jax.tree.leaves(solve(start)) if start else first
        for result, leaf in zip(results, leaves, strict=True):
            result[start : start + size] = np.asarray(leaf)[: points.total - start]

    pool = ThreadPoolExecutor(threads)
    try:
        list((pool.map if threads > 1 else map)(store, range(0, points.total, size)))
    finally:
        pool.shutdown(cancel_futures=True)
    return jax.tree.unflatten(tree, jax.device_put([points.in_shape(result) for result in results]))
