"""Distinct random points of four models, and the repeating blocks at them."""

from typing import Any

import numpy as np

import qjax
from qjax.analysis.binding import bind
from qjax.analysis.system import system_for

ORDERS = (2, 6, 18, 51)
POINTS = {2: 200_000, 6: 30_000, 18: 4_000, 51: 400, 200: 32}


def workload(order: int, points: int | None = None) -> tuple[str, dict[str, Any]]:
    """A model whose repeating blocks have this order, and stable points of it."""
    rng = np.random.default_rng(order)

    def between(low: float, high: float) -> np.ndarray:
        return rng.uniform(low, high, points or POINTS[order])

    common = {"eta": between(0.1, 2), "theta": between(0.2, 0.9)}
    if order == 2:
        return "two_server_working_vacation", common | {"lam": between(5, 13), "mu1": 10.0, "mu2": between(4, 8)}
    common |= {"arrivals": "MNA", "service": "ERS", "lam": 1.0}
    if order == 6:
        return "n_policy_working_vacation", common | {"mu": between(1.1, 3), "N": 5}
    common |= {"mu": between(1.4, 3), "beta": between(10, 30)}
    return ("retrial_working_vacation", common) if order == 18 else ("retrial_buffer", common | {"L": 3})


def blocks(order: int, points: int | None = None, dense: bool = False) -> dict[str, np.ndarray]:
    """`dense` blocks are random, with no zero for a solver to skip."""
    points = points or POINTS[order]
    if dense:
        rng = np.random.default_rng(order)
        down, local, up = rng.random((3, points, order, order))
        up *= rng.uniform(0.4, 0.8, (points, 1, 1)) * down.sum(-1, keepdims=True) / up.sum(-1, keepdims=True)
    else:
        name, params = workload(order, points)
        call = bind(qjax.get_model(name), params)
        system = system_for(qjax.get_model(name), call.structure)
        _, rates, _ = system.prepare(call.arrays, points)
        down, local, up = (np.asarray(system.chain.block(rates, system.chain.tail_moves(step))) for step in (-1, 0, 1))
    assert local.shape == (points, order, order)
    return {"down": down, "local": local - (down + local + up).sum(-1)[..., None] * np.eye(order), "up": up}
