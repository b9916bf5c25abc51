"""Climbing a likelihood with a quasi-Newton method, over rates and over rows of probabilities.

A rate is written as exp(y), and a row of probabilities as z^2 / sum(z^2), which reaches 0 at no cost. Each coordinate
is scaled by the root of how often it is used. In such units, the likelihood of a fully observed path has about the same
curvature in all directions.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from qjax.distributions.estimation.samples import SHORTEST_TIME

# No probability is quite 0, so no time is impossible and the phases of a MAP stay one class.
LEAST_PROBABILITY = 1e-30
_LOG_RATES = (np.log(1e-15), np.log(100 / SHORTEST_TIME))
_STEPS_PER_SCALING = 100


class Point(NamedTuple):
    """The parameters of a process, or the derivatives by them."""

    rates: np.ndarray
    probabilities: np.ndarray  # Each row sums to 1.


class Height(NamedTuple):
    """The objective at a point. `rate_uses` and `row_uses` say how often each rate and each row is used a sample."""

    value: float
    slope: Point
    rate_uses: np.ndarray
    row_uses: np.ndarray


Objective = Callable[[Point], Height]


class Summit(NamedTuple):
    value: float
    point: Point


def highest(objective: Objective, starts: list[Point], steps: int, keep: int) -> list[Point]:
    """One round of a race: climb a little from every start, and keep the highest ends."""
    ends = sorted((climb(objective, start, steps) for start in starts), key=lambda end: -end.value)
    return [end.point for end in ends[:keep]]


def climb(objective: Objective, start: Point, steps: int, tolerance: float = 1e-9) -> Summit:
    """The highest point found in about so many steps. A step that gains less than `tolerance` is the last."""
    best = Summit(-np.inf, start)
    with np.errstate(all="ignore"):
        for done in range(0, steps, _STEPS_PER_SCALING):
            before = best.value
            best = _climb_at_one_scale(objective, best.point, min(_STEPS_PER_SCALING, steps - done), tolerance)
            if not best.value > before + 100 * tolerance:
                break
    return best


def _climb_at_one_scale(objective: Objective, start: Point, steps: int, tolerance: float) -> Summit:
    first = objective(start)
    if not np.isfinite(first.value):
        return Summit(-np.inf, start)
    order, shape = len(start.rates), start.probabilities.shape
    uses = np.concatenate([first.rate_uses, 4 * first.row_uses.repeat(shape[1])])
    scale = np.sqrt(np.maximum(uses, 1e-6))

    def point_at(scaled: np.ndarray) -> tuple[Point, np.ndarray]:
        log_rates, roots = np.split(scaled / scale, [order])
        roots = roots.reshape(shape)
        squares = roots**2 + LEAST_PROBABILITY
        return Point(np.exp(log_rates.clip(*_LOG_RATES)), squares / squares.sum(1, keepdims=True)), roots

    def depth(scaled: np.ndarray) -> tuple[float, np.ndarray]:
        point, roots = point_at(scaled)
        height = objective(point)
        by_row = height.slope.probabilities
        excess = by_row - (by_row * point.probabilities).sum(1, keepdims=True)
        by_roots = 2 * roots * excess / (roots**2).sum(1, keepdims=True)
        slope = np.concatenate([height.slope.rates * point.rates, by_roots.ravel()]) / scale
        if not (np.isfinite(height.value) and np.isfinite(slope).all()):
            return 1 - first.value, np.zeros(len(scaled))  # The line search then steps back.
        return -height.value, -slope

    origin = np.concatenate([np.log(start.rates), np.sqrt(start.probabilities).ravel()]) * scale
    options = {"maxiter": steps, "maxfun": 2 * steps, "maxcor": 30, "ftol": tolerance, "gtol": tolerance}
    found = minimize(depth, origin, jac=True, method="L-BFGS-B", options=options)
    return Summit(-found.fun, point_at(found.x)[0])
