"""G and R by logarithmic reduction (Latouche and Ramaswami), with no subtraction (Ye).

Step k censors every other level, leaving a QBD whose moves span 2^k levels. Its blocks are kept as rates, as in cyclic
reduction, not as probabilities. The approximations to G are the same, and zero rows of `up` and `down` stay zero.
The product of the chances of stepping up bounds what G still lacks, and is the stopping rule.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from qjax.kernels.portable.dense import LEAK, matmul, matvec, mean_times, norm
from qjax.status import INVALID, NOT_CONVERGED, OK, UNSTABLE

NEGLIGIBLE = 2.0**-53


def reduce(down: Array, local: Array, up: Array, exit: Array | None = None) -> tuple[Array, ...]:
    if exit is not None:
        return _reduce(down, local, up, exit)
    valid = _is_generator(down, local, up)
    down, local, up = (jnp.where(valid[:, None, None], block, 0) for block in (down, local, up))
    phase_status, g, r, _ = _reduce(down, local, up, jnp.zeros(down.shape[:-1]))
    status = jnp.where(valid, phase_status.max(-1), INVALID)
    return status, *(jnp.where(status[:, None, None] == OK, matrix, jnp.nan) for matrix in (g, r))


def _is_generator(down: Array, local: Array, up: Array) -> Array:
    between = jnp.where(jnp.eye(local.shape[-1], dtype=bool), 0, local)
    outflow = (down + between + up).sum(-1)
    balanced = (jnp.abs(outflow + jnp.diagonal(local, axis1=1, axis2=2)) <= 1e-5 * outflow) & (outflow < jnp.inf)
    return balanced.all(-1) & ((down >= 0) & (between >= 0) & (up >= 0)).all((1, 2))


def _unstable_phases(down: Array, local: Array, up: Array, exit: Array) -> Array:
    """The phases that can reach a closed class of phases whose drift is not downward."""
    times = mean_times(down + local + up, exit + LEAK)
    # The row of a recurrent phase is a multiple of the stationary vector of its class.
    recurrent = jnp.diagonal(times, axis1=1, axis2=2) > LEAK**-0.5
    escapes = recurrent & (matvec(times, up.sum(-1)) >= matvec(times, down.sum(-1)) * (1 - 2.0**-44))
    return ((times > 0) & escapes[:, None, :]).any(-1)


def _reduce(down: Array, local: Array, up: Array, exit: Array) -> tuple[Array, ...]:
    order = down.shape[-1]
    unstable = jnp.zeros(exit.shape, bool) if jnp.iscomplexobj(down) else _unstable_phases(down, local, up, exit)
    # Unstable phases are left at once, so they neither slow the batch nor touch the others, which cannot reach them.
    kept_down, local, kept_up = (jnp.where(unstable[..., None], 0, block) for block in (down, local, up))
    exit = jnp.where(unstable, 1, exit)

    def double(state: Any) -> Any:
        step, climb, down, local, up, exit, first, first_exit = state
        times = mean_times(local, exit + (up + down).sum(-1))
        moves = matmul(times, jnp.concatenate([up, down, exit[..., None]], axis=-1))
        after_up, after_down = matmul(up, moves), matmul(down, moves)
        ups, downs = slice(order), slice(order, 2 * order)
        return (
            step + 1,
            climb * norm(moves[..., ups]),
            after_down[..., downs],
            local + after_up[..., downs] + after_down[..., ups],
            after_up[..., ups],
            exit + after_up[..., -1] + after_down[..., -1],
            first + after_up[..., downs],
            first_exit + after_up[..., -1],
        )

    start = (0, jnp.ones(len(down)), kept_down, local, kept_up, exit, local, exit + kept_down.sum(-1))
    _, climb, *_, first, first_exit = lax.while_loop(
        lambda state: (state[0] < 64) & jnp.any(state[1] > NEGLIGIBLE), double, start
    )
    status = jnp.where((climb <= NEGLIGIBLE)[:, None], jnp.where(unstable, UNSTABLE, OK), NOT_CONVERGED)
    visits = jnp.where((status == OK)[..., None], mean_times(first, first_exit), 0)
    return status.astype(jnp.int32), matmul(visits, down), matmul(up, visits), visits
