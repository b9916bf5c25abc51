"""The points of a study: the product of its factors. Any point can be made from its index alone."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from qjax.studies.values import Option
from qjax.syntax.expressions import Expression

_LARGEST_SCANNED = 2**18


class Factor(Protocol):
    """An axis of the grid, a sample, or a list of points."""

    @property
    def size(self) -> int: ...

    @property
    def names(self) -> tuple[str, ...]: ...

    @property
    def is_axis(self) -> bool: ...

    def take(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        """Numbers; or, for a name that has options, positions among them."""

    def extremes(self, name: str) -> np.ndarray:
        """Values of this name among which are its least and its greatest."""


@dataclass(frozen=True)
class Design:
    """The first factor changes slowest. `derived` holds what follows from the factors and from `fixed`."""

    factors: tuple[Factor, ...] = ()
    options: Mapping[str, tuple[Option, ...]] = field(default_factory=dict)
    derived: Mapping[str, Expression] = field(default_factory=dict)
    fixed: Mapping[str, Any] = field(default_factory=dict)

    @property
    def size(self) -> int:
        return math.prod(factor.size for factor in self.factors)

    @property
    def columns(self) -> tuple[str, ...]:
        """The names that vary."""
        return (*(name for factor in self.factors for name in factor.names), *self.derived)

    @property
    def axes(self) -> dict[str, np.ndarray] | None:
        """The values along each axis, if the design is a pure grid."""
        if not all(factor.is_axis for factor in self.factors):
            return None
        return self.labelled({k: v for factor in self.factors for k, v in factor.take(np.arange(factor.size)).items()})

    @property
    def shape(self) -> dict[str, int] | None:
        """The length of each axis, if the design is a pure grid. Unlike `axes`, it takes no memory."""
        if not all(factor.is_axis for factor in self.factors):
            return None
        return {factor.names[0]: factor.size for factor in self.factors}

    def points(self, start: int, stop: int) -> dict[str, np.ndarray]:
        return self.labelled(self.draw(np.arange(start, min(stop, self.size))))

    def draw(self, index: np.ndarray) -> dict[str, np.ndarray]:
        """The points with these indices. Options are given by position."""
        drawn: dict[str, np.ndarray] = {}
        stride = self.size
        for factor in self.factors:
            stride //= factor.size
            rows = index // stride
            index = index - rows * stride
            drawn |= factor.take(rows)
        for name, expression in self.derived.items():
            drawn[name] = expression.evaluate({**self.fixed, **drawn})
        return drawn

    def labelled(self, drawn: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        labels = {name: [option.label for option in options] for name, options in self.options.items()}
        return {
            name: np.array(labels[name], dtype=object)[values] if name in labels else values
            for name, values in drawn.items()
        }

    def extremes(self, name: str) -> np.ndarray | None:
        """None for a derived name in a design so large that a pass over all its points would take long."""
        if name in self.derived:
            return self._derived_extremes.get(name)
        return next(factor.extremes(name) for factor in self.factors if name in factor.names)

    @functools.cached_property
    def _derived_extremes(self) -> dict[str, np.ndarray]:
        drawn = self.draw(np.arange(self.size)) if self.size <= _LARGEST_SCANNED else {}
        return {name: _finite_ends(drawn[name]) for name in drawn.keys() & self.derived.keys()}


def _finite_ends(values: np.ndarray) -> np.ndarray:
    finite = values[np.isfinite(values)]
    return np.array([finite.min(), finite.max()]) if len(finite) else finite


@dataclass(frozen=True)
class ListedFactor:
    """A factor whose rows are all in memory."""

    columns: dict[str, np.ndarray]
    is_axis: bool = False

    @functools.cached_property
    def _extremes(self) -> dict[str, np.ndarray]:
        return {name: _finite_ends(column) for name, column in self.columns.items()}

    @property
    def size(self) -> int:
        return len(next(iter(self.columns.values())))

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.columns)

    def take(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        return {name: column[rows] for name, column in self.columns.items()}

    def extremes(self, name: str) -> np.ndarray:
        return self._extremes[name]
