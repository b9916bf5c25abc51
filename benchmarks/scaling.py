"""How time grows with points, order and N; two cores against one; and the kernel's share of the machine's peak."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
from timing import measure, print_table
from workloads import ORDERS, POINTS, blocks, workload

import qjax


def solve_microseconds(order: int, points: int, **changes: int) -> float:
    model, params = workload(order, points)
    return 1e6 * measure(lambda: qjax.solve(model, **params | changes).measures, 3)[2] / points


def matrices_microseconds(given: dict[str, np.ndarray]) -> float:
    on_device = jax.device_put(given)
    return 1e6 * measure(lambda: qjax.fundamental_matrices(**on_device).G, 3)[2] / len(given["up"])


def doubling_steps(down: np.ndarray, local: np.ndarray, up: np.ndarray) -> int:
    """How many the kernel's stopping rule asks of one point."""
    steps, climb = 0, 1.0
    while climb > 2.0**-53:
        rise, fall = np.linalg.solve(-local, up), np.linalg.solve(-local, down)
        down, local, up = down @ fall, local + up @ fall + down @ rise, up @ rise
        steps, climb = steps + 1, climb * rise.sum(1).max()
    return steps


def print_efficiency() -> None:
    square = np.random.default_rng(0).random((2000, 2000))
    peak = 2 * 2000**3 / measure(lambda: square @ square, 3)[2] / 1e9
    rows: list[list[object]] = [["order"], ["µs a point"], ["GFLOP/s"], ["share of DGEMM"]]
    for order in (2, 6, 18, 51, 100, 200):
        given = blocks(order, max(16 * (1_000_000 // (16 * order**2 * max(order // 50, 1))), 32), dense=True)
        steps = np.mean([doubling_steps(*(block[point] for block in given.values())) for point in range(16)])
        # In units of order^3: a step is an elimination with two right-hand sides (5) and four products (8); the
        # stability test takes 1, and the last inverse, G and R take 7.
        operations, microseconds = (13 * steps + 8) * order**3, matrices_microseconds(given)
        speed = operations / microseconds / 1e3
        for row, cell in zip(rows, (order, microseconds, speed, f"{speed / peak:.0%}"), strict=True):
            row.append(cell)
    print_table(f"G and R of dense blocks. NumPy's DGEMM of order 2000 reaches {peak:.0f} GFLOP/s", rows)


def print_times() -> None:
    for order in ORDERS:
        print(matrices_microseconds(blocks(order)), solve_microseconds(order, POINTS[order]))


def print_cores() -> None:
    if not hasattr(os, "sched_getaffinity") or len(cores := sorted(os.sched_getaffinity(0))) < 2:
        return
    times = []
    for count in (1, 2):
        # The process is pinned before JAX starts its threads.
        script = f"import os; os.sched_setaffinity(0, {cores[:count]}); import scaling; scaling.print_times()"
        printed = subprocess.check_output([sys.executable, "-c", script], cwd=Path(__file__).parent, text=True)
        times.append(np.loadtxt(printed.splitlines()))
    matrices, whole = (times[0] / times[1]).T.tolist()
    print_table("Two cores against one", [["order", *ORDERS], ["G and R", *matrices], ["whole solve", *whole]])


def main() -> None:
    counts = [1, 100, 10_000, 200_000]
    print_table(
        "Whole N-policy solve", [["points", *counts], ["µs a point", *(solve_microseconds(6, n) for n in counts)]]
    )
    thresholds = [8, 32, 128, 1000]
    times = [solve_microseconds(6, 2048, N=N) for N in thresholds]
    print_table("Whole N-policy solve", [["N", *thresholds], ["µs a point", *times]])
    print_efficiency()
    print_cores()
