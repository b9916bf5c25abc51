"""The mean wait at one exponential server, under fitted arrivals and when their trace is replayed.

A likelihood hardly notices rare long bursts, and a queue does. The replay follows Lindley's recursion,
W(n+1) = max(0, W(n) + service(n) - gap(n)), through the trace again and again with new service times.
"""

from typing import NamedTuple

import numpy as np

from qjax.analysis import solve
from qjax.distributions import MAP

LOADS = (0.3, 0.8)
LARGEST_FACTOR = 1.5
_CUSTOMERS = 2**21


class Waits(NamedTuple):
    load: float
    replay: float
    fit: float  # NaN if the queue could not be solved

    @property
    def factor(self) -> float:
        return max(self.replay / self.fit, self.fit / self.replay) if self.replay else np.inf


def compare_waits(process: MAP, gaps: np.ndarray) -> list[Waits]:
    mean = gaps.mean()
    rates = 1 / np.array(LOADS)  # The mean gap is the unit of time.
    solution = solve("map_ph_c", ["mean_wait"], arrivals=process.rescaled(1.0), service="EXS", mu=rates, c=1)
    under_fit = np.asarray(solution.measures["mean_wait"]) * mean
    return [
        Waits(load, replayed_wait(gaps, load * mean), float(wait)) for load, wait in zip(LOADS, under_fit, strict=True)
    ]


def replayed_wait(gaps: np.ndarray, mean_service: float) -> float:
    repeated = np.tile(gaps, -(-_CUSTOMERS // len(gaps)))
    walk = np.cumsum(np.random.default_rng(0).exponential(mean_service, len(repeated)) - repeated)
    return float(np.mean(walk - np.minimum(np.minimum.accumulate(walk), 0)))
