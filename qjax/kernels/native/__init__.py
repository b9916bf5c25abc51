"""The C++ kernel for CPUs: finds the widest library that this processor runs, and calls it through `jax.ffi`."""

import ctypes
import functools
import os
from collections.abc import Sequence
from pathlib import Path

import jax
from jax.typing import ArrayLike
from numpy._core._multiarray_umath import __cpu_features__

from qjax.kernels.native.build import HERE, library_name, source_hash

# Widest first, with what each needs of the processor.
VARIANTS = {"avx512": ("AVX512F", "AVX512DQ", "FMA3"), "avx2": ("AVX2", "FMA3"), "baseline": ()}


@functools.cache
def _load(variant: str) -> ctypes.CDLL | str:
    """The library, or why it cannot be used and what to do."""
    # QJAX_NATIVE_FOLDER lets the tests swap in a sanitised build.
    folder = Path(os.environ.get("QJAX_NATIVE_FOLDER", HERE))
    path = folder / library_name(variant)
    rebuild = f"Install qjax again, or run: python {HERE / 'build.py'}"
    stale = f"it was built from other source than that in {HERE}. {rebuild}"
    if not all(__cpu_features__.get(feature) for feature in VARIANTS[variant]):
        return "this processor cannot run it."
    if not path.exists():
        is_stale = any(folder.glob(f"kernel_{variant}*.so"))
        return stale if is_stale else "it was not built. Install a C++ compiler, and then qjax again."
    try:
        library = ctypes.CDLL(str(path))
    except OSError as error:
        return f"it did not load ({error}). {rebuild}"
    if not hasattr(library, "qjax_sources"):
        return stale
    library.qjax_sources.restype = ctypes.c_char_p
    return library if library.qjax_sources().decode() == source_hash() else stale


def obstacle(variant: str = "baseline") -> str | None:
    """Why a variant cannot be used, and what to do about it."""
    found = _load(variant)
    return found if isinstance(found, str) else None


@functools.cache
def runnable_variants() -> tuple[str, ...]:
    """Widest first."""
    return tuple(variant for variant in VARIANTS if not obstacle(variant))


def _library(variant: str) -> ctypes.CDLL:
    library = _load(variant)
    assert not isinstance(library, str)
    return library


@functools.cache
def _register(variant: str) -> str:
    target = f"qjax_{variant}"
    jax.ffi.register_ffi_target(target, jax.ffi.pycapsule(_library(variant).qjax_kernel), platform="cpu")
    return target


def threads() -> int:
    variants = runnable_variants()
    return _library(variants[0]).qjax_threads() if variants else os.cpu_count() or 1


def call(
    variant: str, operation: str, results: Sequence[jax.ShapeDtypeStruct], *operands: ArrayLike
) -> Sequence[jax.Array]:
    return jax.ffi.ffi_call(_register(variant), results)(*operands, operation=operation)
