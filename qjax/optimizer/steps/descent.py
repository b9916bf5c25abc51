"""Many descents in one compiled loop.

A fixed number of lanes step together, and a lane whose descent ends takes the next from the queue. So no descent waits
for a slower one, and one compilation serves any number of them.
"""

import functools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from qjax.kernels import jit_by_kernel, selected_kernel
from qjax.optimizer.controls import from_unit, to_unit
from qjax.optimizer.problem import Data, Evaluation, Problem
from qjax.optimizer.steps.projected import projected
from qjax.optimizer.steps.quadratic import Point
from qjax.optimizer.steps.sqp import sqp

_TASKS_PER_LANE = 64
# A descent that meets an infinite slope, as that of sqrt at 0, then evaluates this far inside the bounds.
_INSET = 1e-15


@dataclass(frozen=True)
class Machine:
    """All that is compiled in. With no `optimizer`, steps are those of `sqp`.

    A `brief` job is a few problems on a CPU, which take longer to compile than to run.
    """

    problem: Problem
    optimizer: optax.GradientTransformation | None
    lanes: int
    brief: bool


class Plan(NamedTuple):
    """If `relaxed`, the thresholds move too, through fractional values."""

    relaxed: Any
    tolerance: Any
    max_steps: Any


class Outcome(NamedTuple):
    """The best point of each descent. With no answer, its cost and violation are infinite."""

    policy: Any
    cost: Any
    violation: Any
    broken: Any  # for each constraint
    tight: Any  # for each constraint
    code: Any
    converged: Any
    evaluations: Any


class _Lanes(NamedTuple):
    task: Any
    position: Any
    inset: Any
    state: Any
    best: Outcome


def descend(machine: Machine, data: Data, starts: np.ndarray, plan: Plan) -> Outcome:
    """A descent from each start, for the problem in the same row of `data`."""
    return _in_calls(run_descents, machine, data, starts, plan)


def evaluate(machine: Machine, data: Data, policies: np.ndarray) -> Outcome:
    """The policies as they are, with no derivatives."""
    return _in_calls(_run_evaluations, replace(machine, optimizer=None), data, policies)


def _in_calls(run: Any, machine: Machine, data: Data, policies: np.ndarray, *more: Any) -> Outcome:
    capacity, total, parts = machine.lanes * _TASKS_PER_LANE, len(policies), []
    if not total:
        return _blank(machine.problem, 0, np)
    for first in range(0, total, capacity):
        rows, count = np.minimum(np.arange(first, first + capacity), total - 1), min(capacity, total - first)
        parts.append(_compiled(run, selected_kernel(), machine, data.take(rows), policies[rows], count, *more))
    return jax.tree.map(lambda *columns: np.concatenate(columns)[:total], *parts)


def _compiled(run: Any, kernel: str, machine: Machine, *arguments: Any) -> Outcome:
    return _jit(hasty=machine.brief and kernel != "portable")(run, kernel, machine, *arguments)


@functools.cache
def _jit(hasty: bool) -> Any:
    """A step is many tiny operations, which XLA's older CPU code generator compiles in half the time.

    Unoptimised code halves that again, and costs little where the native kernel does the heavy work.
    """

    def optimize(run: Any, kernel: str, machine: Machine, *arguments: Any) -> Outcome:
        return run(machine, *arguments)

    options = {"xla_cpu_use_fusion_emitters": False, **({"xla_backend_optimization_level": 0} if hasty else {})}
    return jax.jit(optimize, static_argnums=(0, 1, 2), compiler_options=options)


def _blank(problem: Problem, rows: int, xp: Any = jnp) -> Outcome:
    endless, each = xp.full(rows, np.inf, float), xp.zeros((rows, len(problem.formulas) - 1), bool)
    policy, none = xp.zeros((rows, len(problem.controls))), xp.zeros(rows, np.int32)
    return Outcome(policy, endless, endless, each, each, none, xp.zeros(rows, bool), none)


def _outcome(policy: Any, found: Evaluation, steepness: Any, evaluations: Any) -> Outcome:
    cost, constraints = found.values[:, 0], found.values[:, 1:]
    answered = jnp.isfinite(cost)
    violation = jnp.where(answered, jnp.maximum(constraints, 0).sum(-1), jnp.inf)
    tight = -constraints <= 1e-7 * (steepness + found.magnitudes[:, 1:])
    cost, code = jnp.where(answered, cost, jnp.inf), found.code.astype(np.int32)
    return Outcome(policy, cost, violation, constraints > 0, tight, code, answered, evaluations)


