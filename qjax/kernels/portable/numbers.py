"""Three kinds of number with one interface, each held as real arrays, which XLA vectorises."""

from typing import NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from qjax.kernels.portable.leak import UNREACHED

Numbers = TypeVar("Numbers", "Real", "Complex", "Wide")
# Two exponents and a third can be added within 32 bits.
LEAST_EXPONENT = -(2**28)


def part(numbers: Numbers, index: object) -> Numbers:
    """`numbers[index]`, for numbers that are several arrays."""
    return jax.tree.map(lambda array: array[index], numbers)


def _sum(values: Array, axis: int) -> Array:
    return values.sum(axis)


class Real(NamedTuple):
    value: Array

    @classmethod
    def of(cls, array: Array) -> Self:
        return cls(array)

    def array(self) -> Array:
        return self.value

    def times(self, other: "Real") -> "Real":
        return Real(self.value * other.value)

    def over(self, other: "Real") -> "Real":
        return Real(self.value / other.value)

    def total(self, axis: int) -> "Real":
        return Real(_sum(self.value, axis))


class Complex(NamedTuple):
    real: Array
    imag: Array

    @classmethod
    def of(cls, array: Array) -> Self:
        return cls(array.real, array.imag)

    def array(self) -> Array:
        return lax.complex(self.real, self.imag)

    def times(self, other: "Complex") -> "Complex":
        real = self.real * other.real - self.imag * other.imag
        return Complex(real, self.real * other.imag + self.imag * other.real)

    def over(self, other: "Complex") -> "Complex":
        scale = 1 / (jnp.abs(other.real) + jnp.abs(other.imag))  # the squares might underflow
        real = other.real * scale
        imag = other.imag * scale
        factor = scale / (real * real + imag * imag)
        return self.times(Complex(real * factor, -imag * factor))

    def total(self, axis: int) -> "Complex":
        return Complex(_sum(self.real, axis), _sum(self.imag, axis))


class Wide(NamedTuple):
    """The nonnegative number `mantissa * 2^exponent`. A sum has its mantissa in [1, 2), unless it is 0."""

    mantissa: Array
    exponent: Array

    @classmethod
    def of(cls, array: Array) -> Self:
        exponent = (lax.bitcast_convert_type(array, jnp.int64) >> 52 & 2047).astype(jnp.int32) - 1023
        return cls(array * _power_of_two(-exponent), exponent)

    def times(self, other: "Wide") -> "Wide":
        return Wide(self.mantissa * other.mantissa, self.exponent + other.exponent)

    def over(self, other: "Wide") -> "Wide":
        return Wide(self.mantissa / other.mantissa, self.exponent - other.exponent)

    def plus(self, other: "Wide") -> "Wide":
        largest = jnp.maximum(self._size(), other._size())
        return Wide.of(self._in_units(largest) + other._in_units(largest)).scaled(largest)

    def total(self, axis: int) -> "Wide":
        largest = self._size().max(axis, keepdims=True)
        return Wide.of(_sum(self._in_units(largest), axis)).scaled(largest.squeeze(axis))

    def scaled(self, exponent: Array) -> "Wide":
        return Wide(self.mantissa, self.exponent + exponent)

    def shares(self, axis: int) -> Array:
        """Each number over their sum, as doubles."""
        return probabilities(self._in_units(self._size().max(axis, keepdims=True)), axis)

    def _size(self) -> Array:
        return jnp.where(self.mantissa == 0, LEAST_EXPONENT, jnp.maximum(self.exponent, LEAST_EXPONENT))

    def _in_units(self, exponent: Array) -> Array:
        return self.mantissa * _power_of_two(jnp.minimum(self.exponent - exponent, 0))


def _power_of_two(exponent: Array) -> Array:
    """0 below 2^-1022."""
    return lax.bitcast_convert_type(jnp.maximum(exponent + 1023, 0).astype(jnp.int64) << 52, jnp.float64)


def probabilities(times: Array, axis: int) -> Array:
    shares = times / times.sum(axis, keepdims=True)
    return jnp.where(shares < UNREACHED, 0, shares)
