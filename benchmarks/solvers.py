"""qjax beside its peers: G and R alone, the whole solve of a batch, and one plain call. Every answer is checked.

A whole solve is of a built-in model, with its boundary and all its default measures. most-queue's `QBDSolver` takes
only one boundary level, so it gets the same repeating blocks, already built, and has less to do.

    python benchmarks/run.py solvers [--portable]
"""

import sys
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import peers
from numpy.typing import ArrayLike
from timing import kernel, measure, print_table
from workloads import ORDERS, POINTS, blocks, workload

import qjax

# A Python loop costs the same for each point, so it runs on the first few only.
LOOPED_POINTS = 50
AGREEMENT = 1e-8
# Repeats, by kernel. The portable one takes a minute more to compile.
KERNELS = {"native": 7, "portable": 2} if "--portable" in sys.argv else {"native": 7}
NATIVE, PORTABLE, PLAIN, LOOP = (f"G and R: {it}" for it in ("qjax native", "qjax portable", "plain JAX", "most-queue"))
WHOLE, ONE_CALL, PEER = (f"whole solve: {it}" for it in ("qjax native", "one plain call", "most-queue"))


class Time(NamedTuple):
    microseconds: float  # a point
    compiling: float  # seconds


def timed(function: Callable[[], ArrayLike], repeats: int, expected: ArrayLike) -> Time:
    """`function` gives a row a point, for the first points of `expected`."""
    found, compiling, seconds = measure(function, repeats)
    np.testing.assert_allclose(found, np.asarray(expected)[: len(found)], AGREEMENT, AGREEMENT, equal_nan=False)
    return Time(1e6 * seconds / len(found), compiling)


def time_matrices(order: int) -> dict[str, Time]:
    given = blocks(order, dense=order not in ORDERS)
    on_device = jax.device_put(given)
    (g, r), compiling, seconds = measure(lambda: peers.plain_jax(*(on_device[name] for name in given)), 2)
    times = {PLAIN: Time(1e6 * seconds / len(g), compiling)}
    for name, repeats in KERNELS.items():
        with kernel(name):
            times[f"G and R: qjax {name}"] = timed(lambda: qjax.fundamental_matrices(**on_device).G, repeats, g)
            np.testing.assert_allclose(qjax.fundamental_matrices(**on_device).R, r, AGREEMENT, AGREEMENT)
    if peers.most_queue:
        first = [block[:LOOPED_POINTS] for block in given.values()]
        times[LOOP] = timed(lambda: peers.most_queue_g(*first), 3, g)
    return times


def time_whole_solve(order: int) -> dict[str, Time]:
    model, params = workload(order)
    times, found = {}, {}
    for name, repeats in KERNELS.items():
        with kernel(name):
            found[name], compiling, seconds = measure(lambda: qjax.solve(model, **params).measures, repeats)
        times[f"whole solve: qjax {name}"] = Time(1e6 * seconds / POINTS[order], compiling)
        np.testing.assert_allclose(*(list(found[it].values()) for it in (name, "native")), AGREEMENT, equal_nan=False)

    scalars = [
        {name: float(value[point]) if isinstance(value, np.ndarray) else value for name, value in params.items()}
        for point in range(LOOPED_POINTS)
    ]
    waits = found["native"]["mean_wait"]
    times[ONE_CALL] = timed(lambda: [float(qjax.solve(model, **it).measures["mean_wait"]) for it in scalars], 9, waits)
    if peers.most_queue:
        down, local, up = (block[:LOOPED_POINTS] for block in blocks(order).values())
        levels = [qjax.Level(local=local + down, up=up), qjax.Level(down=down, local=local, up=up)]
        level_zero = qjax.solve_qbd(levels, "p_empty").state_probabilities(0)
        times[PEER] = timed(lambda: peers.most_queue_level_zero(down, local, up), 9, level_zero)
    return times


def main() -> None:
    times = {order: time_matrices(order) | time_whole_solve(order) for order in ORDERS} | {200: time_matrices(200)}
    names, heading = list(times[ORDERS[0]]), ["order of the blocks", *times]

    def row(name: str, field: str) -> list[object]:
        return [name, *(getattr(it[name], field) if name in it else "" for it in times.values())]

    def speed_up(title: str, ours: str, theirs: str) -> list[object]:
        ratios = [
            it[theirs].microseconds / it[ours].microseconds if {ours, theirs} <= set(it) else ""
            for it in times.values()
        ]
        return [title, *ratios]

    print_table("Microseconds a point", [heading, *(row(name, "microseconds") for name in names)])
    print_table(
        "Seconds more for the first call",
        [heading, *(row(name, "compiling") for name in names if name not in (LOOP, PEER))],
    )
    print_table(
        "Times faster",
        [
            heading,
            speed_up("whole native solve of a batch, against QBDSolver", WHOLE, PEER),
            ["target", 1000, 150, 70, 14, ""],
            speed_up("one plain call with scalars, against QBDSolver", ONE_CALL, PEER),
            ["target", 2, 2, 2, 2, ""],
            speed_up("native G and R, against plain JAX", NATIVE, PLAIN),
            ["target", 25, 30, 20, 15, ""],
            speed_up("native G and R, against logarithmic_reduction_g's G", NATIVE, LOOP),
            speed_up("portable G and R, against plain JAX", PORTABLE, PLAIN),
        ],
    )
    if not peers.most_queue:
        print('\nmost-queue is not installed. To compare with it: pip install ".[bench]"')
