"""Servers as data, and chains that are cut: the cost of a first call, and batches against peers whose answers agree."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from timing import measure, print_table

import qjax

POINTS, PEER_POINTS, AGREEMENT = 16_384, 8, 1e-6
BATCHES = np.array([[[-1.1, 0.1], [0.2, -0.4]], [[0.5, 0.1], [0, 0.1]], [[0.2, 0], [0.05, 0]], [[0.1, 0.1], [0, 0.05]]])

FIRST_CALL = """
import time, numpy as np, qjax
c = {c}
solve = qjax.solve
began = time.perf_counter()
solve("mmc", "wait_cdf(0.1)", lam=0.9 * c, mu=1.0, c=c).measures["wait_cdf(0.1)"].block_until_ready()
print(time.perf_counter() - began)
"""


def first_calls() -> None:
    def seconds(c: str) -> float:
        command = [sys.executable, "-c", FIRST_CALL.format(c=c)]
        return min(float(subprocess.check_output(command, env=os.environ | {"QJAX_CACHE": "off"})) for _ in range(2))

    one, many = seconds("50"), seconds("np.arange(1, 1001)")
    rows = [["one value of c", "1,000 values", "ratio", "target"], [one, many, many / one, "at most 4"]]
    print_table("Seconds for a first call of mmc with wait_cdf", rows)


def erlang_a_by_most_queue(lam: float) -> float:
    from most_queue.theory.impatience.mmn import MMnImpatienceCalc

    queue = MMnImpatienceCalc(100, 0.5)
    queue.set_sources(lam)
    queue.set_servers(1.0)
    return queue.get_mean_jobs()


def erlang_a_by_line(lam: float) -> float:
    from line_solver.api.qsys import qsys_erlanga

    return qsys_erlanga(lam, 1.0, 0.5, 100)["meanNumber"]


def retrials_by_line(lam: float) -> float:
    from line_solver.api.qsys import qsys_bmapphnn_retrial

    arrivals, service = {"D0": np.array([[-lam]]), "D1": np.array([[lam]])}, {"beta": np.ones(1), "S": -np.ones((1, 1))}
    return qsys_bmapphnn_retrial(arrivals, service, 5, {"alpha": 0.5, "gamma": 0, "p": 0, "R": 4}).L_orbit


def batches_by_most_queue(mu: float) -> float:
    from most_queue.random.map_ph import BMAPParams, PHParams
    from most_queue.theory.calc_params import CalcParams
    from most_queue.theory.matrix.bmap_ph1 import BmapPh1Calc

    queue = BmapPh1Calc(CalcParams(p_num=50))
    queue.set_sources(BMAPParams(list(BATCHES)))
    queue.set_servers(PHParams(np.array([1.0, 0.0]), 2 * mu * np.array([[-1.0, 1.0], [0.0, -1.0]])))
    return queue.run().v[0] * float(qjax.BMAP(BATCHES).rate)


def race(
    title: str, target: int, ours: Callable[[Any], Any], span: tuple[float, float], *peers: Callable
) -> list[list]:
    values = np.random.default_rng(0).uniform(*span, POINTS)
    answers, _, seconds = measure(lambda: ours(values), repeats=3)
    rows = []
    for peer in peers:
        try:
            peer(values[0])
        except ImportError:
            continue
        began = time.perf_counter()
        theirs = [peer(value) for value in values[:PEER_POINTS]]
        each = (time.perf_counter() - began) / PEER_POINTS
        agrees = np.allclose(theirs, answers[:PEER_POINTS], rtol=AGREEMENT, atol=0)
        rows.append([title, 1e6 * seconds / POINTS, peer.__name__, 1e6 * each, each * POINTS / seconds, target, agrees])
    return rows


def solver(model: str, name: str, varied: str, **fixed: Any) -> Callable[[Any], Any]:
    return lambda values: qjax.solve(model, name, **fixed, **{varied: values}).measures[name]


def main() -> None:
    first_calls()
    erlang_a = solver("erlang_a", "mean_in_system", "lam", mu=1, c=100, gamma=0.5)
    retrials = solver("classical_retrial", "mean_in_orbit", "lam", mu=1, c=5, gamma=0.5)
    batches = solver("map_ph_c", "mean_in_system", "mu", arrivals=qjax.BMAP(BATCHES), service="ERS", c=1)
    rows = [
        ["", "µs a point", "peer", "its µs", "speed-up", "target", "agrees"],
        *race("Erlang A, 100 agents", 20, erlang_a, (80, 110), erlang_a_by_most_queue, erlang_a_by_line),
        *race("retrials, 5 servers", 100, retrials, (2, 4), retrials_by_line),
        *race("BMAP/E2/1", 100, batches, (1.6, 3), batches_by_most_queue),
    ]
    print_table("A batch of points, for the mean number", rows)
