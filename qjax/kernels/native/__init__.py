"""The C++ kernel for CPUs: finds the widest library that this processor runs, and calls it through `jax.ffi`."""

import ctypes
import functools
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax

LANES = {"avx512": 8, "avx2": 4, "baseline": 2}


def _open(variant: str) -> ctypes.CDLL | None:
    # QJAX_NATIVE_FOLDER lets the tests swap in a sanitised build.
    folder = Path(os.environ.get("QJAX_NATIVE_FOLDER", Path(__file__).parent))
    try:
        return ctypes.CDLL(str(folder / f"kernel_{variant}.so"))
    except OSError:
        return None


@functools.cache
def runnable_variants() -> tuple[str, ...]:
    """The variants that were built and that this processor runs, widest first."""
    baseline = _open("baseline")
    widest = baseline.qjax_widest_lanes() if baseline else 0
    return tuple(variant for variant, lanes in LANES.items() if lanes <= widest and _open(variant))


@functools.cache
def _register(variant: str) -> str:
    library = _open(variant)
    assert library is not None
    target = f"qjax_{variant}"
    jax.ffi.register_ffi_target(target, jax.ffi.pycapsule(library.qjax_kernel), platform="cpu")
    return target


def threads() -> int:
    baseline = _open("baseline")
    return baseline.qjax_threads() if baseline else os.cpu_count() or 1


def call(variant: str, operation: str, results: Sequence[Any], *operands: Any) -> Sequence[jax.Array]:
    return jax.ffi.ffi_call(_register(variant), results)(*operands, operation=operation)
