"""Solving a model at given times after a start."""

import functools
import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from qjax.analysis.evaluation import STATES, Request
from qjax.analysis.horizon import Course, Horizon, blank_course
from qjax.analysis.initial import initial_for
from qjax.analysis.observables import (
    bind_plain,
    blocks,
    observables_for,
    reward_table,
)
from qjax.analysis.problem import Problem, problem_for
from qjax.analysis.solution import MOST_LEVELS
from qjax.analysis.solving import Names, requests_for
from qjax.analysis.system import Arrays, ModelSystem, batch_shape, refuse_negative_rate
from qjax.distributions.arrays import as_array
from qjax.distributions.checks import whole_number
from qjax.errors import InputError
from qjax.language import Model
from qjax.language.measures import Flow, Formula, Mean, Occupancy, Share
from qjax.language.offers import Offer
from qjax.limits import LARGEST_VALUE, MAX_POINTS_IN_MEMORY, MAX_THRESHOLD
from qjax.models import get_model
from qjax.status import INVALID, OK, Status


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
        return self.level_pmf(np.arange(whole_number(highest, "The highest level", 0, MOST_LEVELS) + 1))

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
        _refuse_steady(offer)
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
        course = self._problem.each(lambda system, arrays: _follow(system, arrays, requests, times, self._arrivals))
        return course._replace(values=[values[..., position.ravel()] for values in course.values])


def transient(
    model: str | Model, times: Any, initial_in_system: int = 0, measures: Names = None, **params: Any
) -> Transient:
    """The measures of a model at the given times, at every point of its parameters, which broadcast as in NumPy.

    At time 0 the model is in its own start, after `initial_in_system` arrivals that took no time. Arrival processes are
    in their stationary phase, and services have just begun. The system need not be stable.
    """
    model = get_model(model)
    requests = _requests(model, transient_measures(model) if measures is None else measures)
    call = bind_plain(model, params, "transient", times)
    times = as_array(times, "times")
    if not (good := (times >= 0) & (times <= LARGEST_VALUE)).all():
        raise InputError(f"times must be from 0 to {LARGEST_VALUE:g}; got {times[~good].flat[0]:g}.")
    if (rows := math.prod(call.shape) * times.size) > MAX_POINTS_IN_MEMORY:
        raise InputError(f"Points times times make {rows:,}; the limit is {MAX_POINTS_IN_MEMORY:,}. Use qjax.sweep.")
    arrivals = whole_number(initial_in_system, "initial_in_system", 0, MAX_THRESHOLD)
    problem = problem_for(model, call)
    result = Transient(problem, times, arrivals, requests)
    if call.is_plain_scalar and result.status.code == INVALID:
        refuse_negative_rate(problem.systems[0], call, result.status.code)
        raise InputError(f"{model.name} cannot start with initial_in_system = {arrivals}: it does not let so many in.")
    return result


def transient_measures(model: str | Model) -> list[str]:
    """The names that `transient` computes by default."""
    offers = get_model(model).offers.values()
    return [it.name for it in offers if (it.default or it.name == "mean_level") and _holds_at_any_time(it)]


def check_transient_measures(model: str | Model, names: Iterable[str]) -> None:
    _requests(get_model(model), names)


def _requests(model: Model, names: Names) -> dict[str, Request]:
    requests = requests_for(model.offers, names, model.name)
    for request in requests.values():
        _refuse_steady(model.offers[request.name])
    return requests


def _holds_at_any_time(offer: Offer) -> bool:
    measure = offer.measure
    if isinstance(measure, Formula):
        return not measure.steady_only
    if isinstance(measure, Share):
        return measure.after is None
    return isinstance(measure, Mean | Flow) or (isinstance(measure, Occupancy) and measure.given is None)


def _refuse_steady(offer: Offer) -> None:
    if not _holds_at_any_time(offer):
        raise InputError(
            f"{offer.name} is defined only in the steady state. A transient gives means, flows, the law of the level, "
            "and formulas of these that have steady_only=False."
        )


def _follow(
    system: ModelSystem, arrays: Arrays, requests: Sequence[Request], times: np.ndarray, arrivals: int
) -> Course:
    if system.graph.has_alarm.any():
        raise InputError("Transients are not offered for a model with a deterministic time. Use an exponential one.")
    offers = [it.offer for it in observables_for(system, [it for it in requests if it.name != STATES], arrays)]
    for offer in offers:
        _refuse_steady(offer)
    rewards = [offer for offer in offers if isinstance(offer.measure, Mean | Flow)]
    tables = [initial_for(system).table, *(reward_table(system, offer)[1] for offer in rewards)]
    courses = [
        Horizon(system, requests, rewards, block, times).follow(arrivals)
        for block in blocks(system, tables, arrays, 2 * len(system.chain.level))
    ] or [blank_course(system, requests, 0, len(times))]
    shape = batch_shape(arrays)
    return jax.tree.map(lambda *parts: np.concatenate(parts).reshape(shape + parts[0].shape[1:]), *courses)
