"""Turns a portable function and its native twin into one JAX primitive, which picks between them as it is lowered."""

import functools
import math
import os
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from qjax.errors import InputError, unknown_name
from qjax.kernels import native

Shapes = Sequence[tuple[tuple[int, ...], Any]]


def selected_kernel() -> str:
    """What a CPU runs: "portable", or a variant of the native kernel. Other devices always run the portable one."""
    asked = os.environ.get("QJAX_KERNEL", "").strip().lower()
    if asked == "portable":
        return asked
    variants = native.runnable_variants()
    if not asked and not variants:
        _say_not_built()
    if not asked:
        return variants[0] if variants else "portable"
    if asked not in ("native", *native.LANES):
        raise unknown_name("QJAX_KERNEL", asked, ["native", "portable", *native.LANES])
    if not variants or asked not in ("native", *variants):
        raise InputError(f"QJAX_KERNEL={asked} was not built here, or this processor cannot run it. Unset it.")
    return variants[0] if asked == "native" else asked


def runs_natively() -> bool:
    return selected_kernel() != "portable" and jax.default_backend() == "cpu"


@functools.cache
def _say_not_built() -> None:
    """pip hides what a build prints, so the user learns it here."""
    if jax.default_backend() == "cpu":
        warnings.warn(
            "qjax is using its portable kernel, which is several times slower, as the native one was not built. "
            "Install a C++ compiler and then qjax again, or set QJAX_KERNEL=portable to silence this.",
            stacklevel=2,
        )


def jit_by_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit` with a static first argument, compiled apart for each kernel, and refused in 32-bit mode."""

    def named(kernel: str, static: Any, *arguments: Any) -> Any:
        return function(static, *arguments)

    named.__name__ = function.__name__
    compiled = jax.jit(named, static_argnums=(0, 1))

    @functools.wraps(function)
    def call(static: Any, *arguments: Any) -> Any:
        if not jax.config.read("jax_enable_x64"):
            raise InputError(
                "qjax needs JAX's 64-bit mode. Unset JAX_ENABLE_X64, set it to 1, "
                'or call jax.config.update("jax_enable_x64", True) before you solve.'
            )
        return compiled(selected_kernel(), static, *arguments)

    return call


class Operation:
    """A kernel operation. `ranks` are the operands' numbers of axes after the batch axes.

    `results(*operands, **params)` gives the shape and type of each result for one point. `portable` and the native
    call see exactly one batch axis. `native_call(**params)` gives the C++ operation's name and its constant operands.
    """

    def __init__(
        self,
        ranks: Sequence[int],
        results: Callable[..., Shapes],
        portable: Callable[..., Any],
        native_call: Callable[..., tuple[Any, ...]],
    ) -> None:
        self.ranks, self.results, self.portable, self.native_call = ranks, results, portable, native_call
        self.primitive = primitive = Primitive(f"qjax_{portable.__name__}")
        primitive.multiple_results = True
        primitive.def_abstract_eval(self._abstract)
        primitive.def_impl(lambda *operands, **params: self._eager(tuple(params.items()))(*operands))
        batching.primitive_batchers[primitive] = self._batched
        for platform, lower in (("cpu", self._run), (None, functools.partial(self._run, on_cpu=False))):
            mlir.register_lowering(primitive, mlir.lower_fun(lower, multiple_results=True), platform=platform)

    def __call__(self, *operands: Any, **params: Any) -> Sequence[jax.Array]:
        dtype = jnp.result_type(float, *operands)
        splits = [jnp.ndim(operand) - rank for operand, rank in zip(operands, self.ranks, strict=False)]
        batch = jnp.broadcast_shapes(*(jnp.shape(x)[:split] for x, split in zip(operands, splits, strict=True)))
        alike = [
            jnp.broadcast_to(jnp.asarray(x).astype(dtype), batch + jnp.shape(x)[split:])
            for x, split in zip(operands, splits, strict=True)
        ]
        return self.primitive.bind(*alike, kernel=selected_kernel(), **params)

    @functools.cache  # noqa: B019  (operations are module constants)
    def _eager(self, params: tuple[tuple[str, Any], ...]) -> Callable[..., Any]:
        return jax.jit(functools.partial(self.primitive.bind, **dict(params)))

    def _batch(self, operands: Sequence[Any]) -> tuple[int, ...]:
        return operands[0].shape[: operands[0].ndim - self.ranks[0]]

    def _abstract(self, *operands: Any, kernel: str, **params: Any) -> list[Any]:
        batch = self._batch(operands)
        return [jax.core.ShapedArray(batch + shape, dtype) for shape, dtype in self.results(*operands, **params)]

    def _batched(self, operands: Sequence[Any], axes: Sequence[int | None], **params: Any) -> tuple[Any, Any]:
        size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
        in_front = [
            jnp.broadcast_to(x, (size, *x.shape)) if axis is None else jnp.moveaxis(x, axis, 0)
            for x, axis in zip(operands, axes, strict=True)
        ]
        results = self.primitive.bind(*in_front, **params)
        return results, [0] * len(results)

    def _run(self, *operands: Any, kernel: str, on_cpu: bool = True, **params: Any) -> list[jax.Array]:
        batch = self._batch(operands)
        points = math.prod(batch)
        shapes = self.results(*operands, **params)
        if not points or not any(math.prod(shape) for shape, _ in shapes):
            return [jnp.zeros(batch + shape, dtype) for shape, dtype in shapes]
        flat = [x.reshape(points, *x.shape[len(batch) :]) for x in operands]
        if on_cpu and kernel != "portable":
            name, *constants = self.native_call(**params)
            types = [jax.ShapeDtypeStruct((points, *shape), dtype) for shape, dtype in shapes]
            results = native.call(kernel, name, types, *flat, *constants)
        else:
            results = jax.tree.leaves(self.portable(*flat, **params))
        return [x.reshape(batch + x.shape[1:]) for x in results]
