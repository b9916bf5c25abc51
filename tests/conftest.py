import os
import tempfile

import pytest

# The commands keep compiled programs; those of the tests stay out of the user's own cache.
_cache = tempfile.TemporaryDirectory(prefix="qjax-cache-")
os.environ["QJAX_CACHE"] = _cache.name


@pytest.fixture(params=["native", "portable"])
def kernel(request, monkeypatch):
    """Runs a test on each kernel."""
    from qjax.kernels import native

    if request.param == "native" and not native.runnable_variants():
        pytest.skip("the native kernel was not built")
    monkeypatch.setenv("QJAX_KERNEL", request.param)
    return request.param
