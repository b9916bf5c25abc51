"""Running the requests of a steady-state problem, and raising the cut for just the points that need it."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from qjax.analysis.steady.evaluation import (
    STATES,
    Evaluated,
    Evaluation,
    is_capped,
    known_to,
    numbers_per_point,
    offers_needed,
)
from qjax.arrays import Arrays, batch_shape, is_abstract, is_traced
from qjax.compiler.seating import traffic_of
from qjax.kernels import jit_by_kernel, runs_natively
from qjax.language import Wait
from qjax.limits import MAX_LEVEL
from qjax.plan.formulas import Request
from qjax.plan.problem import Problem
from qjax.plan.system import ModelSystem, System
from qjax.run.batching import map_points
from qjax.run.devices import chosen_devices
from qjax.run.grouping import put_points, take_points
from qjax.run.refine import Rows, Wanted, refine
from qjax.run.threads import run_call

# Points times states, below which it is quicker to solve them all at the highest cut than to set up a lower one too.
NOT_WORTH_ANOTHER_CUT = 2**24
# Under `jit` a cut cannot be raised, so by default it starts this high, or at as many states.
TRACED_CUT, TRACED_STATES = 1024, 2**17

Widths = tuple[tuple[str, int], ...]


class _Job(NamedTuple):
    system: System
    requests: tuple[Request, ...]
    devices: tuple[Any, ...]
    one_argument: bool


@jit_by_kernel
def _solve(job: _Job, arrays: Arrays, array: Array | None) -> Evaluated:
    def evaluate(arrays: Arrays, points: int) -> Evaluated:
        found = Evaluation(job.system, job.requests, arrays, points).results(array)
        return found._replace(values=[x[:, 0] if job.one_argument and x.ndim > 1 else x for x in found.values])

    return map_points(evaluate, arrays, numbers_per_point(job.system, job.requests, arrays), job.devices)


def widths_of(arrays: Arrays) -> Widths:
    return tuple((name, values.shape[-1]) for name, values in arrays.items())


def _ones(widths: Widths) -> Arrays:
    return {name: np.ones((1, width)) for name, width in widths}


@functools.lru_cache(maxsize=256)
def _numbers(job: _Job, widths: Widths, natively: bool) -> int:
    """The memory that a point needs depends on the kernel."""
    return numbers_per_point(job.system, job.requests, _ones(widths))


def _run(job: _Job, arrays: Arrays, array: Any) -> Evaluated:
    if is_traced(array):
        return _solve(job, arrays, array)
    return run_call(
        lambda part: _solve(job, part, array), arrays, lambda: _numbers(job, widths_of(arrays), runs_natively())
    )


class Fitted(NamedTuple):
    """The system that some requests need. They may rest on its cut, or only on a cap that rises with the cut."""

    system: System
    rests_on_cut: bool
    is_capped: bool


@functools.lru_cache(maxsize=256)
def fitted(system: System, requests: tuple[Request, ...], widths: Widths) -> Fitted:
    for request in requests:
        if request.name == STATES and request.arguments:
            system = system.reaching(int(request.arguments[0]))
    offers = offers_needed(system, requests, _ones(widths))
    waits = any(isinstance(offer.measure, Wait) for offer in offers)
    if waits and isinstance(system, ModelSystem) and traffic_of(system.generator).needs_the_level:
        system = system.without_tail()
    return Fitted(system, known_to(system, offers) is not None, is_capped(system, offers))


class Solved(NamedTuple):
    """`problem` is the one to ask for further measures of the same points."""

    values: list[Array]
    code: Array
    error_bound: Array | None
    problem: Problem


def solve_requests(
    problem: Problem, requests: Sequence[Request], array: Any = None, one_argument: bool = False
) -> Solved:
    def solve_part(given: System, arrays: Arrays) -> tuple[Evaluated, System]:
        system, rests_on_cut, capped = fitted(given, tuple(requests), widths_of(arrays))
        job = _Job(system, tuple(requests), chosen_devices(), one_argument)
        if problem.cut_is_given or not (isinstance(system, ModelSystem) and (rests_on_cut or capped)):
            return _run(job, arrays, array), given
        if is_abstract(arrays, array):
            return _run(job._replace(system=_high_enough_for_jit(system, rests_on_cut)), arrays, array), given
        found, enough = _with_enough_levels(job, system, arrays, array)
        return found, enough if system is given and rests_on_cut else given

    with problem.systems[0].watch.in_use():
        results, systems = zip(*problem.by_size(solve_part), strict=True)
    parts = [found._replace(better_cut=None) for found in results]
    if any(found.error_bound is not None for found in parts):
        parts = [it if it.error_bound is not None else it._replace(error_bound=0.0 * it.code) for it in parts]
    values, code, error_bound, _ = problem.joined(parts)
    return Solved(
        values, code, error_bound, problem if systems == problem.systems else replace(problem, systems=systems)
    )


def _with_enough_levels(job: _Job, system: ModelSystem, arrays: Arrays, array: Any) -> tuple[Evaluated, ModelSystem]:
    """Each point's results at the first cut that is enough for it, or at the last that was within the limits.

    Also gives the lowest cut that was enough for any point.
    """
    results = _run(job, arrays, array)
    tried = [(system, _next_cuts(results))]

    def attempt(cut: int, rows: Rows) -> Wanted:
        nonlocal results
        higher = system.with_cut(cut)
        # A power of 2, so that few lengths are ever compiled.
        padded = np.pad(rows, (0, (1 << (len(rows) - 1).bit_length()) - len(rows)), mode="edge")
        found = _run(job._replace(system=higher), take_points(arrays, padded), array)
        if not arrays:  # nothing gives the one point an axis
            found = jax.tree.map(lambda values: values[None], found)
        results = jax.tree.map(functools.partial(put_points, rows, batch_shape(arrays)), results, found)
        tried.append((higher, _next_cuts(found)[: len(rows)]))
        return tried[-1][1]

    def is_cheap(points: int, cut: int) -> bool:
        return points * cut * system.chain.sizes[-1] < NOT_WORTH_ANOTHER_CUT

    refine(attempt, tried[0][1], MAX_LEVEL, system.cut, is_cheap)
    return results, next((it for it, wanted in tried if (wanted == 0).any()), tried[-1][0])


def _next_cuts(found: Evaluated) -> Wanted:
    """Powers of 2, so that calls share their cuts."""
    assert found.better_cut is not None
    better = np.ravel(jax.lax.stop_gradient(found.better_cut) if is_traced(found.better_cut) else found.better_cut)
    return np.where(better > 0, 2 ** np.ceil(np.log2(np.maximum(better, 1))), 0)


def _high_enough_for_jit(system: ModelSystem, rests_on_cut: bool) -> ModelSystem:
    if system.generator.is_finite:
        cut = 2 * system.chain.top
    else:
        cut = min(TRACED_CUT, TRACED_STATES // int(system.chain.sizes[-1])) if rests_on_cut else 0
    return system.with_cut(cut) if cut > system.cut else system
