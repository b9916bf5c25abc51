"""A function of one point as a flat list of instructions on single numbers, made from its jaxpr.

The JAX code stays the only statement of the mathematics; a program is one more way to run it, with no compiler.
The passes over single instructions, and the machine that runs them, are in kernels/native.
"""

from qjax.program.instructions import Program
from qjax.program.lowering import Types, lower, types_of
from qjax.program.writer import NotLowerable

__all__ = ["NotLowerable", "Program", "Types", "lower", "types_of"]
