"""Running a function of one batch of points on any number of them: in chunks that stay in cache, on every device."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from qjax.analysis.system import Arrays, batch_shape
from qjax.errors import InputError
from qjax.kernels import is_costly
from qjax.limits import MAX_BYTES_PER_POINT

CPU_CHUNK_BYTES, GPU_CHUNK_BYTES = 16 * 2**20, 2**30
# Two threads with a full tile each, unless that would take this many bytes.
SMALLEST_CHUNK, LARGE_BYTES = 64, 2**30


def chunk_points(numbers_per_point: int, platform: str) -> int:
    size = 8 * numbers_per_point
    if size > MAX_BYTES_PER_POINT:
        raise InputError(
            f"One point needs about {size / 2**30:,.0f} GiB; the limit is {MAX_BYTES_PER_POINT // 2**30}. "
            "Lower the thresholds or the sizes, or ask for fewer laws."
        )
    fitting = (CPU_CHUNK_BYTES if platform == "cpu" else GPU_CHUNK_BYTES) // size
    return max(fitting - fitting % 8, min(SMALLEST_CHUNK, LARGE_BYTES // size), 1)


def map_points(
    function: Callable[[Arrays, int], Any], arrays: Arrays, numbers_per_point: int, devices: Sequence[Any]
) -> Any:
    """`function(arrays, points)` sees arrays of shape (points or 1, entries), and gives a tree with a row a point."""
    shape = batch_shape(arrays)
    points = math.prod(shape)
    shared = {name: x.reshape(1, x.shape[-1]) for name, x in arrays.items() if math.prod(x.shape[:-1]) == 1}
    own = {
        name: jnp.broadcast_to(x, (*shape, x.shape[-1])).reshape(points, x.shape[-1])
        for name, x in arrays.items()
        if name not in shared
    }
    shards = len(devices) if points >= len(devices) > 1 else 1
    most = chunk_points(numbers_per_point, devices[0].platform if devices else jax.default_backend())
    chunks = max(-(-points // (shards * most)), 1)
    size = max(-(-points // (shards * chunks)), 1)
    size += -size % 8 if chunks > 1 and most >= 8 else 0

    def run(own: Arrays, shared: Arrays) -> Any:
        if chunks == 1:
            return function({**shared, **own}, size)
        parts = {name: x.reshape(chunks, size, x.shape[-1]) for name, x in own.items()}
        # A gradient keeps only the costly results of each chunk. Making the rest again is faster than storing it.
        chunk = jax.checkpoint(lambda part: function({**shared, **part}, size), prevent_cse=False, policy=is_costly)
        results = jax.lax.map(chunk, parts)
        return jax.tree.map(lambda x: x.reshape(chunks * size, *x.shape[2:]), results)

    if shards > 1:
        split = PartitionSpec("points")
        mesh = Mesh(np.array(devices), ("points",))
        run = jax.shard_map(run, mesh=mesh, in_specs=(split, PartitionSpec()), out_specs=split, check_vma=False)
    if padding := shards * chunks * size - points:
        own = {name: jnp.pad(x, [(0, padding), (0, 0)]) for name, x in own.items()}
    return jax.tree.map(lambda x: x[:points].reshape(shape + x.shape[1:]), run(own, shared))