@jit_by_kernel
def _run_evaluations(machine: Machine, data: Data, policies: Any, count: Any) -> Outcome:
    def tile(number: Any, results: Outcome) -> Outcome:
        rows = number * machine.lanes + jnp.arange(machine.lanes)
        found = machine.problem.evaluate(data.take(rows), policies[rows])
        outcome = _outcome(policies[rows], found, 0.0, jnp.ones(machine.lanes, np.int32))
        return jax.tree.map(
            lambda all, new: jax.lax.dynamic_update_slice_in_dim(all, new, rows[0], 0), results, outcome
        )

    return jax.lax.fori_loop(0, -(-count // machine.lanes), tile, _blank(machine.problem, len(policies)))


@jit_by_kernel
def run_descents(machine: Machine, data: Data, starts: Any, count: Any, plan: Plan) -> Outcome:
    """Descend from the first `count` starts."""
    problem, constraints = machine.problem, len(machine.problem.formulas) - 1
    stepper = sqp(constraints) if machine.optimizer is None else projected(machine.optimizer, constraints)
    positions = to_unit(problem.controls, starts, problem.known(data), jnp)

    def begin(task: Any) -> _Lanes:
        state = jax.vmap(stepper.init)(positions[task])
        return _Lanes(task, positions[task], jnp.zeros(len(task), bool), state, _blank(problem, len(task)))

    def advance(carry: tuple[_Lanes, Any, Outcome]) -> tuple[_Lanes, Any, Outcome]:
        lanes, next_task, results = carry
        lanes, done = _step(problem, stepper, data.take(lanes.task), starts[lanes.task], plan, lanes)
        ended = done & (lanes.task < count)
        rows = jnp.where(ended, lanes.task, len(starts))
        results = jax.tree.map(lambda all, new: all.at[rows].set(new, mode="drop"), results, lanes.best)
        task = jnp.where(ended, next_task + jnp.cumsum(ended) - 1, lanes.task)
        return _where(done, begin(task), lanes), next_task + ended.sum(), results

    carry = begin(jnp.arange(machine.lanes)), jnp.asarray(machine.lanes, int), _blank(problem, len(starts))
    return jax.lax.while_loop(lambda carry: (carry[0].task < count).any(), advance, carry)[2]


def _step(problem: Problem, stepper: Any, data: Data, starts: Any, plan: Plan, lanes: _Lanes) -> tuple[_Lanes, Any]:
    """Evaluate each lane's position and move it. Also says which lanes have ended."""

    def at(position: Any, data: Data = data, starts: Any = starts) -> tuple[Any, tuple[Any, Evaluation]]:
        policy = from_unit(problem.controls, position, problem.known(data), starts, plan.relaxed)
        found = problem.evaluate(data, policy)
        return found.values, (policy, found)

    def update(point: Point, state: Any, varying: dict[str, Any], start: Any) -> tuple[Any, Any]:
        def for_line_search(position: Any) -> tuple[Any, Any]:
            alone = Data(data.shared, varying).take(None)
            inside = jnp.where(position < 0, 0.0, jnp.where(position > 1, 1.0, position))
            values = at(inside[None], alone, start[None])[0][0]
            return values[0], values[1:]

        extra = {"point": point, "tolerance": plan.tolerance, "evaluate": for_line_search}
        return stepper.update(point.gradient, state, point.position, **extra)

    inset = jnp.where(lanes.inset, _INSET, 0.0)[:, None]
    slopes, (policy, found) = _jacobians(at, jnp.clip(lanes.position, inset, 1 - inset), len(problem.formulas))
    point = Point(lanes.position, found.values[:, 0], slopes[:, 0], found.values[:, 1:], slopes[:, 1:])
    updates, state = jax.vmap(update)(point, lanes.state, data.varying, starts)
    position = optax.apply_updates(lanes.position, updates)
    position = jnp.where(position < 1e-15, 0.0, jnp.where(position > 1 - 1e-15, 1.0, position))
    again = jnp.isfinite(point.cost) & ~jnp.isfinite(slopes).all((1, 2)) & ~lanes.inset
    position, state = _where(again, (lanes.position, lanes.state), (position, state))

    best, evaluations = lanes.best, lanes.best.evaluations + 1
    new = _outcome(policy, found, point.steepness, evaluations)
    no_dearer = new.cost <= best.cost + 1e-14 * jnp.abs(best.cost)
    best = _where((new.violation < best.violation) | ((new.violation == best.violation) & no_dearer), new, best)
    # A descent can pass through a better point than the one at which it converges.
    last, tolerance = state.accepted, plan.tolerance
    same = last.cost - best.cost <= 1e3 * tolerance**2 * (jnp.abs(best.cost) + jnp.abs(last.gradient).sum(-1))
    best = best._replace(converged=state.converged & same, evaluations=evaluations)
    return _Lanes(lanes.task, position, lanes.inset | again, state, best), state.done | (evaluations >= plan.max_steps)


def _jacobians(function: Any, positions: Any, outputs: int) -> tuple[Any, Any]:
    """Lanes do not affect each other, so one pass serves them all. The mode is the one with fewer passes."""
    lanes, inputs = positions.shape
    if outputs <= inputs:
        _, pull, aux = jax.vjp(function, positions, has_aux=True)
        seeds = jnp.broadcast_to(jnp.eye(outputs)[:, None], (outputs, lanes, outputs))
        return jax.vmap(pull, out_axes=1)(seeds)[0], aux
    seeds = jnp.broadcast_to(jnp.eye(inputs)[:, None], (inputs, lanes, inputs))
    return jax.vmap(lambda seed: jax.jvp(function, (positions,), (seed,), has_aux=True)[1:], out_axes=(2, None))(seeds)


def _where(condition: Any, chosen: Any, other: Any) -> Any:
    return jax.vmap(optax.tree.where)(condition, chosen, other)
