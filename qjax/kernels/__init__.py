"""Batched linear algebra for Markov chains: one interface, a portable JAX kernel, and its native CPU twin.

Every operation takes any leading batch axes and real or complex numbers, and composes with JAX's transformations.
"""

from qjax.kernels.dispatch import jit_by_kernel, runs_natively, selected_kernel
from qjax.kernels.operations import (
    geometric,
    is_costly,
    matmul,
    product,
    reduce,
    reduce_with_visits,
    solve,
    stationary,
    stein,
    times_geometric,
)
from qjax.kernels.patterns import ChainPattern, Terms
from qjax.kernels.portable.dense import LEAK

__all__ = [
    "LEAK",
    "ChainPattern",
    "Terms",
    "geometric",
    "is_costly",
    "jit_by_kernel",
    "matmul",
    "product",
    "reduce",
    "reduce_with_visits",
    "runs_natively",
    "selected_kernel",
    "solve",
    "stationary",
    "stein",
    "times_geometric",
]
