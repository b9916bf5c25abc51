"""The result of a transient solve."""

import functools
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from qjax.analysis.problem import Problem
from qjax.analysis.steady.evaluation import STATES, Request
from qjax.analysis.transient.evolution import Course, follow, refuse_steady
from qjax.arrays import as_array
from qjax.distributions.checks import whole_number
from qjax.language.measure_names import Offer
from qjax.limits import MAX_LISTED_LEVELS
from qjax.status import OK, Status


class Transient:
    """`measures` maps each name to an array with the axes of the points, then those of the times.

    `status`, `error_bound` and `cut_off` have one value a point. Each mean, flow and probability is within
    `error_bound` of the truth, relative to the larger of 1 and its size. `cut_off` is the highest level that was kept.

    Each measure that takes an argument is a method too: `level_tail(k)`. The axes of the argument precede the times.
    """

    def __init__(self, problem: Problem, times: np.ndarray, arrivals: int, requests: Mapping[str, Request]) -> None:
        self.times, self._problem, self._arrivals = times, problem, arrivals
        values, code, self.error_bound, self.cut_off = self._run(list(requests.values()))
        self.status = Status(code)
        self.measures = {name: x.reshape(code.shape + times.shape) for name, x in zip(requests, values, strict=True)}

    @property
    def ok(self) -> Any:
        return self.status.ok

    def level_probabilities(self, highest: int) -> np.ndarray:
        """P(level = 0), ..., P(level = highest)."""
        return self.level_pmf(np.arange(whole_number(highest, "The highest level", 0, MAX_LISTED_LEVELS) + 1))

    def states(self, level: int) -> list[Mapping[str, Any]]:
        """The variables and phases of each state of a level."""
        return self._problem.states(level)

    def state_probabilities(self, level: int) -> np.ndarray:
        """The probability of each of `states(level)`."""
        return self._more(Request(STATES, (level,)), (len(self.states(level)),))

    def __getattr__(self, name: str) -> Callable[[Any], np.ndarray]:
        offer = None if name.startswith("_") else self._problem.offers.get(name)
        if offer is None or offer.argument is None:
            raise AttributeError(f"A transient has no attribute {name!r}. Measures are in measures[...].")
        return functools.partial(self._family, offer)

    def __repr__(self) -> str:
        lines = [f"  {name} = {values}" for name, values in self.measures.items()]
        return "\n".join([f"Transient of {self._problem.systems[0].name}, {self.status!r}", *lines])

    def _family(self, offer: Offer, argument: Any) -> np.ndarray:
        refuse_steady(offer)
        argument = as_array(argument, f"The argument of {offer.name}")
        offer.check(argument)
        if not argument.size:
            return np.zeros(self.status.shape + argument.shape + self.times.shape)
        return self._more(Request(offer.name, tuple(argument.ravel().tolist())), argument.shape)

    def _more(self, request: Request, axes: tuple[int, ...]) -> np.ndarray:
        (values,), code, _, _ = self._run([request])
        if lost := np.sum((code != OK) & self.ok):
            warnings.warn(f"This is NaN at {lost} points, which have the status not_converged for it.", stacklevel=3)
        return values.reshape(code.shape + axes + self.times.shape)

    def _run(self, requests: Sequence[Request]) -> Course:
        distinct, position = np.unique(self.times, return_inverse=True)
        times = distinct if distinct.size else np.zeros(1)
        course = self._problem.each(lambda system, arrays: follow(system, arrays, requests, times, self._arrivals))
        return course._replace(values=[values[..., position.ravel()] for values in course.values])
