"""The C++ kernel for CPUs: finds the widest library that this processor runs, and calls it through `jax.ffi`."""

import contextlib
import ctypes
import functools
import os
import signal
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike
from numpy._core._multiarray_umath import __cpu_features__

from qjax.kernels.native.build import HERE, how_to_build, library_name, source_hash

# Widest first, with what each needs of the processor.
VARIANTS = {"avx512": ("AVX512F", "AVX512DQ", "FMA3"), "avx2": ("AVX2", "FMA3"), "baseline": ()}


@functools.cache
def _load(variant: str) -> ctypes.CDLL | str:
    """The library, or why it cannot be used and what to do."""
    # QJAX_NATIVE_FOLDER lets the tests swap in a sanitised build.
    folder = Path(os.environ.get("QJAX_NATIVE_FOLDER", HERE))
    path = folder / library_name(variant)
    rebuild = how_to_build()
    stale = f"it was built from other source than that in {HERE}. {rebuild}"
    if not all(__cpu_features__.get(feature) for feature in VARIANTS[variant]):
        return "this processor cannot run it."
    if not path.exists():
        is_stale = any(folder.glob(f"kernel_{variant}*.so"))
        return stale if is_stale else f"it was not built. {rebuild}"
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


class _Batch(ctypes.Structure):
    """See machine.h."""

    _fields_ = (
        ("inputs", ctypes.POINTER(ctypes.c_void_p)),
        ("strides", ctypes.POINTER(ctypes.c_int64)),
        ("outputs", ctypes.POINTER(ctypes.c_void_p)),
        ("points", ctypes.c_int64),
        ("rows", ctypes.c_void_p),
    )

    @classmethod
    def of(cls, inputs: Sequence[np.ndarray], outputs: Sequence[np.ndarray], rows: np.ndarray) -> "_Batch":
        def addresses(arrays: Sequence[np.ndarray]) -> ctypes.Array[ctypes.c_void_p]:
            return (ctypes.c_void_p * len(arrays))(*(it.ctypes.data for it in arrays))

        assert rows.dtype == np.int64 and rows.flags.c_contiguous
        strides = (ctypes.c_int64 * len(inputs))(*(it.shape[1] * (len(it) > 1) for it in inputs))
        return cls(addresses(inputs), strides, addresses(outputs), len(rows), rows.ctypes.data)


def _start_of(array: np.ndarray) -> object:
    """Several times faster than `array.ctypes`."""
    return ctypes.byref(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type]


def _check(outcome: int) -> None:
    if outcome:
        raise MemoryError("qjax ran out of memory in its native kernel.") if outcome == 1 else KeyboardInterrupt


def run(
    variant: str, program: np.ndarray, inputs: Sequence[np.ndarray], outputs: Sequence[np.ndarray], rows: np.ndarray
) -> None:
    """Run an encoded program on some rows of contiguous doubles. An input with one row is shared by all points."""
    if len(rows):
        _check(_library(variant).qjax_run(_start_of(program), ctypes.byref(_Batch.of(inputs, outputs, rows))))


def run_point(variant: str, program: np.ndarray, inputs: np.ndarray, outputs: int) -> np.ndarray:
    """From the inputs of one point, laid end to end, to its outputs."""
    results = np.empty(outputs)
    _check(_library(variant).qjax_run_point(_start_of(program), _start_of(inputs), _start_of(results)))
    return results


def run_walks(
    variant: str, sizes: Sequence[int], arrays: Sequence[tuple[np.ndarray, type]], shape: tuple[int, ...]
) -> np.ndarray:
    """`sizes` and `arrays`, each with its type, are the fields of `Walks` before its results, of this shape."""
    results = np.empty(shape)
    held = [*(np.ascontiguousarray(array, dtype) for array, dtype in arrays), results]
    fields = np.array([*sizes, *(array.ctypes.data for array in held)], np.uint64)
    _check(_library(variant).qjax_walk(ctypes.c_void_p(fields.ctypes.data)))
    return results


class CodeSize(NamedTuple):
    words: int
    slots: int
    kernel_calls: int


def code_size(variant: str, program: np.ndarray, inputs: Sequence[np.ndarray]) -> CodeSize:
    """Of the code that the runner makes of a program for these inputs."""
    sizes = np.zeros(3, np.int64)
    rows = np.arange(max(map(len, inputs)))
    batch = _Batch.of(inputs, [], rows)
    _check(_library(variant).qjax_measure(_start_of(program), ctypes.byref(batch), _start_of(sizes)))
    return CodeSize(*sizes.tolist())


@contextlib.contextmanager
def interruptible(variant: str) -> Iterator[None]:
    """Within the block, Ctrl-C stops the native code too. Python alone would wait for that to return."""
    is_main = threading.current_thread() is threading.main_thread()
    if variant == "portable" or not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    library = _library(variant)
    library.qjax_listen(True)
    try:
        yield
    finally:
        library.qjax_listen(False)
