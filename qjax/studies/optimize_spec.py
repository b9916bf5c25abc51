"""The [optimize] table of a study."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from qjax.errors import InputError
from qjax.studies.expressions import Constraint, Expression
from qjax.studies.grid import read_span
from qjax.studies.names import resolve_keys
from qjax.studies.samples import read_interval_ends
from qjax.studies.scope import Scope
from qjax.studies.text import as_list, located
from qjax.studies.values import COUNTING_KINDS, NUMERIC_KINDS, checked_number


@dataclass(frozen=True)
class OptimizeSpec:
    minimize: Expression
    subject_to: tuple[Constraint, ...]
    over: dict[str, tuple[float, float]]


def declare_controls(table: Any, scope: Scope) -> dict[str, Any]:
    """The table with its keys resolved, and the names in `over` declared."""
    if isinstance(table, Mapping) and any(str(key).lower().startswith("maximi") for key in table):
        raise InputError('To maximize, minimize the negative: minimize = "-(...)".')
    given = resolve_keys(table, ["minimize", "subject_to", "over"])
    if "minimize" not in given:
        raise InputError('The cost is missing. Give one, as in minimize = "mean_wait + 2*eta".')
    if not given.get("over"):
        raise InputError("The controls are missing. Give their ranges, as in over = { eta = [0.1, 3] }.")
    with located("over"):
        over = resolve_keys(given["over"], scope.parameters, "parameter")
        for name in over:
            scope.declare(name, "[optimize] over")
    return given | {"over": over}


def read_optimize(given: Mapping[str, Any], scope: Scope) -> OptimizeSpec:
    with located("minimize"):
        cost = scope.result_expression(given["minimize"])
    with located("subject_to"):
        constraints = tuple(map(scope.constraint, as_list(given.get("subject_to", []))))
    over = {}
    for name, value in given["over"].items():
        with located(f"over: {name}"):
            over[name] = _read_bounds(name, scope.parameters[name], value)
    return OptimizeSpec(cost, constraints, over)


def _read_bounds(name: str, parameter: Any, value: Any) -> tuple[float, float]:
    if parameter.kind not in NUMERIC_KINDS:
        raise InputError("Only numbers can be optimized. To compare other values, list them in [sweep].")
    low, high, _ = read_span(read_interval_ends(value, ["from", "to"]), parameter.kind)
    if low > high:
        raise InputError(f"The low bound {low:g} is above the high bound {high:g}.")
    if parameter.kind in COUNTING_KINDS and not (low.is_integer() and high.is_integer()):
        raise InputError(f"The bounds of a {parameter.kind} must be whole numbers; got {low:g} and {high:g}.")
    return checked_number(name, parameter, low), checked_number(name, parameter, high)
