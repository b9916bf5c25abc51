"""The default optimiser: sequential quadratic programming with damped BFGS curvature, as an optax transformation.

Each update judges the one point that was just evaluated, and proposes the next from the last point that it accepted.
There is no inner line search, so all the descents of a batch need the solver at the same moment, and only once a step.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from qjax.optimizer.steps.quadratic import Point, best_step, times

_FIRST_RADIUS, _LARGEST_RADIUS, _SHORTEST_STEP = 0.1, 0.5, 1e-12
_ROUNDING = 1e-14


class SqpState(NamedTuple):
    accepted: Point
    inverse_hessian: Array
    multipliers: Array
    penalties: Array
    weights: Array  # of the constraints, while their violation is minimised in place of the cost; zero otherwise
    expected_change: Array  # of the gradient, over the proposed step
    expected_gain: Array
    radius: Array
    age: Array  # steps since the curvature was last forgotten
    blocked: Array  # by points with no answer
    done: Array
    converged: Array


def sqp(constraint_count: int) -> optax.GradientTransformationExtraArgs:
    """`update` takes the evaluated `point` and a `tolerance`, whose square bounds the relative error of the cost."""

    def init(params: Any) -> SqpState:
        size, zero, no = len(params), jnp.zeros(()), jnp.zeros((), bool)
        vector, each = jnp.zeros(size), jnp.zeros(constraint_count)
        point = Point(params, zero, vector, each, jnp.zeros((constraint_count, size)))
        return SqpState(point, jnp.eye(size), each, each, each, vector, zero, zero, jnp.zeros((), int), no, no, no)

    def update(updates: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Array, SqpState]:
        point = extra["point"]._replace(position=params, gradient=updates)
        restored = state.weights.any() & point.usable & (_aim(point, state.weights).cost < 0.1)
        state = state._replace(weights=jnp.where(restored, 0.0, state.weights))
        state = optax.tree.where((state.age == 0) | restored, _begin(state, point), _judge(state, point))
        step, state = _propose(state, extra["tolerance"])
        return state.accepted.position + step - params, state

    return optax.GradientTransformationExtraArgs(init, update)


def _aim(point: Point, weights: Array) -> Point:
    """The problem that is being solved: the real one, or that of coming nearer to the constraints."""
    if not len(weights):
        return point
    violations = weights * jnp.maximum(point.excess, 0)
    distance = jnp.sqrt(times(violations, violations))
    gradient = times(point.jacobian.T, weights * violations) / jnp.where(distance > 0, distance, 1.0)
    nearer = Point(point.position, distance, gradient, -jnp.ones_like(weights), jnp.zeros_like(point.jacobian))
    return optax.tree.where(weights.any(), nearer, point)


def _begin(state: SqpState, point: Point) -> SqpState:
    """The first step goes a fixed way downhill, so the units of the cost do not matter."""
    gradient = _aim(point, state.weights).gradient
    held = jnp.where(gradient > 0, point.position == 0, point.position == 1)
    slope = jnp.maximum(jnp.abs(jnp.where(held, 0.0, gradient)).max(), 1e-4 * jnp.abs(gradient).max())
    none = jnp.zeros_like(state.multipliers)
    return state._replace(
        accepted=point,
        inverse_hessian=jnp.eye(len(gradient)) * _FIRST_RADIUS / jnp.where(slope > 1e-100, slope, 1.0),
        multipliers=none,
        penalties=none,
        radius=jnp.asarray(2 * _FIRST_RADIUS),
        age=jnp.ones_like(state.age),
    )


def _judge(state: SqpState, point: Point) -> SqpState:
    old, new = _aim(state.accepted, state.weights), _aim(point, state.weights)
    step = new.position - old.position
    length = jnp.abs(step).max()
    gain = old.cost - new.cost + times(state.penalties, jnp.maximum(old.excess, 0) - jnp.maximum(new.excess, 0))
    share = (gain + _ROUNDING * jnp.abs(old.cost)) / jnp.maximum(state.expected_gain, 1e-300)
    accept = point.usable & (share > 1e-4)
    # After a failure, go as far as the lowest point of the parabola through what was seen.
    shorter = length * jnp.where(point.usable, jnp.clip(0.5 / (1 - share), 0.1, 0.5), 0.3)
    longer = jnp.minimum(jnp.maximum(state.radius, jnp.where(share > 0.25, 3, 1) * length), _LARGEST_RADIUS)

    change = new.gradient - old.gradient + times((new.jacobian - old.jacobian).T, state.multipliers)
    learnt = _learn(state, step, jnp.where(step == 0, 0.0, change))
    # A point far up the wall beside the unstable region says nothing of the curvature here.
    telling = point.usable & jnp.isfinite(learnt).all() & ((share > -100) | (length < 1e-3))
    return state._replace(
        accepted=optax.tree.where(accept, point, state.accepted),
        inverse_hessian=jnp.where(telling, learnt, state.inverse_hessian),
        radius=jnp.where(accept, longer, shorter),
        age=state.age + telling,
        blocked=~jnp.isfinite(point.cost) | (state.blocked & ~(accept & (length < 0.5 * state.radius))),
    )


def _learn(state: SqpState, step: Array, change: Array) -> Array:
    """The BFGS update, with Powell's damping where the cost curves too little or downwards."""
    seen, expected = times(step, change), times(step, state.expected_change)
    first = (state.age == 1) & (seen > 0.2 * expected)
    matrix = jnp.where(first, jnp.eye(len(step)) * times(step, step) / seen, state.inverse_hessian)
    trust = jnp.where(seen < 0.2 * expected, 0.8 * expected / (expected - seen), 1.0)
    change = trust * change + (1 - trust) * state.expected_change
    curvature, moved = times(step, change), times(matrix, change)
    half = jnp.outer(step, (1 + times(change, moved) / curvature) * step / 2 - moved) / curvature
    return jnp.where(curvature > 0, matrix + half + half.T, jnp.nan)


