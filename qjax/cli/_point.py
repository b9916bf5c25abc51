"""`MODEL name=value ...`, read by the rules of a study's [params]."""

import contextlib
import json
from collections.abc import Iterable, Sequence
from typing import Any

from qjax.calls.keywords import build
from qjax.errors import InputError
from qjax.language import Model
from qjax.studies.model_file import load_model
from qjax.studies.scope import Scope
from qjax.studies.values import checked_number
from qjax.syntax.names import resolve_name
from qjax.syntax.recipes import Recipe
from qjax.syntax.text import as_number, located
from qjax.syntax.toml_text import parse_toml


def read_point(reference: str, assignments: Sequence[str]) -> tuple[Model, dict[str, Any]]:
    """The model, and its parameters as `solve` takes them."""
    model, _ = load_model(reference)
    scope = Scope(model)
    params: dict[str, Any] = {}
    for assignment in assignments:
        key, equals, text = map(str.strip, assignment.partition("="))
        if not (key and equals and text):
            raise InputError(
                f"Expected name=value, with no spaces; got {assignment!r:.60}. Put a list or a table in quotes."
            )
        name = resolve_name("parameter", key, model.parameters)
        if name in params:
            raise InputError(f"{name!r} is given twice.")
        with located(f"{assignment:.60}"):
            params[name] = _read_value(scope, name, text)
    for name, value in params.items():
        if isinstance(value, Recipe):
            with located(name):
                params[name] = build(value, params)
    return model, params


def read_measures(model: Model, names: Iterable[str]) -> list[str] | None:
    """The exact names of the measures asked for; None if none was."""
    return list(dict.fromkeys(map(Scope(model).measure, names))) or None


def _read_value(scope: Scope, name: str, text: str) -> Any:
    if not scope.is_numeric(name):
        return scope.option(name, _parse(text)).value
    if text[0] in "[{":
        raise InputError("Expected one number. For several, write a study and use `qjax sweep`.")
    return checked_number(name, scope.parameters[name], as_number(text))


def _parse(text: str) -> Any:
    if text[0] not in "[{":
        return text.strip("\"'")
    with contextlib.suppress(ValueError, RecursionError):
        return json.loads(text)
    return parse_toml(f"value = {text}")["value"]
