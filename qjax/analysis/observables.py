"""What transients and simulations share: the rates and rewards of each point, as NumPy arrays."""

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from qjax.analysis.binding import Call, bind
from qjax.analysis.system import Arrays, ModelSystem, batch_shape
from qjax.arrays import is_traced
from qjax.errors import InputError
from qjax.kernels import jit_by_kernel
from qjax.language import Model
from qjax.language.measure_names import Offer
from qjax.language.measures import Reward, Share
from qjax.language.rewards import earnings
from qjax.language.table import Table


def refuse_a_cut(system: ModelSystem) -> None:
    if system.graph.extent.known_to or system.model.time == "discrete":
        raise InputError("Transients and simulation are offered only where the rules are proved to repeat.")


def bind_plain(model: Model, params: Mapping[str, Any], caller: str, *others: Any) -> Call:
    if is_traced(*jax.tree.leaves((dict(params), others))):
        raise InputError(f"qjax.{caller} needs plain numbers, so it cannot run under jit, vmap or grad. Pass arrays.")
    return bind(model, params)


class Block(NamedTuple):
    """Some points. Every array has a row for each, and each of `tables` has a row for each of its expressions."""

    arrays: dict[str, np.ndarray]
    valid: np.ndarray
    rates: np.ndarray
    tables: list[np.ndarray]


def blocks(system: ModelSystem, tables: Sequence[Table], arrays: Arrays, numbers: int) -> Iterator[Block]:
    """The points in order, with their rates. `numbers` is how many the caller keeps for a point."""
    shape = batch_shape(arrays)
    points = math.prod(shape)
    numbers += len(system.chain.rate) + sum(len(table.index) for table in tables)
    size = padded_size(points, 2**23 // numbers)
    for first in range(0, points, size):
        count = min(size, points - first)
        rows = np.unravel_index(np.minimum(first + np.arange(size), points - 1), shape or (1,))
        part = {name: np.broadcast_to(x, (*(shape or (1,)), x.shape[-1]))[rows] for name, x in arrays.items()}
        prepared = _prepare((system, tuple(tables), size), part)
        mended, valid, rates, values = jax.tree.map(lambda x: np.asarray(x)[:count], prepared)  # noqa: B023
        yield Block(mended, valid, rates.T, [x.T[table.index] for x, table in zip(values, tables, strict=True)])


def padded_size(points: int, most: int) -> int:
    """A power of 8, so that few sizes are ever compiled."""
    size = 1
    while 2 * size < points and 8 * size <= most:
        size *= 8
    return size


@jit_by_kernel
def _prepare(job: tuple[ModelSystem, tuple[Table, ...], int], arrays: Arrays) -> tuple[Arrays, Array, Array, list]:
    system, tables, points = job
    mended, rates, valid = system.prepare(arrays, points)
    return {name: mended[name] for name in arrays}, valid, rates, [it.evaluate(mended, (points,)) for it in tables]


@functools.lru_cache(maxsize=512)
def reward_table(system: ModelSystem, offer: Offer) -> tuple[np.ndarray, Table]:
    """The states that earn a Mean or a Flow, numbered as in `Earnings`, and what they earn."""
    assert isinstance(offer.measure, Reward)
    states, rates = earnings(system.graph, offer.name, offer.measure)
    return states, Table(rates)


@functools.lru_cache(maxsize=512)
def share_keys(system: ModelSystem, offer: Offer) -> np.ndarray:
    """The key of a Share in each of the chain's states."""
    assert isinstance(offer.measure, Share)
    return system.graph.keys(offer.name, offer.measure.key)
