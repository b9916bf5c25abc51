"""Sparse operations. A chain is cut into blocks as wide as its band reaches back, and eliminated block by block."""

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
    onward: Array  # where the later states are entered
    back: Array  # rates into the block before


def _factor(rates: Array, pattern: ChainPattern) -> Factors:
    width, reach = pattern.band
    source, target, rate = pattern.entries
    block, row = np.divmod(source, width)
    column = np.where(target == pattern.size, 2 * width + reach, target - (block - 1) * width)
    rows = jnp.zeros((-(-pattern.size // width), width, 2 * width + reach + 1, len(rates)), rates.dtype)
    rows = rows.at[block, row, column].add(rates.T[rate])

    def eliminate(before: Array, rows: Array) -> tuple[Array, Factors]:
        back, within, ahead, exit = jnp.split(rows, [width, 2 * width, 2 * width + reach], axis=-1)
        returns = matmul(back, before)
        ahead, exit = ahead + _shifted(returns[..., :-1], width), exit[..., 0] + LEAK + returns[..., -1]
        times = mean_times(within + returns[..., :width], exit + ahead.sum(-1))
        leaving = matmul(times, jnp.concatenate([ahead, exit[..., None]], axis=-1))
        return leaving, Factors(times, leaving[..., :-1], back)

    return lax.scan(eliminate, jnp.zeros((len(rates), width, reach + 1), rates.dtype), jnp.moveaxis(rows, -1, 1))[1]


def _shifted(window: Array, width: int) -> Array:
    """A window on the states ahead, moved on by one block."""
    return jnp.concatenate([window[..., width:], jnp.zeros_like(window[..., :width])], axis=-1)


def _in_blocks(x: Array, pattern: ChainPattern) -> Array:
    padded = jnp.pad(x, [(0, 0), (0, -pattern.size % pattern.band[0])])
    return padded.reshape(len(x), -1, pattern.band[0]).swapaxes(0, 1)


def _joined(blocks: Array, pattern: ChainPattern) -> Array:
    return blocks.swapaxes(0, 1).reshape(blocks.shape[1], -1)[:, : pattern.size]


def solve(rates: Array, rhs: Array, pattern: ChainPattern, row: bool) -> Array:
    width, reach = pattern.band

    def forward(carried: Array, block: Any) -> tuple[Array, Array]:
        factors, b = block
        value = b + carried[:, :width] if row else matvec(factors.times, b + matvec(factors.back, carried))
        return _shifted(carried, width) + vecmat(value, factors.onward) if row else value, value

    def backward(carried: Array, block: Any) -> tuple[Array, Array]:
        factors, b = block
        value = vecmat(b + carried, factors.times) if row else b + matvec(factors.onward, carried)
        return vecmat(value, factors.back) if row else jnp.concatenate([value, carried], axis=-1)[:, :reach], value

    factors, blocks = _factor(rates, pattern), _in_blocks(rhs, pattern)
    one_block, window = jnp.zeros_like(blocks[0]), jnp.zeros((len(rhs), reach), rhs.dtype)
    _, halfway = lax.scan(forward, window if row else one_block, (factors, blocks))
    return _joined(lax.scan(backward, one_block if row else window, (factors, halfway), reverse=True)[1], pattern)


def stationary(rates: Array, pattern: ChainPattern) -> Array:
    times = solve(rates, jnp.zeros((len(rates), pattern.size)).at[:, -1].set(1), pattern, row=True)
    x = times / times.sum(-1, keepdims=True)
    return jnp.where(x < UNREACHED, 0, x)
