"""qjax beside its peers: G and R alone, and the whole solve."""

from typing import Any

import jax
import numpy as np
import peers
from timing import kernel, measure, print_table
from workloads import ORDERS, POINTS, blocks, workload

import qjax

# A Python loop costs the same for each point, so it runs on the first few only.
LOOPED_POINTS = 400
AGREEMENT = 1e-8
LINE, NO_ANSWER = "qbd_lr loop", "qbd_lr loop as released, which gives None"


def time_matrices(order: int) -> dict[str, tuple[float, float]]:
    """Microseconds a point, and seconds of compilation, by solver. Raises if the answers differ."""
    given = blocks(order, dense=order not in ORDERS)
    on_device = jax.device_put(given)
    times, expected = {}, None

    def run(name: str, function: Any, repeats: int) -> None:
        nonlocal expected
        (g, r), compiling, seconds = measure(function, repeats)
        expected = expected or (np.asarray(g), np.asarray(r))
        for found, wanted in zip((g, r), expected, strict=True):
            np.testing.assert_allclose(
                found, wanted[: len(found)], AGREEMENT, AGREEMENT, False, f"{name}, order {order}"
            )
        times[name] = 1e6 * seconds / len(g), compiling

    for name in ("native", "portable"):
        with kernel(name):
            run(f"qjax {name}", lambda: qjax.fundamental_matrices(**on_device)[:2], 9 if name == "native" else 3)
    run("plain JAX", lambda: peers.plain_jax(on_device["down"], on_device["local"], on_device["up"]), 3)
    first = [block[:LOOPED_POINTS] for block in given.values()]
    run("NumPy loop", lambda: peers.numpy_loop(*first), 3)
    if peers.smc:
        run(LINE, lambda: peers.line_solver_loop(*first), 3)
        released, _, seconds = measure(lambda: peers.line_solver_as_released(*first), 3)
        if released[0]["G"] is None:
            times[NO_ANSWER] = 1e6 * seconds / len(released), 0.0
    return times


def time_whole_solve(order: int) -> dict[str, tuple[float, float]]:
    model, params = workload(order)
    times, found = {}, []
    for name in ("native", "portable"):
        with kernel(name):
            measures, compiling, seconds = measure(
                lambda: qjax.solve(model, **params).measures, 9 if name == "native" else 2
            )
        found.append(list(measures.values()))
        times[f"qjax {name}, whole solve"] = 1e6 * seconds / POINTS[order], compiling
    np.testing.assert_allclose(*found, rtol=AGREEMENT, equal_nan=False)
    return times


def main() -> None:
    times = {order: time_matrices(order) | time_whole_solve(order) for order in ORDERS} | {200: time_matrices(200)}
    names, heading = list(times[ORDERS[0]]), ["order of the blocks", *times]

    def row(title: str, function: Any, *needed: str) -> list[Any]:
        return [title, *(function(*map(it.get, needed)) if it.keys() >= set(needed) else "" for it in times.values())]

    def speed_up(title: str, name: str, peer: str) -> list[Any]:
        return row(title, lambda ours, theirs: theirs[0] / ours[0], name, peer)

    print_table("Microseconds a point", [heading, *(row(name, lambda time: time[0], name) for name in names)])
    compiled = [name for name in names if "loop" not in name]
    print_table("Seconds to compile", [heading, *(row(name, lambda time: time[1], name) for name in compiled)])
    for it in times.values():
        it["best peer"] = min(time for name, time in it.items() if not name.startswith("qjax") and name != NO_ANSWER)
    print_table(
        "Times faster",
        [
            heading,
            speed_up("native G and R, against plain JAX", "qjax native", "plain JAX"),
            ["target", 25, 18, 10, 5, ""],
            speed_up("whole native solve, against qbd_lr's G and R", "qjax native, whole solve", LINE),
            speed_up("the same, against its time to give None", "qjax native, whole solve", NO_ANSWER),
            ["target", 300, 30, 12, 5, ""],
            speed_up("portable G and R, against plain JAX", "qjax portable", "plain JAX"),
            ["target", 1, 1, 1, 1, ""],
            speed_up("native G and R, against the best peer", "qjax native", "best peer"),
            ["target", "", "", "", "", 1],
        ],
    )
    if LINE not in names:
        print('\nline-solver is not installed. To compare with it: pip install ".[bench]"')
