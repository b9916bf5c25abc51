"""The distribution of a truncated chain over time, by inverting its Laplace transform p(0) (sI - Q)^-1.

It sums a Fourier series by Euler's method (Abate and Whitt 1995). The work does not grow with the horizon or the
stiffness, but the error of the series is an estimate: how much its last terms change it.
"""

import math
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qjax.kernels import jit_by_kernel, solve
from qjax.qbd.inversion import euler_taper
from qjax.qbd.truncation import Moment, Truncation

TERMS, AVERAGED, AT_ONCE = 64, 20, 8
# The series adds exp(-DAMPING) of the value at 3t, which FLOOR covers, and magnifies ROUNDING by exp(DAMPING / 2).
DAMPING, FLOOR, ROUNDING = 24.0, 1e-8, 1e-14
_NODES = DAMPING / 2 + 1j * np.pi * np.arange(TERMS)


def work(cut: Truncation, times: np.ndarray) -> float:
    """Roughly the cost of one point, in the unit of `uniformization.work`."""
    return len(times) * TERMS * cut.size * (40 + _width(cut) ** 2 / 2)


def numbers(cut: Truncation) -> int:
    return 2 * AT_ONCE * cut.size * (2 * _width(cut) + 6)


def _width(cut: Truncation) -> int:
    return int(cut.chain.order or cut.chain.sizes.max())


def moments(
    cut: Truncation, rates: np.ndarray, leaving: np.ndarray, start: np.ndarray, times: np.ndarray
) -> Iterator[tuple[int, Moment]]:
    """As `uniformization.moments`, but the last time comes first: it is the one that shows a cut to be too low."""
    for index, time in reversed(list(enumerate(times))):
        if time * leaving.max() < 1e-30:
            yield index, Moment(start[:-1], 0 * start[-1], [])
            continue
        probabilities, *changes, discounted = np.asarray(_invert(cut, rates.T, start.T, time)).swapaxes(1, 2)
        # Chernoff's bound: the sink is reached by t with a chance of at most exp(s t) E[exp(-s T)].
        magnified = math.exp(DAMPING / 2) * discounted
        deviations = [part[:-1] for part in (*changes, ROUNDING * magnified)]
        yield index, Moment(probabilities[:-1], magnified[-1], deviations, FLOOR)


def _weights() -> np.ndarray:
    """Rows: the sum, how it differs from those with fewer terms, and the transform times s at the one real node."""
    full, *shorter = (euler_taper(TERMS, AVERAGED, fewer) for fewer in (0, 1, 8))
    sums = math.exp(DAMPING / 2) * (-1.0) ** np.arange(TERMS) * np.array([full, *(full - other for other in shorter)])
    return np.r_[sums, DAMPING / 2 * np.eye(1, TERMS)]


@jit_by_kernel
def _invert(cut: Truncation, rates: Array, start: Array, time: Array) -> Array:
    def add(total: Array, part: Any) -> tuple[Array, None]:
        nodes, weights = part
        shape = (AT_ONCE, len(rates))
        discount = jnp.broadcast_to(nodes[:, None, None] / time, (*shape, 1))
        table = jnp.concatenate([discount, jnp.broadcast_to(rates, (*shape, rates.shape[-1]))], axis=-1)
        values = solve(table, start.astype(complex), cut.discounted, row=True).real / time
        return total + jnp.tensordot(weights, values, (0, 0)), None

    weights = _weights().T.reshape(-1, AT_ONCE, 4)
    return lax.scan(add, jnp.zeros((4, *start.shape)), (_NODES.reshape(-1, AT_ONCE), weights))[0]
