"""A call that is ready to run: a system with the values of its parameters, or one such for each size."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from qjax.analysis.steady.cuts import Attempt, is_abstract, with_enough_levels
from qjax.analysis.steady.evaluation import (
    STATES,
    Evaluated,
    Evaluation,
    is_capped,
    known_to,
    numbers_per_point,
    offers_needed,
)
from qjax.arrays import Arrays, is_traced, namespace
from qjax.calls.binding import CUT, Call
from qjax.calls.validity import VALID
from qjax.compiler.seating import traffic_of
from qjax.distributions.checks import whole_number
from qjax.errors import InputError
from qjax.kernels import jit_by_kernel, runs_natively
from qjax.language import Model, Wait
from qjax.plan.formulas import Request
from qjax.plan.system import ModelSystem, System, system_for
from qjax.run.batching import map_points
from qjax.run.devices import chosen_devices
from qjax.run.grouping import split_rows, take_points
from qjax.run.progress import counted
from qjax.run.threads import run_call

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
    problem: "Problem"


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    """Where sizes vary, each has a part, and `position` finds each point among the parts laid end to end.

    With `cut_is_given`, the caller chose the cut, and it is not raised.
    """

    systems: tuple[System, ...] = field(metadata={"static": True})
    parts: tuple[Arrays, ...]
    position: Any = None
    cut_is_given: bool = field(default=False, metadata={"static": True})

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A count that was compiled in when this was pickled may be data now. Its bound is then its value."""
        vars(self).update(state)
        for system, arrays in zip(state["systems"], state["parts"], strict=True):
            for name, fixed in getattr(system, "structure", {}).items():
                if getattr(system.model.parameters.get(name), "whole", False):
                    arrays.setdefault(name, np.full(1, float(fixed)))

    @property
    def offers(self) -> Mapping[str, Any]:
        return self.systems[0].offers

    def states(self, level: int) -> list[Mapping[str, Any]]:
        if len(self.systems) > 1:
            raise InputError("Each size has other states. Solve one size at a time.")
        level = whole_number(level, "The level", 0, 2**40)
        return self.systems[0].reaching(level).labels(level)

    def run(self, requests: Sequence[Request], array: Any = None) -> tuple[list[Array], Array]:
        solved = self.solve(requests, array)
        return solved.values, solved.code

    def solve(self, requests: Sequence[Request], array: Any = None, one_argument: bool = False) -> Solved:
        with self.systems[0].watch.in_use():
            return self._solved(requests, array, one_argument)

    def _solved(self, requests: Sequence[Request], array: Any, one_argument: bool) -> Solved:
        def attempt(system: System, arrays: Arrays) -> Attempt:
            found = _run(_Job(system, tuple(requests), chosen_devices(), one_argument), arrays, array)
            return Attempt(found._replace(better_cut=None), found.better_cut)

        def solve_part(given: System, arrays: Arrays) -> tuple[Evaluated, System]:
            system, rests_on_cut, capped = fitted(given, tuple(requests), widths_of(arrays))
            if self.cut_is_given or not (isinstance(system, ModelSystem) and (rests_on_cut or capped)):
                return attempt(system, arrays).results, given
            if is_abstract(arrays, array):
                return attempt(_high_enough_for_jit(system, rests_on_cut), arrays).results, given
            found, enough = with_enough_levels(system, arrays, attempt)
            return found, enough if system is given and rests_on_cut else given

        results, systems = map(list, zip(*self._by_size(solve_part), strict=True))
        if any(found.error_bound is not None for found in results):
            results = [it if it.error_bound is not None else it._replace(error_bound=0.0 * it.code) for it in results]
        values, code, error_bound, _ = self._joined(results)
        return Solved(
            values, code, error_bound, self if systems == list(self.systems) else replace(self, systems=tuple(systems))
        )

    def each(self, function: Callable[[Any, Arrays], Any]) -> Any:
        """The trees that `function` gives for the parts, joined into one with the batch axes of the call."""
        with self.systems[0].watch.in_use():
            return self._joined(self._by_size(function))

    def _by_size(self, function: Callable[[Any, Arrays], Any]) -> list[Any]:
        return counted(map(function, self.systems, self.parts), len(self.systems), "sizes")

    def _joined(self, results: list[Any]) -> Any:
        if (position := self.position) is None:
            return results[0]

        def join(*pieces: Any) -> Any:
            if len({piece.shape[1:] for piece in pieces}) > 1:
                raise InputError("This result has another shape for each size. Solve one size at a time.")
            return namespace(position, *pieces).concatenate(pieces)[position]

        return jax.tree.map(join, *results)


def _high_enough_for_jit(system: ModelSystem, rests_on_cut: bool) -> ModelSystem:
    if system.generator.is_finite:
        cut = 2 * system.chain.top
    else:
        cut = min(TRACED_CUT, TRACED_STATES // int(system.chain.sizes[-1])) if rests_on_cut else 0
    return system.with_cut(cut) if cut > system.cut else system


def problem_for(model: Model, call: Call) -> Problem:
    cut_is_given = CUT in call.structure
    varying = [name for name in call.arrays if getattr(model.parameters.get(name), "shapes_states", False)]
    if not varying:
        return Problem((system_for(model, call.structure),), (call.arrays,), None, cut_is_given)
    sizes = np.stack([np.broadcast_to(call.arrays[name][..., 0], call.shape).ravel() for name in varying], axis=1)
    valid = np.all([model.parameters[name].allows(sizes[:, i]) for i, name in enumerate(varying)], axis=0)
    stand_in = sizes[valid][0] if valid.any() else [model.parameters[name].example for name in varying]
    sizes = np.where(valid[:, None], sizes, stand_in).astype(int)
    groups = list(split_rows(np.arange(len(sizes)), list(sizes.T))) or [np.zeros(0, int)]
    keys = [sizes[rows[0]].tolist() if len(rows) else list(map(int, stand_in)) for rows in groups]
    arrays = {name: values for name, values in call.arrays.items() if name not in varying}
    arrays[VALID] = arrays.get(VALID, 1.0) * valid.reshape(*call.shape, 1)
    systems = tuple(system_for(model, call.structure | dict(zip(varying, key, strict=True))) for key in keys)
    position = np.argsort(np.concatenate(groups)).reshape(call.shape)
    return Problem(systems, tuple(take_points(arrays, rows) for rows in groups), position, cut_is_given)
