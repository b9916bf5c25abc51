"""Fits of five phases beside those of BuTools, and how their time grows with the data. It takes about a minute.

With --full, BuTools fits the trace of 10,000 gaps too, which takes minutes more.
BuTools comes with line-solver: pip install "qjax-queues[bench]".
"""

import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats
from scipy.linalg import expm
from scipy.signal import lfilter
from timing import print_table

from qjax import MAP, PH

try:
    from line_solver.lib.thirdparty.butools.fitting import MAPFromTrace, PHFromTrace
except ImportError:
    MAPFromTrace = PHFromTrace = None

ORDER = 5


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    began = time.perf_counter()
    return function(*arguments), time.perf_counter() - began


def lognormal_times(count: int) -> np.ndarray:
    return np.random.default_rng(0).lognormal(0, 1.2, count)


def bursty_gaps(count: int) -> np.ndarray:
    """Gamma gaps whose scale wanders. No MAP gives them exactly."""
    rng = np.random.default_rng(0)
    return rng.gamma(2, size=count) * np.exp(lfilter([0.3], [1, -0.95], rng.normal(size=count)))


def race(name: str, fit: Callable[..., Any], times: np.ndarray, peer: Callable[..., Any] | None = None) -> list[Any]:
    """One row. The peer's process is scored by the same `log_likelihood`."""
    process, seconds = timed(fit, times, ORDER)
    row = [name, f"{len(times):,}", seconds, f"{process.log_likelihood(times) / len(times):.5f}"]
    if peer is None:
        return [*row, "", "", ""]
    (first, second, _), peer_seconds = timed(peer, times, ORDER)
    theirs = type(process)(np.asarray(first), np.asarray(second))
    return [*row, peer_seconds, f"{theirs.log_likelihood(times) / len(times):.5f}", peer_seconds / seconds]


def approximation(order: int) -> list[Any]:
    """M/G/1 at load 0.8, with a lognormal service of mean 1 and scv 4: E(W) = 10, and P(W > 100) = 0.0037606."""
    service, seconds = timed(PH.approximate, stats.lognorm(np.sqrt(np.log(5)), scale=5**-0.5), order)
    ladder = 0.8 * service.alpha @ np.linalg.inv(-service.T)
    tail = (ladder @ expm(100 * (service.T + np.outer(service.exit, ladder)))).sum()
    return [order, seconds, f"{2 * service.moment(2) / 10 - 1:+.2%}", f"{tail / 0.0037606 - 1:+.2%}"]


def main() -> None:
    PH.from_samples([1, 2], 1)  # The first fit imports parts of SciPy.
    print_table(
        f"Fits of {ORDER} phases; the log-likelihood is per sample",
        [
            ["fit", "samples", "seconds", "log-likelihood", "BuTools: seconds", "log-likelihood", "times faster"],
            race("PH.from_samples", PH.from_samples, lognormal_times(200_000), PHFromTrace),
            race("PH.from_samples", PH.from_samples, lognormal_times(2_000_000)),
            race("MAP.from_trace", MAP.from_trace, bursty_gaps(2_000), MAPFromTrace),
            race("MAP.from_trace", MAP.from_trace, bursty_gaps(10_000), MAPFromTrace if "--full" in sys.argv else None),
            race("MAP.from_trace", MAP.from_trace, bursty_gaps(50_000)),
        ],
    )
    heading = ["phases", "seconds", "error of the mean wait", "error of P(W > 100)"]
    print_table("PH.approximate of a lognormal service", [heading, *map(approximation, (5, 10, 20))])


if __name__ == "__main__":
    main()
