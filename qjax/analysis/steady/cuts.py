"""Raising the cut of a chain that does not repeat, for just the points that need it."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from qjax.arrays import Arrays, batch_shape, is_compiling, is_traced, namespace
from qjax.limits import MAX_LEVEL, TooLargeError
from qjax.plan.system import ModelSystem
from qjax.run.grouping import take_points

# Points times states, below which it is quicker to solve them all at the highest cut than to compile a lower one too.
NOT_WORTH_COMPILING = 2**24


class Attempt(NamedTuple):
    """`results` is a tree of arrays with the batch axes in front. `wanted` is a better cut for each point, or 0."""

    results: Any
    wanted: Any


def is_abstract(*trees: Any) -> bool:
    """Whether no value can be seen, as under `jit` and `vmap`. Under `grad` alone it can."""
    traced = [leaf for leaf in jax.tree.leaves(trees) if is_traced(leaf)]
    return is_compiling() or is_traced(*jax.lax.stop_gradient(traced))


def with_enough_levels(
    system: ModelSystem, arrays: Arrays, attempt: Callable[[ModelSystem, Arrays], Attempt]
) -> tuple[Any, ModelSystem]:
    """Each point's results at the first cut that is enough for it, or at the last that was within the limits.

    Also gives the lowest cut that was enough for any point.
    """
    results, wanted = attempt(system, arrays)
    wanted = np.array(jax.lax.stop_gradient(wanted) if is_traced(wanted) else wanted, float).ravel()
    shape = batch_shape(arrays)
    lowest = system if (wanted == 0).any() else None
    ceiling = MAX_LEVEL
    while system.cut < ceiling and wanted.any():
        pending = wanted[wanted > 0]
        cheap = len(pending) * pending.max() * system.chain.sizes[-1] < NOT_WORTH_COMPILING
        cut = min(max(1 << math.ceil(math.log2(pending.max() if cheap else pending.min())), system.cut + 1), ceiling)
        rows = np.flatnonzero((wanted > 0) & (np.minimum(wanted, ceiling) <= cut))
        # A power of 2, so that few lengths are ever compiled.
        padded = np.pad(rows, (0, (1 << (len(rows) - 1).bit_length()) - len(rows)), mode="edge")
        try:
            higher = system.with_cut(cut)
            found, still_wanted = attempt(higher, take_points(arrays, padded))
        except TooLargeError:
            ceiling = cut // 2
            continue
        system = higher
        if not arrays:  # nothing gives the one point an axis
            found = jax.tree.map(lambda values: values[None], found)
        results = jax.tree.map(functools.partial(_put, rows, shape), results, found)
        wanted[rows] = np.ravel(jax.lax.stop_gradient(still_wanted))[: len(rows)]
        lowest = lowest or (system if (wanted[rows] == 0).any() else None)
    return results, lowest or system


def _put(rows: np.ndarray, shape: tuple[int, ...], old: Any, new: Any) -> Any:
    xp = namespace(old, new)
    source = np.arange(math.prod(shape))
    source[rows] = len(source) + np.arange(len(rows))
    both = xp.concatenate([xp.asarray(old).reshape(len(source), *new.shape[1:]), xp.asarray(new)])
    merged = both[source].reshape(old.shape)
    return jax.device_put(merged) if isinstance(old, jax.Array) and not is_traced(merged) else merged
