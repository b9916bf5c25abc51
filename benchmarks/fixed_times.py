"""Fixed times: the first call, which compiles, and each further point, with the error against a known answer."""

import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import qjax
from qjax import Fixed, Mean, Model, Real, Service, Transition

POINTS = 1000
LOAD_PER_ARRIVAL = np.expm1(2.0) * (1 / 2 + 1 / 5)


def repeated_service(s: Any, p: Any) -> Iterator[Transition]:
    yield Transition("arrival", p.lam, n=s.n + 1)
    if s.up and s.n:
        yield Transition("departure", p.service, n=s.n - 1)
        yield Transition("failure", 2.0, up=False)
    if not s.up:
        yield Transition("repair", 5.0, up=True)


BREAKDOWNS = Model(
    "breakdowns",
    parameters={"lam": Real(), "service": Service()},
    start={"n": 0, "up": True},
    transitions=repeated_service,
    measures={"p_busy": Mean(lambda s, p: s.n > 0)},
)


def measure(model: str | Model, name: str, **params: Any) -> Callable[[Any], jax.Array]:
    return lambda lam: qjax.solve(model, name, lam=lam, service=Fixed(1.0), **params).measures[name]


def seconds(function: Callable[[Any], jax.Array], lam: Any) -> float:
    began = time.perf_counter()
    jax.block_until_ready(function(lam))
    return time.perf_counter() - began


def main() -> None:
    cases = {
        "M/D/2, mean_wait": (measure("map_ph_c", "mean_wait", arrivals="EXA", c=2), 1.4, 0.4936104625),
        "M/D/1, sojourn_cdf(2)": (measure("map_ph_c", "sojourn_cdf(2)", arrivals="EXA", c=1), 0.7, 0.3 * np.exp(0.7)),
        "M/D/1 with breakdowns, p_busy": (measure(BREAKDOWNS, "p_busy"), 0.2, 0.2 * LOAD_PER_ARRIVAL),
    }
    print("| case | error | first call, s | under jit, s | under grad, s | a point, ms |\n" + "| --- " * 6 + "|")
    for name, (function, lam, right) in cases.items():
        first = [seconds(it, lam) for it in (function, jax.jit(function), jax.grad(function))]
        batch = np.linspace(lam / 10, lam, POINTS)
        each = min(seconds(function, batch) for _ in range(2)) / POINTS
        cells = [f"{abs(function(lam) / right - 1):.0e}", *(f"{it:.1f}" for it in first), f"{1e3 * each:.2f}"]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
