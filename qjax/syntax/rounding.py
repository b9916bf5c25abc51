"""Rounding as a spreadsheet does it, for NumPy and JAX arrays.

A spreadsheet works to 15 significant digits, so to it 21 / (1 - 0.3) is 30 and not 30.000000000000004. It rounds a
half away from zero.
"""

from types import ModuleType

from qjax.arrays import Array

_DIGITS = 15


def ceil(xp: ModuleType, number: Array | float, step: Array | float = 1.0) -> Array:
    """The least multiple of `step` that is at least `number`."""
    return 0.0 - floor(xp, -number, step)


def floor(xp: ModuleType, number: Array | float, step: Array | float = 1.0) -> Array:
    """The greatest multiple of `step` that is at most `number`."""
    step = xp.abs(step)
    steps = xp.divide(number, step)
    whole = xp.floor(steps)
    whole = whole + ((steps > whole) & _agree(xp, steps, whole + 1))
    per_unit = 1 / step  # 3 / 10 is the double nearest to 0.3, and 3 * 0.1 is not.
    multiple = xp.where(per_unit == xp.floor(per_unit), whole / per_unit, whole * step)
    return xp.where(step == 0, 0.0, multiple)


def nearest(xp: ModuleType, number: Array | float, places: Array | float = 0.0) -> Array:
    """`number` with so many decimal places. Negative `places` round to tens, hundreds and so on."""
    scale = 10.0 ** xp.abs(xp.trunc(places))
    size = xp.where(places < 0, xp.abs(number) / scale, xp.abs(number) * scale)
    whole = xp.floor(size)
    is_half = (size < 10.0 ** (_DIGITS - 1)) & _agree(xp, size, whole + 0.5)
    whole = whole + (is_half | (size - whole >= 0.5))
    return xp.sign(number) * xp.where(places < 0, whole * scale, whole / scale) + 0.0


def _agree(xp: ModuleType, number: Array, target: Array) -> Array:
    """Whether `number`, cut to a spreadsheet's digits, is `target`."""
    last_digit = 10.0 ** (xp.floor(xp.log10(xp.abs(number))) - (_DIGITS - 1))
    return xp.abs(number - target) < xp.minimum(last_digit, 1) / 2


ROUNDINGS = {"ceil": ceil, "floor": floor, "round": nearest}
