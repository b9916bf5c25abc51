"""What is known of a solve's truncation before it runs: the cut at which it starts, and whether there is any."""

from collections.abc import Mapping
from typing import Any

from qjax.analysis.steady.fixed_times import has_fixed_times
from qjax.analysis.steady.plan import SteadyPlan, plan_requests
from qjax.analysis.steady.solving import Names, requests_for
from qjax.calls.binding import bind
from qjax.language import Model
from qjax.models import get_model
from qjax.plan.formulas import Request
from qjax.plan.problem import Problem, problem_for
from qjax.plan.system import ModelSystem
from qjax.run.jobs import widths_of


def first_cut(
    model: str | Model, bounds: Mapping[str, int] | None = None, measures: Names = None, **params: Any
) -> int | None:
    """None if these measures rest on no cut. Give the result to `solve` as `bounds={"level": cut}`."""
    model = get_model(model)
    problem = problem_for(model, bind(model, params, bounds, refuse_invalid=False))
    resting = [it.system for it in _truncated(model, problem, measures)]
    return max((it.cut for it in resting if isinstance(it, ModelSystem) and not it.generator.is_finite), default=None)


def may_be_approximate(model: Model, measures: Names, bounds: Mapping[str, int] | None, **params: Any) -> bool:
    """Whether `error_bound` can be above 0, at these or at any other values of the rates."""
    problem = problem_for(model, bind(model, params, bounds, refuse_invalid=False))
    return any(map(has_fixed_times, problem.systems)) or bool(_truncated(model, problem, measures))


def _truncated(model: Model, problem: Problem, measures: Names) -> list[SteadyPlan]:
    requests: tuple[Request, ...] = tuple(requests_for(model.offers, measures, model.name).values())
    plans = [
        plan_requests(it, requests, widths_of(part)) for it, part in zip(problem.systems, problem.parts, strict=True)
    ]
    return [it for it in plans if it.rests_on_cut or it.is_capped]
