"""One value of a parameter, read according to its kind."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from qjax.distributions import ARRIVALS, MAP, MMAP, PH, SERVICES, as_arrivals, as_service
from qjax.errors import InputError
from qjax.limits import MAX_THRESHOLD
from qjax.syntax.names import resolve_name
from qjax.syntax.recipes import Parse, Recipe, describe, read_entries, read_process

NUMERIC_KINDS = ("real", "threshold", "size")
COUNTING_KINDS = ("threshold", "size")
# The kind of a name that is no parameter of the model.
CONSTANT = "constant"


@dataclass(frozen=True)
class Option:
    """A value that is not a number. `value` is a recipe only if it depends on other names."""

    label: str
    value: Any
    document: Any

    @property
    def names(self) -> frozenset[str]:
        return self.value.names if isinstance(self.value, Recipe) else frozenset()


def read_option(value: Any, parameter: Any, parse: Parse) -> Option:
    if parameter.kind == "choice":
        options = {str(option): option for option in parameter.options}
        name = resolve_name("choice", str(value) if isinstance(value, int | float) else value, options)
        return Option(name, options[name], name)
    if parameter.kind == "array":
        return _from_recipe(read_entries(value, parameter.ndim, parse))
    is_service = parameter.kind == "service"
    if isinstance(value, str):
        name = resolve_name(
            *(("service time", value, SERVICES) if is_service else ("arrival process", value, ARRIVALS))
        )
        return Option(name, name, name)
    if isinstance(value, PH | MAP | MMAP):
        if value.batch_shape:
            raise InputError("A study takes single processes. To compare several, list them in [sweep].")
        if is_service:
            as_service(value)
        document = {"kind": type(value).__name__.lower()} | {key: getattr(value, key).tolist() for key in value._fields}
        return Option(describe(document), value, document)
    if not isinstance(value, Mapping):
        (as_service if is_service else as_arrivals)(value)
    return _from_recipe(*read_process(value, is_service, parse))


def _from_recipe(recipe: Recipe, label: Any = None) -> Option:
    document = recipe.document()
    value = recipe if recipe.names else recipe.build({})
    if label is None:
        return Option(describe(document), value, document)
    if not isinstance(label, str):
        raise InputError(f"A label must be text in quotes; got {label!r:.60}.")
    return Option(label.strip(), value, document | {"label": label.strip()})


def in_range(parameter: Any, values: Any) -> np.ndarray:
    """Which numbers the parameter can take."""
    return parameter.allows(np.asarray(values, dtype=float))


def check_limit(kind: str, largest: float) -> None:
    if kind in COUNTING_KINDS and largest > MAX_THRESHOLD:
        raise InputError(f"{largest:,.15g} is above the limit of {MAX_THRESHOLD:,} for a {kind}.")


def checked_number(name: str, parameter: Any, number: float) -> float | int:
    """A number that holds at every point, so that a bad one would spoil them all."""
    check_limit(parameter.kind, number)
    if not in_range(parameter, number):
        raise parameter.refusal(name, number)
    return int(number) if parameter.kind in COUNTING_KINDS and number.is_integer() else number


def number_column(kind: str, values: np.ndarray) -> np.ndarray:
    """Thresholds and sizes are stored as integers when all of them are."""
    check_limit(kind, np.max(values, where=np.isfinite(values), initial=0))
    if kind in COUNTING_KINDS and ((np.abs(values) <= MAX_THRESHOLD) & (values == np.floor(values))).all():
        return values.astype(np.int64)
    return values
