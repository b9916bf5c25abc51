"""Prints the public interface of the qjax that is installed. Its output for each release is data/interface-*.json."""

import dataclasses
import inspect
import json

from released_studies import flags, own_queue, results, signature

import qjax


def public(names):
    return sorted({name for name in names if not name.startswith("_")})


def arguments(value):
    """None for what cannot be called, or is Python's own."""
    is_ours = (getattr(value, "__module__", None) or "").startswith("qjax") and callable(value)
    is_error = inspect.isclass(value) and issubclass(value, Exception)
    return signature(value) if is_ours and not is_error else None


def members(kind, examples):
    """Those that only an instance has are read from the examples."""
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    attributes = [name for it in examples if type(it) is kind for name in getattr(it, "__dict__", ())]
    return {name: arguments(getattr(kind, name, None)) for name in public([*dir(kind), *fields, *attributes])}


def interface():
    made = results()
    examples = [*made.pop("processes"), *made.values(), own_queue(), qjax.Transition("arrival", 1.0)]
    named = {name: getattr(qjax, name) for name in qjax.__all__}
    return {
        "names": {name: arguments(value) for name, value in named.items()},
        "members": {name: members(value, examples) for name, value in named.items() if inspect.isclass(value)},
        "flags": flags(),
    }


if __name__ == "__main__":
    parts = [
        f"{json.dumps(part)}: {{\n"
        + ",\n".join(f"{json.dumps(key)}: {json.dumps(it)}" for key, it in table.items())
        + "\n}"
        for part, table in interface().items()
    ]
    print("{" + ",\n".join(parts) + "}")
