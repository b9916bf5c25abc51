"""Imports point one way, and the public names are the promised ones."""

import ast
from pathlib import Path

import qjax

LAYERS = ["_version", "errors", "limits", "status", "arrays", "kernels", "devices", "qbd", "distributions", "language"]
LAYERS += ["syntax", "models", "analysis", "results", "studies", "optimizer", "runner", "plots", "cli", "__main__"]
PUBLIC = """
__version__ solve Solution fundamental_matrices solve_qbd Level transient simulate sweep load optimize get_model
PH MAP MMAP Status InputError ModelError Model Transition deterministic Queue
Real Threshold Size Choice Array Arrivals Service Mean Flow Ratio Formula Share Period Count Wait Occupancy
"""


def imports_by_layer():
    root = Path(qjax.__file__).parent
    for path in root.rglob("*.py"):
        layer = path.relative_to(root).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import | ast.ImportFrom) else []
            names = [f"{node.module}.{name}" for name in names] if isinstance(node, ast.ImportFrom) else names
            yield from ((path, layer, name.split(".")[1]) for name in names if name.startswith("qjax."))


def test_imports_point_down():
    found = [entry for entry in imports_by_layer() if entry[1] != "__init__"]
    assert len(found) > 100
    assert [(path, used) for path, layer, used in found if LAYERS.index(used) > LAYERS.index(layer)] == []


def test_a_model_knows_only_the_language():
    assert {used for _, layer, used in imports_by_layer() if layer == "models"} == {"errors", "language", "models"}


def test_the_public_names():
    assert set(qjax.__all__) == set(PUBLIC.split())
    assert all(getattr(qjax, name) for name in qjax.__all__)
