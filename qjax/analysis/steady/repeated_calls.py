"""A short path for a loop of plain calls with scalars, as SciPy or a swarm search makes.

Calls that differ only in their real numbers have one structure. So the keywords are read for the first of them, and
each later one puts its own numbers in their places.
"""

import functools
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np

from qjax.arrays import Process
from qjax.calls.binding import Call
from qjax.calls.unit_processes import is_immutable
from qjax.calls.validity import VALID
from qjax.language import Model
from qjax.limits import LARGEST_VALUE
from qjax.plan.formulas import Request
from qjax.plan.problem import Problem
from qjax.tables.points import Points

_NUMBERS = (float, np.float64, int, np.int64)


class ReadCall(NamedTuple):
    problem: Problem
    requests: Mapping[str, Request]
    points: Points


class RepeatedCall:
    """One call, among those that are like it. `numbers` are its real parameters."""

    def __init__(self, model: Model, measures: object, bounds: object, params: Mapping[str, object]) -> None:
        reals = _real_parameters(version := model.version())
        self.numbers = {name: it for name, it in params.items() if name in reals and _is_ordinary(it)}
        others = tuple([(name, type(it), it) for name, it in params.items() if name not in self.numbers])
        names = tuple(measures) if type(measures) is list else measures
        is_plain = bounds is None and all(_is_plain(it) for _, _, it in others) and _is_plain(names)
        self._first = _first_of(version, names, others, tuple(self.numbers)) if is_plain else None

    def recall(self) -> ReadCall | None:
        """The numbers are not checked here. A solve gives the status `invalid` for one that is out of range."""
        if not self._first:
            return None
        problem, requests, points = self._first[0]
        own = {name: np.array([number], float) for name, number in self.numbers.items()}
        values = tuple(
            [own[name][..., 0] if name in own else it for name, it in zip(points.names, points.values, strict=True)]
        )
        return ReadCall(
            Problem(problem.systems, ({**problem.parts[0], **own},)),
            requests,
            Points(points.glossary, points.names, values),
        )

    def remember(self, call: Call, read: ReadCall) -> None:
        # With VALID, some rates were worked out from others.
        if self._first is not None and call.is_plain_scalar and VALID not in read.problem.parts[0]:
            self._first[:] = [read]


def _is_ordinary(value: object) -> bool:
    return isinstance(value, float) or (type(value) is int and abs(value) <= LARGEST_VALUE)


def _is_plain(value: object) -> bool:
    if type(value) is tuple:
        return all(type(entry) is str for entry in value)
    return value is None or type(value) in (str, *_NUMBERS) or (isinstance(value, Process) and is_immutable(value))


@functools.lru_cache(maxsize=128)
def _real_parameters(model: Model) -> frozenset[str]:
    return frozenset(name for name, it in model.parameters.items() if it.is_number and not it.is_count)


@functools.lru_cache(maxsize=256)
def _first_of(*structure: Hashable) -> list[ReadCall]:
    """A place for the first call that has this structure."""
    return []
