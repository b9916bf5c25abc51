"""From the parameters of a batch of problems to their results. Sizes are enumerated here, since each compiles anew."""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from qjax import analysis, status
from qjax.analysis.binding import rounded_bound
from qjax.arrays import Process
from qjax.errors import InputError
from qjax.language import Model
from qjax.limits import MAX_THRESHOLD
from qjax.optimizer.controls import ceilings_of, make_controls
from qjax.optimizer.goal import Goal
from qjax.optimizer.optimum import Table, blank_table, put_rows
from qjax.optimizer.problem import Data, Problem
from qjax.optimizer.report import Answer, combine_sizes, report
from qjax.optimizer.search.stages import Search
from qjax.optimizer.steps.descent import Machine
from qjax.studies.values import in_range

_PROBLEMS_AT_ONCE = 2048
_LANE_BYTES = 2**28
_TAPE_FACTOR = 8  # the memory of a gradient over that of a value


def split_values(model: Model, values: Mapping[str, Any]) -> tuple[dict[str, Any], Data, tuple[int, ...]]:
    """What is compiled in, what is data, and the shape of the batch. The data's batch is flat."""
    fixed, arrays, shapes = {}, {}, {}
    for name, value in values.items():
        parameter = model.parameters.get(name)
        kind = "real" if parameter is None else parameter.kind
        if isinstance(value, Process):
            arrays[name], shapes[name] = jax.tree.map(np.asarray, value), value.batch_shape
        elif kind in ("choice", "arrivals", "service"):
            fixed[name] = value
        else:
            arrays[name] = np.asarray(value, float)
            own_axes = model.parameters[name].ndim if kind == "array" else 0
            shapes[name] = arrays[name].shape[: max(arrays[name].ndim - own_axes, 0)]
    try:
        shape = np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {batch}" for name, batch in shapes.items() if batch)
        raise InputError(f"These shapes do not broadcast together: {listed}.") from None

    def flat(name: str) -> Any:
        def leaf(array: np.ndarray) -> np.ndarray:
            own = array.shape[len(shapes[name]) :]
            return np.broadcast_to(array, shape + own).reshape(math.prod(shape), *own)

        return jax.tree.map(leaf, arrays[name])

    shared = {name: array for name, array in arrays.items() if not shapes[name]}
    return fixed, Data(shared, {name: flat(name) for name in arrays if shapes[name]}), shape


def optimize_batch(goal: Goal, fixed: dict[str, Any], data: Data, count: int, usual: int | None = None) -> Table:
    """`usual` is the length of the other batches of the same job, with which this one then shares its compilations."""
    table = blank_table(goal, count)
    length = min(usual or count, _PROBLEMS_AT_ONCE)
    for sizes, rows in _by_given_sizes(goal, data, count):
        rest = Data(*({name: value for name, value in part.items() if name not in sizes} for part in data))
        for first in range(0, len(rows), length):
            block = rows[first : first + length]
            put_rows(table, block, _optimize_block(goal, fixed | sizes, rest.take(block), len(block), length))
    return table


def _by_given_sizes(goal: Goal, data: Data, count: int) -> Iterator[tuple[dict[str, int], np.ndarray]]:
    """Rows whose size or threshold is out of range are in no group."""
    values, parameters = data.shared | data.varying, goal.model.parameters
    valid = np.ones(count, bool)
    for name in values.keys() & parameters.keys():
        if parameters[name].kind in ("size", "threshold"):
            valid &= in_range(parameters[name], values[name])
    names = [name for name in values if name in parameters and parameters[name].kind == "size"]
    sizes = np.array([np.broadcast_to(values[name], count) for name in names]).reshape(len(names), count).T
    for combination in np.unique(sizes[valid], axis=0):
        rows = np.flatnonzero(valid & (sizes == combination).all(-1))
        yield dict(zip(names, map(int, combination), strict=True)), rows


def _optimize_block(goal: Goal, fixed: dict[str, Any], data: Data, count: int, length: int) -> Table:
    names = goal.controls_of("size")
    ranges = [range(int(goal.over[name][0]), int(goal.over[name][1]) + 1) for name in names]
    problems: dict[tuple[int, ...], Problem] = {}
    answers: dict[tuple[int, ...], Answer] = {}
    for sizes in itertools.product(*ranges):
        problem = problems[sizes] = _make_problem(goal, fixed | dict(zip(names, sizes, strict=True)), data)
        if _sizes_in_order(problem):
            search = Search(_machine(goal, problem, data, length), data, count, goal.settings)
            search.run()
            answers[sizes] = report(goal, search)
    table = combine_sizes(goal, answers, count)
    for sizes, problem in problems.items():
        won = np.isfinite(table["cost", ""])
        for name, size in zip(names, sizes, strict=True):
            won &= table["best", name] == size
        if won.any() and goal.reported:
            _add_measures(goal, problem, data, table, np.flatnonzero(won), length)
    return table


def _make_problem(goal: Goal, fixed: dict[str, Any], data: Data) -> Problem:
    parameters = goal.model.parameters
    controls = make_controls(parameters, {name: goal.over[name] for name in goal.controls_of("real", "threshold")})
    bounds = {control.name: int(control.high) for control in controls if control.whole}
    for name, value in (data.shared | data.varying).items():
        if name in parameters and parameters[name].kind == "threshold":
            bounds[name] = min(rounded_bound(np.max(value)), MAX_THRESHOLD)
    return Problem(
        goal.model, goal.formulas, controls, goal.needed, tuple(sorted(fixed.items())), tuple(sorted(bounds.items()))
    )


def _sizes_in_order(problem: Problem) -> bool:
    fixed, ceilings = dict(problem.fixed), ceilings_of(problem.model.parameters)
    return all(value <= fixed[ceilings[name]] for name, value in fixed.items() if ceilings[name] in fixed)


def _machine(goal: Goal, problem: Problem, data: Data, problems: int) -> Machine:
    """More lanes spread the loop's overhead, but more of them idle while the last descents end."""
    highest = {control.name: np.full(1, control.high) for control in problem.controls}
    params = problem.params(problem.known(data.take(slice(1))) | highest)
    each = analysis.bytes_per_point(problem.model, list(problem.measures), dict(problem.bounds) or None, **params)
    on_cpu = jax.device_put(0).devices().pop().platform == "cpu"
    brief = on_cpu and problems < 64
    lanes = (16 if brief else 128) if on_cpu else min(max(16 * problems, 64), 8192)
    lanes = max(min(lanes, _LANE_BYTES // (_TAPE_FACTOR * max(each, 1))), 1)
    return Machine(problem, goal.settings.optimizer, 1 << (lanes.bit_length() - 1), brief)


def _add_measures(goal: Goal, problem: Problem, data: Data, table: Table, rows: np.ndarray, length: int) -> None:
    padded = np.pad(rows, (0, length - len(rows)), mode="edge")
    policy = np.array([table["best", control.name][padded] for control in problem.controls]).reshape(-1, length).T
    solution = problem.solve(goal.reported, data.take(padded), policy)
    for name in goal.reported:
        table["measures", name][rows] = np.broadcast_to(solution.measures[name], length)[: len(rows)]
    failed = np.broadcast_to(solution.status.code, length)[: len(rows)] != status.OK
    table["status", ""][rows[failed]] = status.NOT_CONVERGED