def _propose(state: SqpState, tolerance: Array) -> tuple[Array, SqpState]:
    at = _aim(state.accepted, state.weights)
    step, multipliers, residual = best_step(at, state.inverse_hessian, state.multipliers)
    penalties = jnp.maximum(1.1 * multipliers, (state.penalties + multipliers) / 2)
    violations, remaining = jnp.maximum(at.excess, 0), jnp.maximum(at.excess + times(at.jacobian, step), 0)
    gain = times(penalties, violations - remaining) - times(at.gradient, step)
    length = jnp.abs(step).max()
    fraction = jnp.minimum(1, state.radius / jnp.maximum(length, 1e-300))

    size = jnp.abs(at.cost)
    # The gain alone would also be small wherever the curvature is overestimated.
    settled = (jnp.abs(gain) <= tolerance**2 * size) & (jnp.abs(residual).max() <= 10 * tolerance * size)
    stalled = ~(fraction * length > _SHORTEST_STEP) | (state.radius < tolerance**2)
    restoring = state.weights.any()
    settled |= restoring & (gain <= 1e-7 * size) & (jnp.abs(residual).max() <= 1e-3 * size)
    out_of_reach = ~at.feasible & (stalled | (remaining > 1e-3 * violations + 1e-7 * at.steepness).any())
    done = ((settled | stalled) & at.feasible) | ~state.accepted.usable

    weights = 1 / (jnp.abs(at.constraints) + at.steepness + 1e-150)
    weights /= jnp.sqrt(times(weights * violations, weights * violations))
    return jnp.where(out_of_reach | done, 0.0, fraction * step), state._replace(
        multipliers=multipliers,
        penalties=penalties,
        weights=jnp.where(out_of_reach, weights, state.weights),
        expected_change=-fraction * residual,
        expected_gain=fraction * gain,
        age=jnp.where(out_of_reach, 0, state.age),
        done=done,
        converged=done & state.accepted.usable & ~restoring & (settled | ~state.blocked),
    )
