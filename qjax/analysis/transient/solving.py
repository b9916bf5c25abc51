"""Solving a model at given times after a start."""

import math
from collections.abc import Iterable
from typing import Any

from qjax.analysis.steady.solving import Names, requests_for
from qjax.analysis.transient.evolution import holds_at_any_time, refuse_steady
from qjax.analysis.transient.result import Transient
from qjax.arrays import as_array
from qjax.calls.named_axes import broadcast_by_name
from qjax.distributions.checks import whole_number
from qjax.errors import InputError
from qjax.language import Model
from qjax.limits import LARGEST_VALUE, MAX_POINTS_IN_MEMORY, MAX_THRESHOLD
from qjax.models import get_model
from qjax.plan.formulas import Request
from qjax.plan.observables import bind_plain
from qjax.plan.problem import problem_for
from qjax.plan.system import refuse_negative_rate
from qjax.status import INVALID
from qjax.tables.points import points_of_call


def transient(
    model: str | Model, times: Any, initial_in_system: int = 0, measures: Names = None, **params: Any
) -> Transient:
    """The measures of a model at the given times, at every point of its parameters, which broadcast as in NumPy.

    At time 0 the model is in its own start, after `initial_in_system` arrivals that took no time. Arrival processes are
    in their stationary phase, and services have just begun. The system need not be stable.

    Args:
        model: A built-in's name, or a `Model`.
        times: The times since the start, in any order. In discrete time, whole numbers of slots.
        initial_in_system: The number of customers at time 0.
        measures: The names to compute. By default, the model's means and probabilities that hold at any time.
        **params: The model's parameters, as for `solve`.

    Returns:
        A `Transient`.

    Example:
        >>> found = qjax.transient("mmc", [0, 1, 100], lam=0.5, mu=1.0, c=1)
        >>> found.measures["p_empty"].round(3).tolist()
        [1.0, 0.726, 0.5]
    """
    model = get_model(model)
    requests = _requests(model, transient_measures(model) if measures is None else measures)
    plain, axes = broadcast_by_name(model, params)
    call = bind_plain(model, plain, "transient", times)
    times = as_array(times, "times")
    if not (good := (times >= 0) & (times <= LARGEST_VALUE)).all():
        raise InputError(f"times must be from 0 to {LARGEST_VALUE:g}; got {times[~good].flat[0]:g}.")
    if model.time == "discrete" and (between := times != times.round()).any():
        raise InputError(f"{model.name} runs in slots, so times must be whole numbers; got {times[between].flat[0]:g}.")
    if (rows := math.prod(call.shape) * times.size) > MAX_POINTS_IN_MEMORY:
        raise InputError(f"Points times times make {rows:,}; the limit is {MAX_POINTS_IN_MEMORY:,}. Use qjax.sweep.")
    arrivals = whole_number(initial_in_system, "initial_in_system", 0, MAX_THRESHOLD)
    problem = problem_for(model, call)
    result = Transient(problem, times, arrivals, requests, points_of_call(model, plain, call, axes))
    if call.is_plain_scalar and result.status.code == INVALID:
        refuse_negative_rate(problem.systems[0], call, result.status.code)
        raise InputError(f"{model.name} cannot start with initial_in_system = {arrivals}: it does not let so many in.")
    return result


def transient_measures(model: str | Model) -> list[str]:
    """The names that `transient` computes by default."""
    offers = get_model(model).offers.values()
    return [it.name for it in offers if (it.default or it.name == "mean_level") and holds_at_any_time(it)]


def check_transient_measures(model: str | Model, names: Iterable[str]) -> None:
    _requests(get_model(model), names)


def _requests(model: Model, names: Names) -> dict[str, Request]:
    requests = requests_for(model.offers, names, model.name)
    for request in requests.values():
        refuse_steady(model.offers[request.name])
    return requests
