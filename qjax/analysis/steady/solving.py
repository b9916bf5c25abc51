"""Solving a model in its steady state."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from qjax.analysis.binding import bind
from qjax.analysis.problem import Problem, problem_for
from qjax.analysis.steady.evaluation import Request, numbers_per_point
from qjax.analysis.steady.solution import Solution
from qjax.analysis.system import refuse_negative_rate
from qjax.language import Model
from qjax.language.measure_names import Offer, parse_request
from qjax.models import get_model
from qjax.status import Status

Names = Iterable[str] | str | None


def solve(
    model: str | Model, measures: Names = None, bounds: Mapping[str, int] | None = None, **params: Any
) -> Solution:
    """The steady state of a model at every point of its parameters, which broadcast as in NumPy.

    `measures` are the names to compute, such as "mean_wait" or "wait_quantile(0.99)"; by default, the model's means and
    probabilities. `bounds` gives the largest value of each threshold that JAX traces.
    """
    model = get_model(model)
    requests = requests_for(model.offers, measures, model.name)
    call = bind(model, params, bounds)
    problem = problem_for(model, call)
    solution = solve_problem(problem, requests)
    refuse_negative_rate(problem.systems[0], call, solution.status.code)
    return solution


def solve_problem(problem: Problem, requests: Mapping[str, Request]) -> Solution:
    solved = problem.solve(list(requests.values()), one_argument=True)
    return Solution(dict(zip(requests, solved.values, strict=True)), Status(solved.code), solved.problem)


def requests_for(offers: Mapping[str, Offer], measures: Names, owner: str) -> dict[str, Request]:
    if measures is None:
        return {name: Request(name) for name, offer in offers.items() if offer.default}
    requests = {}
    for text in [measures] if isinstance(measures, str) else measures:
        offer, argument = parse_request(offers, text, owner)
        requests[text] = Request(offer.name, None if argument is None else (argument,))
    return requests


class MeasureInfo(NamedTuple):
    name: str
    doc: str
    default: bool
    argument: str | None


def list_measures(model: str | Model) -> list[MeasureInfo]:
    return [MeasureInfo(*offer[:4]) for offer in get_model(model).offers.values()]


def check_measures(model: str | Model, names: Iterable[str]) -> None:
    model = get_model(model)
    requests_for(model.offers, names, model.name)


def bytes_per_point(
    model: str | Model, measures: Names = None, bounds: Mapping[str, int] | None = None, **params: Any
) -> int:
    """Roughly the working memory of one point. It compiles nothing, and refuses a model that is too large."""
    model = get_model(model)
    requests = list(requests_for(model.offers, measures, model.name).values())
    call = bind(model, params, bounds, refuse_invalid=False)
    problem = problem_for(model, call)
    return 8 * max(
        numbers_per_point(it, requests, part) for it, part in zip(problem.systems, problem.parts, strict=True)
    )
