"""Dense operations. None calls LAPACK, whose batched routines can deadlock XLA's thread pool on a CPU."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

# Every state of a chain is left at this rate too. No time that matters is long enough to notice, yet every pivot is
# positive, and the mean times are finite and proportional to the long-run distribution, however many closed classes
# there are. A probability below UNREACHED is what the leak leaves in a transient state, and stands for 0.
LEAK, UNREACHED = 1e-220, 1e-180


def matmul(a: Array, b: Array) -> Array:
    if a.shape[-1] <= 6:  # XLA fuses this, and is slow at tiny dots
        return sum((a[:, :, k, None] * b[:, None, k, :] for k in range(1, a.shape[-1])), a[:, :, :1] * b[:, :1, :])
    return jnp.matmul(a, b, precision="highest")


def flipped_matmul(a: Array, b: Array, flips: tuple[bool, bool]) -> Array:
    return matmul(a.mT if flips[0] else a, b.mT if flips[1] else b)


def times_geometric(rows: Array, total: Array, _: Array, flips: tuple[bool, bool]) -> Array:
    return flipped_matmul(rows, total, flips)


def matvec(a: Array, x: Array) -> Array:
    return (a * x[:, None, :]).sum(-1)


def vecmat(x: Array, a: Array) -> Array:
    return (a * x[:, :, None]).sum(-2)


def norm(a: Array) -> Array:
    return jnp.abs(a).sum(-1).max(-1)


def mean_times(rates: Array, exit: Array) -> Array:
    """The inverse of the M-matrix with off-diagonal `-rates` and row sums `exit`: mean times spent in each state.

    Each pivot is the sum of the rates that remain in its row, so nothing is subtracted (Grassmann, Taksar and Heyman).
    """
    order = rates.shape[-1]
    if order <= 16:
        return _gauss_jordan(rates, exit)
    half = order // 2
    across, back = rates[:, :half, half:], rates[:, half:, :half]
    first = mean_times(rates[:, :half, :half], exit[:, :half] + across.sum(-1))
    crossing, returning = matmul(first, across), matmul(back, first)
    second = mean_times(
        rates[:, half:, half:] + matmul(back, crossing), exit[:, half:] + matvec(returning, exit[:, :half])
    )
    return _joined(first, crossing, returning, second)


def geometric(a: Array) -> Array:
    """A + A^2 + ... Its pivots come from the diagonal, as the rows of A may sum to far more than 1."""
    return matmul(a, _resolvent(a))


def _resolvent(a: Array) -> Array:
    half = a.shape[-1] // 2
    if half <= 8:
        return _gauss_jordan(a, None)
    first = _resolvent(a[:, :half, :half])
    crossing, returning = matmul(first, a[:, :half, half:]), matmul(a[:, half:, :half], first)
    return _joined(first, crossing, returning, _resolvent(a[:, half:, half:] + matmul(a[:, half:, :half], crossing)))


def _joined(first: Array, crossing: Array, returning: Array, second: Array) -> Array:
    lower_left = matmul(second, returning)
    return jnp.block([[first + matmul(crossing, lower_left), matmul(crossing, second)], [lower_left, second]])


def _gauss_jordan(rates: Array, exit: Array | None) -> Array:
    order = rates.shape[-1]
    start = rates if exit is None else jnp.concatenate([rates, exit[..., None]], axis=-1)
    rows, columns = jnp.arange(order)[:, None, None], jnp.arange(start.shape[-1])[:, None]

    def eliminate(k: Array, a: Array) -> Array:
        pivot = 1 - a[k, k] if exit is None else jnp.where(columns > k, a[k], 0).sum(0)
        row = jnp.where(columns == k, 1, a[k]) * (1 / pivot)
        return jnp.where(rows == k, row, jnp.where(columns == k, 0, a) + a[:, k, None] * row)

    # The batch goes last here, so that the loops over it vectorise.
    return jnp.moveaxis(lax.fori_loop(0, order, eliminate, jnp.moveaxis(start, 0, -1))[:, :order], -1, 0)


def stein(a: Array, b: Array, c: Array) -> Array:
    """X = C + A X B by doubling: each step doubles the number of terms of the series."""

    def double(state: Any) -> Any:
        step, a, b, x, _ = state
        return step + 1, matmul(a, a), matmul(b, b), x + matmul(matmul(a, x), b), jnp.any(norm(a) * norm(b) > 2.0**-27)

    return lax.while_loop(lambda state: (state[0] < 64) & state[4], double, (0, a, b, c, True))[3]
