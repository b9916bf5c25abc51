"""Observed times: checking them, and gathering close ones so that a fit's cost does not grow with their number."""

import warnings
from typing import NamedTuple

import numpy as np

from qjax.arrays import as_array, is_traced
from qjax.distributions.checks import Numbers
from qjax.errors import InputError
from qjax.limits import LARGEST_VALUE, SMALLEST_VALUE

MAX_ESTIMATED_ORDER = 50
# The number of gaps times the squared order: a fit to a trace holds a few arrays of this size.
MAX_TRACE_ENTRIES = 10**8
# Shorter times, as a share of the mean, are fitted as this.
SHORTEST_TIME = 1e-24
# So many gaps may well be in order by chance.
FEW_TIMES = 4


def as_times(value: Numbers, name: str) -> np.ndarray:
    """One list of times, from zero up. A single row or column will do."""
    times = as_array(value, name, 1)
    if is_traced(times):
        raise InputError(f"{name} must be known numbers, not values that JAX traces.")
    if times.size and times.size != max(times.shape):
        raise InputError(f"{name} must be one list of numbers; its shape is {times.shape}.")
    times = times.ravel()
    bad = np.flatnonzero(~((times >= 0) & (times <= LARGEST_VALUE)))
    if len(bad):
        raise InputError(
            f"{name} must be from 0 to {LARGEST_VALUE:g}, but {len(bad):,} of them are not: "
            f"the first is {times[bad[0]]:g}, at index {bad[0]}."
        )
    return times


def for_fitting(value: Numbers, name: str, order: int, parameters: int) -> np.ndarray:
    """Times that a process with so many free `parameters` can be fitted to."""
    times = as_times(value, name)
    if len(times) <= parameters:
        raise InputError(
            f"A fit of order {order} needs at least {parameters + 1:,} {name}; got {len(times):,}."
            + " Give more, or a lower order." * (order > 1)
        )
    if times.mean() < SMALLEST_VALUE:
        raise InputError(f"The mean of the {name} must be at least {SMALLEST_VALUE:g}; got {times.mean():g}.")
    positive = without_zeros(times)
    if zeros := np.count_nonzero(times == 0):
        warnings.warn(
            f"{zeros:,} of the {len(times):,} {name} are 0. They are taken as too short for the clock, "
            f"and fitted as {positive.min():g}, half the shortest of the others.",
            stacklevel=3,
        )
    return positive


def trend(times: np.ndarray) -> str | None:
    """The word "rises" or "falls" if nearly every step does, as in a log of instants and hardly ever among gaps."""
    steps = np.diff(times)
    changes = np.count_nonzero(steps)
    for word, count in (("rises", np.count_nonzero(steps > 0)), ("falls", np.count_nonzero(steps < 0))):
        if count >= max(0.9 * changes, 2):
            return word
    return None


def without_zeros(times: np.ndarray) -> np.ndarray:
    """At a time of 0 the likelihood has no maximum, since it grows for ever with the rate of one phase."""
    return np.where(times == 0, times[times > 0].min() / 2, times)


class Weighted(NamedTuple):
    """Rising times, with weights that sum to 1."""

    times: np.ndarray
    weights: np.ndarray


def gather(times: np.ndarray, per_octave: int, weights: np.ndarray | None = None) -> tuple[Weighted, np.ndarray]:
    """The means of the times in narrow cells of a logarithmic scale, and the cell of each time.

    The times have a mean near 1. A mean moves the sum of a smooth log-density only by the square of the cell's width.
    """
    times = np.maximum(times, SHORTEST_TIME)
    weights = np.ones(len(times)) if weights is None else weights
    cells = (np.log2(times / SHORTEST_TIME) * per_octave).astype(np.intp)
    mass = np.bincount(cells, weights)
    filled = mass > 0
    means = np.bincount(cells, weights * times)[filled] / mass[filled]
    return Weighted(means, mass[filled] / mass.sum()), (filled.cumsum() - 1)[cells]
