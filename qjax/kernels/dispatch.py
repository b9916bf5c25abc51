"""Turns a portable function and its native twin into one JAX primitive, which picks between them as it is lowered."""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jax.typing import ArrayLike, DTypeLike

from qjax.kernels import native
from qjax.kernels.choice import selected_kernel
from qjax.kernels.programs import jit_by_kernel

Shapes = Sequence[tuple[tuple[int, ...], DTypeLike]]
OPERATIONS: dict[Primitive, "Operation"] = {}


@jit_by_kernel
def _bind(call: tuple[Primitive, tuple[tuple[str, Hashable], ...]], *operands: Array) -> Sequence[Array]:
    primitive, params = call
    return primitive.bind(*operands, **dict(params))


class Operation:
    """A kernel operation. `ranks` are the operands' numbers of axes after the batch axes.

    `results(*operands, **params)` gives the shape and type of each result for one point. `portable` and the native
    call see exactly one batch axis. `native_call(**params)` gives the C++ operation's name and its constant operands.
    """

    def __init__(
        self,
        name: str,
        ranks: Sequence[int],
        results: Callable[..., Shapes],
        portable: Callable[..., Array | tuple[Array, ...]],
        native_call: Callable[..., tuple[Any, ...]] | None = None,
    ) -> None:
        self.ranks = ranks
        self.results = results
        self.portable = portable
        self.native_call = native_call
        self.primitive = primitive = Primitive(f"qjax_{name}")
        OPERATIONS[primitive] = self
        primitive.multiple_results = True
        primitive.def_abstract_eval(self._abstract)
        primitive.def_impl(self._eager)
        batching.primitive_batchers[primitive] = self._batched
        for platform, lower in (("cpu", self._run), (None, functools.partial(self._run, on_cpu=False))):
            mlir.register_lowering(primitive, mlir.lower_fun(lower, multiple_results=True), platform=platform)

    def __call__(self, *operands: ArrayLike, **params: Hashable) -> Sequence[Array]:
        dtype = jnp.result_type(float, *operands)
        splits = [jnp.ndim(operand) - rank for operand, rank in zip(operands, self.ranks, strict=False)]
        batch = jnp.broadcast_shapes(*(jnp.shape(x)[:split] for x, split in zip(operands, splits, strict=True)))
        alike = [
            jnp.broadcast_to(jnp.asarray(x).astype(dtype), batch + jnp.shape(x)[split:])
            for x, split in zip(operands, splits, strict=True)
        ]
        return self.primitive.bind(*alike, kernel=selected_kernel(), **params)

    def _eager(self, *operands: Array, **params: Hashable) -> Sequence[Array]:
        with jax.disable_jit(False):  # a primitive runs only as a compiled program
            return _bind((self.primitive, tuple(params.items())), *operands)

    def batch_of(self, operands: Sequence[Array | jax.ShapeDtypeStruct]) -> tuple[int, ...]:
        return operands[0].shape[: operands[0].ndim - self.ranks[0]]

    def _abstract(self, *operands: Array, kernel: str, **params: Hashable) -> list[jax.core.ShapedArray]:
        batch = self.batch_of(operands)
        return [jax.core.ShapedArray(batch + shape, dtype) for shape, dtype in self.results(*operands, **params)]

    def _batched(
        self, operands: Sequence[Array], axes: Sequence[int | None], **params: Hashable
    ) -> tuple[Sequence[Array], list[int]]:
        size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
        in_front = [
            jnp.broadcast_to(x, (size, *x.shape)) if axis is None else jnp.moveaxis(x, axis, 0)
            for x, axis in zip(operands, axes, strict=True)
        ]
        results = self.primitive.bind(*in_front, **params)
        return results, [0] * len(results)

    def _run(self, *operands: Array, kernel: str, on_cpu: bool = True, **params: Hashable) -> list[Array]:
        batch = self.batch_of(operands)
        points = math.prod(batch)
        shapes = self.results(*operands, **params)
        if not points or not any(math.prod(shape) for shape, _ in shapes):
            return [jnp.zeros(batch + shape, dtype) for shape, dtype in shapes]
        flat = [x.reshape(points, *x.shape[len(batch) :]) for x in operands]
        if on_cpu and kernel != "portable" and self.native_call:
            name, *constants = self.native_call(**params)
            # The C++ gives numbers of one type, even for a status.
            types = [jax.ShapeDtypeStruct((points, *shape), operands[0].dtype) for shape, _ in shapes]
            results = native.call(kernel, name, types, *flat, *constants)
            results = [x if x.dtype == to else x.real.astype(to) for x, (_, to) in zip(results, shapes, strict=True)]
        else:
            results = jax.tree.leaves(self.portable(*flat, **params))
        return [x.reshape(batch + x.shape[1:]) for x in results]
