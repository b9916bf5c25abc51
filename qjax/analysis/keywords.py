"""The keywords of a call, read into a value for each of the model's parameters."""

from collections.abc import Mapping
from typing import Any

from qjax.errors import InputError, unknown_name
from qjax.language import Model


def read_keywords(model: Model, params: Mapping[str, Any]) -> dict[str, Any]:
    for name in params:
        if name not in model.parameters:
            raise unknown_name(f"parameter of {model.name}:", name, model.parameters)
    values = {name: it.default if params.get(name) is None else params[name] for name, it in model.parameters.items()}
    if missing := [name for name, it in model.parameters.items() if it.required and values[name] is None]:
        wanted = "; ".join(f"{name} ({model.parameters[name].describe()})" for name in missing)
        raise InputError(f"Missing parameter{'s' * (len(missing) > 1)} of {model.name}: {wanted}.")
    return {name: value for name, value in values.items() if value is not None}
