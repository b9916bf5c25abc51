"""The largest size that expressions take over bands of levels, at given parameters, by interval arithmetic.

Source: Moore, Interval Analysis, 1966.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from qjax.arrays import Arrays
from qjax.expressions.symbols import Expr

# The two ends of an interval, or the one value of what holds no level.
Ends = tuple[Array, ...]


class Band(NamedTuple):
    """An expression on the levels from `low` to `high`."""

    expression: Expr
    low: int
    high: int


def largest_sizes(bands: Sequence[Band], arrays: Arrays, points: int) -> Float[Array, "points bands"]:
    """A bound on the absolute value of each. Those that share a template take one array operation between them."""
    by_template: dict[tuple, list[int]] = {}
    for index, band in enumerate(bands):
        by_template.setdefault(band.expression.template, []).append(index)
    sizes = []
    for template, indices in by_template.items():
        alike = [bands[index] for index in indices]
        slots = np.array([band.expression.slots for band in alike], float).reshape(len(alike), -1)
        lows = jnp.array([float(band.low) for band in alike])
        highs = jnp.array([float(band.high) for band in alike])
        ends = _interval(template, iter(slots.T), (lows, highs), arrays)
        sizes.append(jnp.broadcast_to(jnp.maximum(jnp.abs(ends[0]), jnp.abs(ends[-1])), (points, len(alike))))
    return jnp.concatenate(sizes, axis=-1)[:, np.argsort(np.concatenate(list(by_template.values())))]


def _interval(template: tuple, slots: Iterator[np.ndarray], levels: Ends, arrays: Arrays) -> Ends:
    head, *rest = template
    if head == "level":
        return levels
    if head == "constant":
        return (jnp.asarray(next(slots)),)
    if head == "scalar":
        return (arrays[rest[0]],)
    if head == "entry":
        return (arrays[rest[0]][..., next(slots).astype(int)],)
    operands = [_interval(operand, slots, levels, arrays) for operand in rest]
    # An operation is taken to be monotone on each side of 0, as all but the periodic ones are.
    trials = [ends if len(ends) == 1 else (*ends, jnp.clip(0.0, *ends)) for ends in operands]
    values = [head.apply(jnp, *corner) for corner in itertools.product(*trials)]
    if len(values) == 1:
        return (values[0],)
    stacked = jnp.stack(jnp.broadcast_arrays(*values)).astype(float)
    stacked = jnp.where(jnp.isnan(stacked), 0, stacked)  # as from 0 times an overflow
    return stacked.min(0), stacked.max(0)
