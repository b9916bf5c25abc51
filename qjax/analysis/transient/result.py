"""The result of a transient solve."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from qjax.analysis.steady.evaluation import STATES
from qjax.analysis.transient.evolution import TimeSeries, follow, holds_at_any_time, refuse_steady
from qjax.arrays import as_array
from qjax.distributions.checks import whole_number
from qjax.language.measure_names import Offer
from qjax.limits import MAX_LISTED_LEVELS
from qjax.plan.formulas import Request
from qjax.plan.problem import Problem
from qjax.status import OK, Status
from qjax.tables.points import Points
from qjax.tables.result import Result, warn_of_lost_values
from qjax.tables.tabulation import Columns, tabulate


class Transient(Result):
    """The measures over time at each point, as `transient` returns them. Its table has a row for each point and time.

    Each measure that takes an argument is a method too: `level_tail(k)`. The axes of the argument precede the times.

    Attributes:
        measures: For each name, an array with the axes of the points, then those of the times.
        times: The times, as they were given.
        status: Which points have an answer.
        error_bound: For each point, how far a mean, flow or probability can be from the truth, relative to the larger
            of 1 and its size.
        cut_off: For each point, the highest level that was kept.
    """

    measures: dict[str, np.ndarray]

    def __init__(
        self, problem: Problem, times: np.ndarray, arrivals: int, requests: Mapping[str, Request], points: Points
    ) -> None:
        self.times = times
        self._problem = problem
        self._arrivals = arrivals
        self._points = points
        series = self._run(list(requests.values()))
        self.status = Status(series.status)
        self.error_bound = series.error_bound
        self.cut_off = series.cut_off
        shape = series.status.shape + times.shape
        self.measures = {name: values.reshape(shape) for name, values in zip(requests, series.values, strict=True)}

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
            raise self._no_attribute(name)
        return functools.partial(self._family, offer)

    def __dir__(self) -> list[str]:
        offers = self._problem.offers.items()
        return [*super().__dir__(), *(name for name, offer in offers if offer.argument and holds_at_any_time(offer))]

    def _columns(self) -> Columns:
        return tabulate(self._points, self.measures | {"error_bound": self.error_bound}, self.status, self.times)

    def _family(self, offer: Offer, argument: Any) -> np.ndarray:
        refuse_steady(offer)
        argument = as_array(argument, f"The argument of {offer.name}")
        offer.check(argument)
        if not argument.size:
            return np.zeros(self.status.shape + argument.shape + self.times.shape)
        return self._more(Request(offer.name, tuple(argument.ravel().tolist())), argument.shape)

    def _more(self, request: Request, axes: tuple[int, ...]) -> np.ndarray:
        series = self._run([request])
        if lost := np.sum((series.status != OK) & self.ok):
            warn_of_lost_values("state_probabilities" if request.name == STATES else request.name, lost, stacklevel=3)
        return series.values[0].reshape(series.status.shape + axes + self.times.shape)

    def _run(self, requests: Sequence[Request]) -> TimeSeries:
        distinct, position = np.unique(self.times, return_inverse=True)
        times = distinct if distinct.size else np.zeros(1)
        series = self._problem.each(lambda system, arrays: follow(system, arrays, requests, times, self._arrivals))
        return series._replace(values=[values[..., position.ravel()] for values in series.values])
