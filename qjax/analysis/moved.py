"""Where the classes that a pickle of the first release names are now."""

import importlib
import sys
import types
from typing import Any

# The module that a pickle names -> each class in it -> the module that holds it today.
_MOVED = {
    "qjax.analysis.solution": {"Solution": "qjax.analysis.steady.solution"},
    "qjax.analysis.blocks": dict.fromkeys(
        ["FundamentalMatrices", "Level", "_BlockSystem"], "qjax.analysis.steady.user_blocks"
    ),
    "qjax.analysis.transients": {"Transient": "qjax.analysis.transient.result"},
    "qjax.analysis.simulation": {"Simulation": "qjax.analysis.simulation.simulating"},
    "qjax.studies.optimizer": {},
    "qjax.studies.optimizer.optimum": {"Optimum": "qjax.optimizer.optimum"},
    "qjax.studies.sweep": {"SweepSummary": "qjax.runner.sweeping"},
}


def forward(package: str) -> None:
    """Let the old modules of a package be imported. A class is loaded only when it is asked for."""
    for old, classes in _MOVED.items():
        if old.startswith(f"{package}."):
            _forward_module(old, classes)


def _forward_module(old: str, classes: dict[str, str]) -> None:
    def find(name: str) -> Any:
        if name not in classes:
            raise AttributeError(f"module {old!r} has no attribute {name!r}")
        return getattr(importlib.import_module(classes[name]), name)

    try:
        module = importlib.import_module(old)
    except ModuleNotFoundError:
        module = sys.modules[old] = types.ModuleType(old)
    vars(module)["__getattr__"] = find
