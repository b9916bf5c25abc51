import gc
import importlib.metadata
import os
import tempfile
from pathlib import Path

import pytest

# The commands keep compiled programs; those of the tests stay out of the user's own cache.
_cache = tempfile.TemporaryDirectory(prefix="qjax-cache-")
os.environ["QJAX_CACHE"] = _cache.name
# Most of the suite's time is compilation, which these halve. test_packaging.py runs without them.
# XLA aborts on a flag that it does not know, and only this release is known to have the second.
_flags = "--xla_backend_optimization_level=0"
if importlib.metadata.version("jaxlib").startswith("0.10."):
    _flags += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", _flags)
gc.set_threshold(100_000, 50, 100)


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests that tests/slow.txt lists")
    parser.addoption("--only-slow", action="store_true", help="run only those")


def pytest_collection_modifyitems(config, items):
    if config.getoption("--slow"):
        return
    lines = Path(__file__).with_name("slow.txt").read_text().splitlines()
    slow = tuple(line for line in lines if line and not line.startswith("#"))
    wants_slow = config.getoption("--only-slow")
    config.hook.pytest_deselected(items=[item for item in items if item.nodeid.startswith(slow) != wants_slow])
    items[:] = [item for item in items if item.nodeid.startswith(slow) == wants_slow]


@pytest.fixture(autouse=True, scope="module")
def _keep_compiled_programs_out_of_collections():
    yield
    gc.freeze()


@pytest.fixture(params=["native", "portable"])
def kernel(request, monkeypatch):
    """Runs a test on each kernel."""
    from qjax.kernels import native

    if request.param == "native" and not native.runnable_variants():
        pytest.skip("the native kernel was not built")
    monkeypatch.setenv("QJAX_KERNEL", request.param)
    return request.param


@pytest.fixture
def compilations(monkeypatch):
    """A list that grows by one for each program that is made, for XLA or for the native runner."""
    import jax

    from qjax.run import point_function

    lowered, lower = [], point_function.lower
    monkeypatch.setattr(point_function, "lower", lambda jaxpr: lowered.append({"fun_name": "program"}) or lower(jaxpr))

    def listen(event, *_, **details):
        if event.endswith("jaxpr_to_mlir_module_duration") and "split_results" not in details["fun_name"]:
            lowered.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield lowered
    jax.monitoring.unregister_event_duration_listener(listen)
