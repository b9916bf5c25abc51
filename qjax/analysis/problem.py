"""A call that is ready to run: a system with the values of its parameters, or one such for each size."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from qjax.analysis.batching import SMALLEST_CHUNK, chunk_points, map_points
from qjax.analysis.binding import VALID, Call
from qjax.analysis.steady.evaluation import Evaluation, Request, numbers_per_point
from qjax.analysis.system import Arrays, System, batch_shape, system_for
from qjax.analysis.threads import can_share, map_chunks
from qjax.arrays import is_traced, namespace
from qjax.devices import chosen_devices
from qjax.distributions.checks import whole_number
from qjax.errors import InputError
from qjax.kernels import jit_by_kernel, selected_kernel
from qjax.language import Model

Results = tuple[list[Array], Array]


class _Job(NamedTuple):
    system: System
    requests: tuple[Request, ...]
    devices: tuple[Any, ...]
    one_argument: bool


@jit_by_kernel
def _solve(job: _Job, arrays: Arrays, array: Array | None) -> Results:
    def evaluate(arrays: Arrays, points: int) -> Results:
        values, status = Evaluation(job.system, job.requests, arrays, points).results(array)
        return [x[:, 0] if job.one_argument and x.ndim > 1 else x for x in values], status

    return map_points(evaluate, arrays, numbers_per_point(job.system, job.requests, arrays), job.devices)


@functools.lru_cache(maxsize=256)
def _chunk_size(job: _Job, widths: tuple[tuple[str, int], ...], kernel: str) -> int:
    arrays = {name: np.ones((1, width)) for name, width in widths}
    return chunk_points(numbers_per_point(job.system, job.requests, arrays), "cpu")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    """Where sizes vary, each has a part, and `position` finds each point among the parts laid end to end."""

    systems: tuple[System, ...] = field(metadata={"static": True})
    parts: tuple[Arrays, ...]
    position: Any = None

    @property
    def offers(self) -> Mapping[str, Any]:
        return self.systems[0].offers

    def states(self, level: int) -> list[Mapping[str, Any]]:
        if len(self.systems) > 1:
            raise InputError("Each size has other states. Solve one size at a time.")
        return self.systems[0].labels(whole_number(level, "The level", 0, 2**40))

    def run(self, requests: Sequence[Request], array: Any = None, one_argument: bool = False) -> Results:
        def run_part(system: System, arrays: Arrays) -> Results:
            job = _Job(system, tuple(requests), chosen_devices(), one_argument)
            points = math.prod(batch_shape(arrays))
            if points > SMALLEST_CHUNK and not job.devices and can_share(arrays) and not is_traced(array):
                size = _chunk_size(job, tuple((name, x.shape[-1]) for name, x in arrays.items()), selected_kernel())
                if points > size:
                    return map_chunks(lambda chunk: _solve(job, chunk, array), arrays, size)
            return _solve(job, arrays, array)

        return self.each(run_part)

    def solve(self, requests: Sequence[Request], array: Any = None, one_argument: bool = False) -> "Solved":
        values, code = self.run(requests, array, one_argument)
        return Solved(values, code, namespace(code).zeros(code.shape), self)

    def each(self, function: Callable[[Any, Arrays], Any]) -> Any:
        """The trees that `function` gives for the parts, joined into one with the batch axes of the call."""
        results = [function(system, arrays) for system, arrays in zip(self.systems, self.parts, strict=True)]
        if (position := self.position) is None:
            return results[0]

        def join(*pieces: Any) -> Any:
            if len({piece.shape[1:] for piece in pieces}) > 1:
                raise InputError("This result has another shape for each size. Solve one size at a time.")
            return namespace(position, *pieces).concatenate(pieces)[position]

        return jax.tree.map(join, *results)


class Solved(NamedTuple):
    """`problem` is the one to ask for further measures of the same points."""

    values: list[Array]
    code: Array
    error_bound: Array
    problem: Problem


def problem_for(model: Model, call: Call) -> Problem:
    varying = [name for name in call.arrays if getattr(model.parameters.get(name), "kind", None) == "size"]
    if not varying:
        return Problem((system_for(model, call.structure),), (call.arrays,))

    def flat(values: Any) -> Any:
        return namespace(values).broadcast_to(values, (*call.shape, values.shape[-1])).reshape(-1, values.shape[-1])

    sizes = np.concatenate([flat(call.arrays[name]) for name in varying], axis=1)
    valid = np.all([model.parameters[name].allows(sizes[:, i]) for i, name in enumerate(varying)], axis=0)
    stand_in = sizes[valid][0] if valid.any() else [model.parameters[name].example for name in varying]
    distinct, group = np.unique(
        np.r_[np.where(valid[:, None], sizes, stand_in), [stand_in]], axis=0, return_inverse=True
    )
    group = group.ravel()[:-1]
    arrays = {name: values for name, values in call.arrays.items() if name not in varying}
    arrays[VALID] = arrays.get(VALID, 1.0) * valid.reshape(*call.shape, 1)
    systems, parts = [], []
    for index, values in enumerate(distinct.astype(int).tolist()):
        systems.append(system_for(model, call.structure | dict(zip(varying, values, strict=True))))
        rows = np.flatnonzero(group == index)
        parts.append(
            {k: x.reshape(1, -1) if x.size == x.shape[-1] and k != VALID else flat(x)[rows] for k, x in arrays.items()}
        )
    position = np.argsort(np.argsort(group, kind="stable")).reshape(call.shape)
    return Problem(tuple(systems), tuple(parts), position)
