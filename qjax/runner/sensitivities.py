"""Derivatives of the results of a batch in its inputs, by forward-mode differentiation through the solver."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qjax.studies.groups import Group
from qjax.studies.study import Study

Results = Callable[[dict[str, Any]], tuple[dict[str, Any], Any]]


def with_derivatives(
    study: Study, group: Group, values: Mapping[str, Any], results: Results
) -> tuple[dict[str, Any], Any]:
    """What `results(values)` gives, with the study's sensitivities and elasticities added."""
    names = list(dict.fromkeys(name for _, _, name in study.derivatives.values()))

    def shifted(shifts: dict[str, Any]) -> tuple[dict[str, Any], Any]:
        return results(_shift(study, group, values, shifts))

    # Points do not affect each other, so one pass shifts an input at all of them. All passes share one compilation.
    slopes = {}
    for name in names:
        direction = {other: jnp.asarray(float(other == name)) for other in names}
        origin = dict.fromkeys(names, jnp.zeros(()))
        columns, slopes[name], code = jax.jvp(shifted, (origin,), (direction,), has_aux=True)
    for column, (kind, result, name) in study.derivatives.items():
        columns[column] = np.asarray(slopes[name][result])
        with np.errstate(all="ignore"):
            if kind == "elasticities":
                columns[column] = columns[column] * values[name] / np.asarray(columns[result])
        columns[column] = np.where(np.isfinite(np.asarray(columns[result])), columns[column], np.nan)
    return columns, code


def _shift(study: Study, group: Group, values: Mapping[str, Any], shifts: Mapping[str, Any]) -> dict[str, Any]:
    """The values with the shifts added, and everything that follows from them made again."""
    moved = {name: values[name] + shift for name, shift in shifts.items() if name not in study.derived}
    for name, expression in study.derived.items():
        parameter = study.model.parameters.get(name)
        if (name in shifts or expression.names & moved.keys()) and not (parameter and parameter.is_count):
            moved[name] = expression.evaluate({**values, **moved}) + shifts.get(name, 0.0)
    for name, recipe in group.recipes.items():
        if recipe.names & moved.keys():
            moved[name] = recipe.build({**values, **moved}, group.orders.get(name))
    return {**values, **moved}
