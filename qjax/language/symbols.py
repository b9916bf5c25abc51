"""Parameters as a model sees them: symbols, whose arithmetic is recorded once and then run on every point."""

import math
import numbers
import operator
import zlib
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from qjax.errors import ModelError

_ARITHMETIC = {"add": operator.add, "subtract": operator.sub, "multiply": operator.mul, "divide": operator.truediv}


class Expr:
    """`template` is a tree of functions over parameters, and `slots` are the constants and indices at its leaves.

    `sample` is the value at one generic point, by which equal expressions are recognised however they were written.
    `low` and `high` bound the value at every valid point.
    """

    __slots__ = ("high", "low", "sample", "slots", "template")

    def __init__(self, template: tuple, slots: tuple, sample: float, low: float, high: float) -> None:
        self.template, self.slots, self.sample, self.low, self.high = template, slots, sample, low, high

    @property
    def key(self) -> tuple:
        return self.template, self.slots

    @property
    def is_constant(self) -> bool:
        return self.template == ("constant",)

    def __add__(self, other: Any) -> Any:
        return _arithmetic(operator.add, self, other)

    def __radd__(self, other: Any) -> Any:
        return _arithmetic(operator.add, other, self)

    def __sub__(self, other: Any) -> Any:
        return _arithmetic(operator.sub, self, other)

    def __rsub__(self, other: Any) -> Any:
        return _arithmetic(operator.sub, other, self)

    def __mul__(self, other: Any) -> Any:
        return _arithmetic(operator.mul, self, other)

    def __rmul__(self, other: Any) -> Any:
        return _arithmetic(operator.mul, other, self)

    def __truediv__(self, other: Any) -> Any:
        return _arithmetic(operator.truediv, self, other)

    def __rtruediv__(self, other: Any) -> Any:
        return _arithmetic(operator.truediv, other, self)

    def __neg__(self) -> Any:
        return -1 * self

    def __abs__(self) -> "Expr":
        return apply(jnp.abs, self)

    def __pow__(self, power: Any) -> Any:
        if isinstance(power, int) and 0 <= power <= 4:
            return math.prod([self] * int(power), start=ONE)
        return apply(jnp.power, self, power)

    def __rpow__(self, base: Any) -> "Expr":
        return apply(jnp.power, base, self)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if any(np.ndim(operand) for operand in inputs):
            return getattr(ufunc, method)(*(np.asarray(operand, dtype=object) for operand in inputs), **options)
        inputs = tuple(x.item() if isinstance(x, np.generic | np.ndarray) else x for x in inputs)
        if hasattr(operator, name := _COMPARISONS.get(ufunc.__name__, "")):
            return getattr(operator, name)(*inputs)
        if ufunc.__name__ in _ARITHMETIC:
            return _ARITHMETIC[ufunc.__name__](*inputs)
        return apply(getattr(jnp, ufunc.__name__), *inputs)

    def _has_no_value(self, *_: Any) -> Any:
        raise ModelError(
            "A parameter has no single value here, so it cannot be tested with `if`, `min` or `max`, or passed to "
            "`math` or `jax.numpy`. Use NumPy, as in np.minimum(p.a, p.b). Multiply a rate by a comparison with a "
            "Threshold, as in p.mu * (s.n >= p.N). A parameter that shapes the states is a Size or a Choice."
        )

    __bool__ = __float__ = __index__ = __jax_array__ = _has_no_value
    __lt__ = __le__ = __gt__ = __ge__ = __eq__ = __ne__ = _has_no_value
    __hash__ = object.__hash__


_COMPARISONS = {"less": "lt", "less_equal": "le", "greater": "gt", "greater_equal": "ge", "equal": "eq"}


def generic_value(*seed: Any) -> float:
    """A number between 0.1 and 0.9 that has nothing to do with any other, and is the same in every process."""
    return 0.1 + 0.8 * (math.sin(zlib.crc32(repr(seed).encode())) * 1e3 % 1)


def constant(value: float) -> Expr:
    return Expr(("constant",), (value,), value, value, value)


ZERO, ONE = constant(0.0), constant(1.0)


