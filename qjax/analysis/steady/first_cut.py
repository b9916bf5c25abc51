"""The cut at which a plain solve would start, for callers that must choose one before they trace."""

from collections.abc import Mapping
from typing import Any

from qjax.analysis.steady.running import fitted, widths_of
from qjax.analysis.steady.solving import Names, requests_for
from qjax.calls.binding import bind
from qjax.language import Model
from qjax.models import get_model
from qjax.plan.formulas import Request
from qjax.plan.problem import problem_for
from qjax.plan.system import ModelSystem


def first_cut(
    model: str | Model, bounds: Mapping[str, int] | None = None, measures: Names = None, **params: Any
) -> int | None:
    """None if these measures rest on no cut. Give the result to `solve` as `bounds={"level": cut}`."""
    model = get_model(model)
    requests: tuple[Request, ...] = tuple(requests_for(model.offers, measures, model.name).values())
    problem = problem_for(model, bind(model, params, bounds, refuse_invalid=False))
    fits = [fitted(it, requests, widths_of(part)) for it, part in zip(problem.systems, problem.parts, strict=True)]
    resting = [it.system for it in fits if it.rests_on_cut or it.is_capped]
    return max((it.cut for it in resting if isinstance(it, ModelSystem) and not it.generator.is_finite), default=None)
