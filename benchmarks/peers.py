"""What users run today: textbook logarithmic reduction, in JAX and in NumPy, and line-solver's. Each gives G and R."""

import contextlib
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

try:
    from line_solver.lib.thirdparty import smc
except ImportError:
    smc = None

TOLERANCE = 1e-14


def _textbook(xp: Any, repeat: Callable[..., Any], down: Any, local: Any, up: Any) -> tuple[Any, Any]:
    order, identity = len(local), xp.eye(len(local))

    def both(matrix: Any, rise: Any, fall: Any) -> tuple[Any, Any]:
        # One solve for the two: independent batched LAPACK calls can deadlock XLA on a CPU.
        solved = xp.linalg.solve(matrix, xp.concatenate([rise, fall], axis=1))
        return solved[:, :order], solved[:, order:]

    def step(state: Any) -> Any:
        rise, fall, g, climb = state
        rise, fall = both(identity - rise @ fall - fall @ rise, rise @ rise, fall @ fall)
        return rise, fall, g + climb @ fall, climb @ rise

    rise, fall = both(-local, up, down)
    g = repeat(lambda state: state[3].sum(1).max() > TOLERANCE, step, (rise, fall, fall, rise))[2]
    return g, xp.linalg.solve(-(local + up @ g).T, up.T).T


@jax.jit
@jax.vmap
def plain_jax(down: Any, local: Any, up: Any) -> tuple[Any, Any]:
    return _textbook(jnp, jax.lax.while_loop, down, local, up)


def _while(goes_on: Callable[..., bool], step: Callable[..., Any], state: Any) -> Any:
    while goes_on(state):
        state = step(state)
    return state


def numpy_loop(*blocks: np.ndarray) -> tuple[np.ndarray, ...]:
    solved = [_textbook(np, _while, *point) for point in zip(*blocks, strict=True)]
    return tuple(map(np.array, zip(*solved, strict=True)))


def line_solver_loop(*blocks: np.ndarray) -> tuple[np.ndarray, ...]:
    """In line-solver 3.0.8, `qbd_lr` gives None, and does not iterate, unless `qbd_eg` finds G in closed form: the test
    is the wrong way round. For equal work it is made to go on, with its own code."""
    closed_form = smc.qbd_eg
    needs_help = smc.qbd_lr(*(block[0] for block in blocks))["G"] is None
    goes_on = mock.patch.object(smc, "qbd_eg", lambda *arguments: closed_form(*arguments) | {"G": np.ones(1)})
    with goes_on if needs_help else contextlib.nullcontext():
        solved = line_solver_as_released(*blocks)
    return np.array([point["G"] for point in solved]), np.array([point["R"] for point in solved])


def line_solver_as_released(*blocks: np.ndarray) -> list[dict[str, Any]]:
    return [smc.qbd_lr(*point) for point in zip(*blocks, strict=True)]