def as_expr(value: Any) -> Expr:
    if isinstance(value, Expr):
        return value
    if isinstance(value, numbers.Real | np.bool_) or (getattr(value, "shape", None) == () and hasattr(value, "item")):
        return constant(float(value))
    raise ModelError(f"Expected a number, or arithmetic on the parameters; got {value!r:.60}.")


def scalar(name: str, low: float, high: float) -> Expr:
    return Expr(("scalar", name), (), generic_value(name), low, high)


def entry(name: str, index: int, low: float, high: float, sample: float | None = None) -> Expr:
    """One entry of a flattened array."""
    return Expr(("entry", name), (index,), generic_value(name, index) if sample is None else sample, low, high)


def apply(function: Callable[..., Any], *operands: Any, low: float = -math.inf, high: float = math.inf) -> Expr:
    """Any elementwise function of JAX arrays."""
    parts = [as_expr(operand) for operand in operands]
    sample = generic_value(function.__name__, [f"{part.sample:.11e}" for part in parts])
    slots = tuple(slot for part in parts for slot in part.slots)
    return Expr((function, *(part.template for part in parts)), slots, sample, low, high)


def is_close(a: float, b: float) -> bool:
    return math.isclose(a, b, rel_tol=1e-12)


def _arithmetic(function: Callable[[Any, Any], Any], left: Any, right: Any) -> Any:
    if not (isinstance(left, Expr | numbers.Real | np.bool_) and isinstance(right, Expr | numbers.Real | np.bool_)):
        return NotImplemented
    a, b = as_expr(left), as_expr(right)
    sample = function(a.sample, b.sample)
    if a.low == a.high and b.low == b.high:
        return constant(sample)
    adds = function is operator.add or function is operator.sub
    if b.low == b.high == (0 if adds else 1):
        return a
    if a.low == a.high == (0 if adds else 1) and function in (operator.add, operator.mul):
        return b
    if not adds and (a.low == a.high == 0 or b.low == b.high == 0):
        return ZERO
    low, high = -math.inf, math.inf
    if math.isfinite(a.low + a.high + b.low + b.high) and (function is not operator.truediv or b.low > 0):
        corners = function(a.low, b.low), function(a.low, b.high), function(a.high, b.low), function(a.high, b.high)
        low, high = min(corners), max(corners)
    return Expr((function, a.template, b.template), a.slots + b.slots, sample, low, high)


class ThresholdSymbol(Expr):
    """A threshold plus `shift`. Comparing it with a count gives a chance: 0 or 1 where the threshold is whole."""

    __slots__ = ("plain", "shift")

    def __init__(self, plain: Expr, shift: int = 0) -> None:
        shifted = plain + shift
        super().__init__(shifted.template, shifted.slots, shifted.sample, shifted.low, shifted.high)
        self.plain, self.shift = plain, shift

    def __add__(self, other: Any) -> Any:
        whole = isinstance(other, numbers.Integral)
        return ThresholdSymbol(self.plain, self.shift + int(other)) if whole else super().__add__(other)

    __radd__ = __add__

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __le__(self, count: Any) -> Expr:
        if not isinstance(count, numbers.Integral):
            return self._has_no_value()
        count = count - self.shift
        # The level at the bound keeps its coin toss, so that the derivative exists there too.
        if count > self.plain.high:
            return ONE
        return ZERO if count <= self.plain.low - 1 else apply(reached, count + 1, self.plain, low=0, high=1)

    def __lt__(self, count: Any) -> Expr:
        return self <= count - 1

    def __gt__(self, count: Any) -> Expr:
        return 1 - (self <= count)

    def __ge__(self, count: Any) -> Expr:
        return 1 - (self < count)

    def __eq__(self, count: Any) -> Expr:  # type: ignore[override]
        return (self <= count) - (self < count)

    def __ne__(self, count: Any) -> Expr:  # type: ignore[override]
        return 1 - (self == count)


def reached(next_count: Any, threshold: Any) -> Any:
    """`clip(next_count - threshold, 0, 1)`, whose derivative at a whole threshold is the one toward the next."""
    chance = next_count - threshold
    return jnp.where(chance > 1, 1.0, jnp.where(chance > 0, chance, 0.0))
