"""Any optax optimiser, kept inside the bounds, the constraints and the stable region by gradient projection."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from qjax.optimizer.steps.quadratic import Point, best_step, times

_LONGEST_STEP = 0.25
# The gradient is projected as a step of this length, so a bound or a constraint counts only from so near.
_PROBE = 1e-3


class ProjectedState(NamedTuple):
    inner: Any
    accepted: Point
    multipliers: Array
    scale: Array  # of the cost; zero before the first step
    damping: Array
    done: Array
    converged: Array


def projected(optimizer: optax.GradientTransformation, constraint_count: int) -> optax.GradientTransformationExtraArgs:
    """`update` takes what that of `sqp` does, and `evaluate`, from a position to the cost and the constraints."""
    inner = optax.with_extra_args_support(optimizer)

    def init(params: Any) -> ProjectedState:
        size, zero, no, each = len(params), jnp.zeros(()), jnp.zeros((), bool), jnp.zeros(constraint_count)
        point = Point(params, zero, jnp.zeros(size), each, jnp.zeros((constraint_count, size)))
        return ProjectedState(inner.init(params), point, each, zero, jnp.ones(()), no, no)

    def update(updates: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Array, ProjectedState]:
        point, first = extra["point"]._replace(position=params, gradient=updates), state.scale == 0
        at = optax.tree.where(point.usable | first, point, state.accepted)
        scale = jnp.where(first, jnp.abs(at.cost) + jnp.abs(at.gradient).max() + 1e-300, state.scale)
        identity = jnp.eye(len(params))
        as_if_feasible = at._replace(constraints=jnp.minimum(at.constraints, at.constraints - at.excess))
        _, multipliers, residual = best_step(as_if_feasible, identity * _PROBE / scale, state.multipliers)

        def lagrangian(cost: Array, constraints: Array) -> Array:
            value = (cost + times(multipliers, constraints)) / scale
            return jnp.where(jnp.isfinite(value), value, jnp.inf)

        value, gradient = lagrangian(at.cost, at.constraints), residual / scale
        wish, inner_state = inner.update(
            gradient,
            state.inner,
            at.position,
            value=value,
            grad=gradient,
            value_fn=lambda position: lagrangian(*extra["evaluate"](position)),
        )
        # Shorter steps after one that was unstable or went uphill let a fixed learning rate settle.
        uphill = ~first & (value > lagrangian(*state.accepted[1::2]) + 1e-14)
        damping = jnp.minimum(state.damping * jnp.where(point.usable, jnp.where(uphill, 0.7, 1.2), 0.3), 1.0)
        wish = _shortened(jnp.nan_to_num(wish), _LONGEST_STEP) * damping
        step = best_step(at._replace(gradient=-wish), identity, jnp.zeros_like(multipliers)).step
        step = _shortened(step, _LONGEST_STEP * damping)

        tolerance, size = extra["tolerance"], jnp.abs(at.cost) + 1e-6 * scale
        converged = at.usable & at.feasible & (jnp.abs(residual).max() <= 10 * tolerance * size)
        converged &= times(multipliers, -at.excess) <= 1e3 * tolerance**2 * size
        stuck = ~at.feasible & (jnp.abs(step).max() < 1e-13)
        done = converged | stuck | ~at.usable | (damping < 1e-12)
        return at.position + step - params, ProjectedState(
            inner_state, at, multipliers, scale, damping, done, converged
        )

    return optax.GradientTransformationExtraArgs(init, update)


def _shortened(step: Array, longest: Any) -> Array:
    return step * jnp.minimum(1, longest / jnp.maximum(jnp.abs(step).max(), 1e-300))
