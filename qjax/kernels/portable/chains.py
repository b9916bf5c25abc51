"""Sparse operations. A chain is cut into blocks as wide as its band, and eliminated one block after another."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qjax.kernels.patterns import ChainPattern, Terms
from qjax.kernels.portable.dense import LEAK, UNREACHED, matmul, matvec, mean_times, vecmat


def product(a: Array, b: Array, terms: Terms) -> Array:
    left, right, to = terms.indices
    values = a.T[left] * terms.weight[:, None] * b.T[right]
    return jnp.zeros((terms.size, len(a)), a.dtype).at[to].add(values, indices_are_sorted=True).T


class Factors(NamedTuple):
    """For each block, once the blocks before it are censored out. The block axis comes first."""

    times: Array  # mean time in each state before a later block is reached
    onward: Array  # where the next block is entered
    back: Array  # rates into the block before


def _factor(rates: Array, pattern: ChainPattern) -> Factors:
    width = pattern.bandwidth
    source, target, rate = pattern.entries
    block, row = np.divmod(source, width)
    column = np.where(target == pattern.size, 3 * width, target - (block - 1) * width)
    rows = jnp.zeros((-(-pattern.size // width), width, 3 * width + 1, len(rates)), rates.dtype)
    rows = rows.at[block, row, column].add(rates.T[rate])

    def eliminate(before: Array, rows: Array) -> tuple[Array, Factors]:
        back, within, ahead, exit = jnp.split(rows, [width, 2 * width, 3 * width], axis=-1)
        returns = matmul(back, before)
        exit = exit[..., 0] + LEAK + returns[..., -1]
        times = mean_times(within + returns[..., :-1], exit + ahead.sum(-1))
        leaving = matmul(times, jnp.concatenate([ahead, exit[..., None]], axis=-1))
        return leaving, Factors(times, leaving[..., :-1], back)

    return lax.scan(eliminate, jnp.zeros((len(rates), width, width + 1), rates.dtype), jnp.moveaxis(rows, -1, 1))[1]


def _in_blocks(x: Array, pattern: ChainPattern) -> Array:
    padded = jnp.pad(x, [(0, 0), (0, -pattern.size % pattern.bandwidth)])
    return padded.reshape(len(x), -1, pattern.bandwidth).swapaxes(0, 1)


def _joined(blocks: Array, pattern: ChainPattern) -> Array:
    return blocks.swapaxes(0, 1).reshape(blocks.shape[1], -1)[:, : pattern.size]


def solve(rates: Array, rhs: Array, pattern: ChainPattern, row: bool) -> Array:
    def forward(carried: Array, block: Any) -> tuple[Array, Array]:
        factors, b = block
        value = b + carried if row else matvec(factors.times, b + matvec(factors.back, carried))
        return vecmat(value, factors.onward) if row else value, value

    def backward(carried: Array, block: Any) -> tuple[Array, Array]:
        factors, b = block
        value = vecmat(b + carried, factors.times) if row else b + matvec(factors.onward, carried)
        return vecmat(value, factors.back) if row else value, value

    factors, blocks = _factor(rates, pattern), _in_blocks(rhs, pattern)
    nothing = jnp.zeros_like(blocks[0])
    _, halfway = lax.scan(forward, nothing, (factors, blocks))
    return _joined(lax.scan(backward, nothing, (factors, halfway), reverse=True)[1], pattern)


def stationary(rates: Array, pattern: ChainPattern) -> Array:
    times = solve(rates, jnp.zeros((len(rates), pattern.size)).at[:, -1].set(1), pattern, row=True)
    x = times / times.sum(-1, keepdims=True)
    return jnp.where(x < UNREACHED, 0, x)
