"""The kernel interface, with the derivative rules that both kernels share.

Each rule differentiates the operation's equation, and is written in these same operations. So derivatives of any
order, forward or reverse, run on whichever kernel ran the value, and no iteration is ever differentiated.
The rules belong to the primitives: `custom_jvp` loses its rule in second derivatives of a `scan`.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.interpreters import ad

from qjax.kernels.dispatch import Operation
from qjax.kernels.patterns import ChainPattern, Terms
from qjax.kernels.portable import chains, dense, reduction
from qjax.status import OK


def product(a: Any, b: Any, terms: Terms) -> Array:
    """A sparse bilinear map of two vectors."""
    return _product(a, b, terms=terms)[0]


def matmul(a: Any, b: Any, flips: tuple[bool, bool] = (False, False)) -> Array:
    """`flips` says which of the two to transpose first, which a kernel can do without a copy."""
    return _matmul(a, b, flips=flips)[0]


def geometric(a: Any) -> Array:
    """A + A^2 + A^3 + ..., where the spectral radius of |A| is below 1."""
    return _geometric(a)[0]


def times_geometric(rows: Array, total: Array, a: Array, flip: bool = False) -> Array:
    """`rows @ total`, where `total` is `geometric(a)`. Its derivative goes to `a` with no product of two matrices."""
    return _times_geometric(rows, jax.lax.stop_gradient(total), a, flips=(False, flip))[0]


def stein(a: Any, b: Any, c: Any) -> Array:
    """The solution of X = C + A X B, where the spectral radii of A and B multiply to less than 1."""
    return _stein(a, b, c)[0]


def solve(rates: Any, rhs: Any, pattern: ChainPattern, *, row: bool) -> Array:
    """The solution of x M = rhs if `row`, and of M x = rhs if not, for the M-matrix of `pattern`."""
    return _solve(rates, rhs, pattern=pattern, row=row)[0]


def stationary(rates: Array, pattern: ChainPattern) -> Array:
    """The long-run distribution of a chain that starts in its last state, and is left only at rates like LEAK."""
    return _stationary(rates, pattern=pattern)[0]


class Reduced(NamedTuple):
    status: Array
    G: Array
    R: Array


def reduce(down: Array, local: Array, up: Array, exit: Array | None) -> Reduced:
    """G and R of the repeating blocks. `exit` is each phase's rate of leaving for good.

    The diagonal of `local` is not used. The status is for each phase: one from which the level can drift away is
    unstable, and its row of G and column of R are zero. With `exit=None` the blocks are a user's own: they are checked
    to be a generator, the status is for each point, and a point with no answer is NaN throughout.
    """
    if exit is None:
        return Reduced(*_reduce(down, local, up))
    return Reduced(*reduce_with_visits(down, local, up, exit)[:3])


def reduce_with_visits(down: Array, local: Array, up: Array, exit: Array) -> Sequence[Array]:
    """Also N, the mean time in each phase of a level before the level below is reached: G = N down, R = up N."""
    return _reduce(down, local, up, exit)


_product = Operation(
    (1, 1),
    lambda a, b, terms: [((terms.size,), a.dtype)],
    chains.product,
    lambda terms: ("product", terms.indices, terms.weight),
)
_matmul = Operation(
    (2, 2),
    lambda a, b, flips: [((a.shape[-2 + flips[0]], b.shape[-1 - flips[1]]), a.dtype)],
    dense.flipped_matmul,
    lambda flips: ("matmul", np.array(flips, np.int32)),
)
_times_geometric = Operation(
    (2, 2, 2), lambda rows, *_, flips: [(rows.shape[-2:], rows.dtype)], dense.times_geometric, _matmul.native_call
)
_geometric = Operation((2,), lambda a: [(a.shape[-2:], a.dtype)], dense.geometric, lambda: ("geometric",))
_stein = Operation((2, 2, 2), lambda a, b, c: [(c.shape[-2:], c.dtype)], dense.stein, lambda: ("stein",))
_solve = Operation(
    (1, 1),
    lambda rates, rhs, pattern, row: [((pattern.size,), rhs.dtype)],
    chains.solve,
    lambda pattern, row: ("solve_row" if row else "solve_column", pattern.entries),
)
_stationary = Operation(
    (1,),
    lambda rates, pattern: [((pattern.size,), rates.dtype)],
    chains.stationary,
    lambda pattern: ("stationary", pattern.entries),
)
_reduce = Operation(
    (2, 2, 2, 1),
    lambda down, local, up, *exit: (
        [(down.shape[-1:] if exit else (), jnp.int32)] + [(down.shape[-2:], down.dtype)] * (3 if exit else 2)
    ),
    reduction.reduce,
    lambda: ("reduce",),
)


def is_costly(primitive: Any, *_: Any, **__: Any) -> bool:
    """A policy for `jax.checkpoint`."""
    return primitive in (_reduce.primitive, _stationary.primitive, _solve.primitive)


def _differentiate(operation: Operation, tangent: Callable[..., Array], transpose: Any = None) -> None:
    """`tangent(result, operands, tangents)` sees None for a zero; `transpose(cotangent, *operands)` never sees one."""

    def jvp(operands: Sequence[Any], tangents: Sequence[Any], kernel: str, **params: Any) -> tuple[Any, Any]:
        (result,) = operation.primitive.bind(*operands, kernel=kernel, **params)
        moving = [None if isinstance(t, ad.Zero) else t for t in tangents]
        return [result], [tangent(result, operands, moving, **params)]

    def transposed(cotangents: Sequence[Any], *operands: Any, kernel: str, **params: Any) -> list[Any]:
        if isinstance(cotangents[0], ad.Zero):
            return [None] * len(operands)
        return transpose(cotangents[0], *operands, **params)

    ad.primitive_jvps[operation.primitive] = jvp
    if transpose:
        ad.primitive_transposes[operation.primitive] = transposed


def _sum(*terms: Any) -> Array:
    return functools.reduce(jnp.add, [term for term in terms if term is not None])


def _product_rule(multiply: Callable[..., Array]) -> Callable[..., Array]:
    def tangent(result: Array, operands: Any, tangents: Any, **params: Any) -> Array:
        (a, b), (da, db) = operands, tangents
        return _sum(
            None if da is None else multiply(da, b, **params), None if db is None else multiply(a, db, **params)
        )

    return tangent


def _product_transpose(cotangent: Array, a: Any, b: Any, terms: Terms) -> list[Any]:
    if ad.is_undefined_primal(a):
        return [product(cotangent, b, terms.transposed(0, a.aval.shape[-1])), None]
    return [None, product(cotangent, a, terms.transposed(1, b.aval.shape[-1]))]


def _matmul_transpose(cotangent: Array, a: Any, b: Any, flips: tuple[bool, bool]) -> list[Any]:
    flip_a, flip_b = flips
    if ad.is_undefined_primal(a):
        return [matmul(b, cotangent, (flip_b, True)) if flip_a else matmul(cotangent, b, (False, not flip_b)), None]
    return [None, matmul(cotangent, a, (True, flip_a)) if flip_b else matmul(a, cotangent, (not flip_a, False))]


def _geometric_tangent(total: Array, operands: Any, tangents: Any) -> Array:
    resolvent = total + jnp.eye(total.shape[-1])
    return matmul(matmul(resolvent, tangents[0]), resolvent)


def _times_geometric_tangent(y: Array, operands: Any, tangents: Any, flips: tuple[bool, bool]) -> Array:
    # y = (rows + y) a
    (rows, total, a), (d_rows, _, da) = operands, tangents
    through_a = None if da is None else matmul(rows + y, da, flips)
    return _sum(through_a, times_geometric(_sum(d_rows, through_a), total, a, flips[1]))


def _stein_tangent(x: Array, operands: Any, tangents: Any) -> Array:
    (a, b, _), (da, db, dc) = operands, tangents
    through_a = None if da is None else matmul(da, matmul(x, b))
    through_b = None if db is None else matmul(matmul(a, x), db)
    return stein(a, b, _sum(dc, through_a, through_b))


def _solve_tangent(x: Array, operands: Any, tangents: Any, pattern: ChainPattern, row: bool) -> Array:
    d_rates, d_rhs = tangents
    through_rates = None if d_rates is None else product(d_rates, x, pattern.minus_matrix(row))
    return solve(operands[0], _sum(d_rhs, through_rates), pattern, row=row)


def _stationary_tangent(x: Array, operands: Any, tangents: Any, pattern: ChainPattern) -> Array:
    (rates,), (d_rates,) = operands, tangents
    # dx Q = -x dQ fixes dx up to a multiple of x. Holding the likeliest state still keeps that multiple small.
    likeliest = jnp.argmax(x, axis=-1, keepdims=True)
    held = jnp.concatenate([rates, jnp.where(jnp.arange(pattern.size) == likeliest, 1e60, 0.0)], axis=-1)
    dx = solve(held, product(d_rates, x, pattern.minus_matrix(True)), pattern.with_exits(rates.shape[-1]), row=True)
    return dx - x * dx.sum(-1, keepdims=True)


def _reduce_jvp(operands: Sequence[Any], tangents: Sequence[Any], kernel: str) -> tuple[Any, Any]:
    results = _reduce(*operands)
    tangents = [ad.instantiate_zeros(tangent) for tangent in tangents]
    if len(operands) == 4:
        moved = _reduce_tangents(results, *tangents)
    else:
        # Points with no answer get zero blocks, so that their NaNs reach no derivative.
        solved, no_exit = (results[0] == OK)[..., None, None], jnp.zeros(operands[0].shape[:-1])
        blocks, tangents = ([jnp.where(solved, block, 0.0) for block in part] for part in (operands, tangents))
        moved = _reduce_tangents(_reduce(*blocks, no_exit), *tangents, no_exit)[:2]
    return results, [ad.Zero(jax.typeof(results[0]).to_tangent_aval()), *moved]


def _reduce_tangents(results: Sequence[Array], *tangents: Array) -> list[Array]:
    # With U = local + up G: N = (-U)^-1, so dN = N dU N, and dU solves a Stein equation.
    (_, g, r, visits), (d_down, d_local, d_up, d_exit) = results, tangents
    d_outflow = (d_down + d_local + d_up).sum(-1) + d_exit
    d_u = stein(r, g, d_local - d_outflow[..., None] * np.eye(g.shape[-1]) + matmul(d_up, g) + matmul(r, d_down))
    d_g, d_r = matmul(visits, d_down + matmul(d_u, g)), matmul(d_up + matmul(r, d_u), visits)
    return [d_g, d_r, matmul(matmul(visits, d_u), visits)]


_differentiate(_product, _product_rule(product), _product_transpose)
_differentiate(_matmul, _product_rule(matmul), _matmul_transpose)
_differentiate(_geometric, _geometric_tangent)
_differentiate(
    _times_geometric,
    _times_geometric_tangent,
    lambda cotangent, rows, total, a, flips: [times_geometric(cotangent, total, a, not flips[1]), None, None],
)
_differentiate(_stein, _stein_tangent, lambda cotangent, a, b, c: [None, None, stein(a.mT, b.mT, cotangent)])
_differentiate(
    _solve,
    _solve_tangent,
    lambda cotangent, rates, rhs, pattern, row: [None, solve(rates, cotangent, pattern, row=not row)],
)
_differentiate(_stationary, _stationary_tangent)
ad.primitive_jvps[_reduce.primitive] = _reduce_jvp
