"""What a reverse gradient costs beside the value, in few parameters and in many."""

from typing import Any

import jax
import numpy as np
from timing import measure, print_table
from workloads import ORDERS, workload

import qjax


def compare(title: str, solve: Any, params: Any) -> list[Any]:
    def cost(params: Any) -> Any:
        return solve(params).measures["mean_wait"].sum()

    params, value, with_gradient = jax.device_put(params), jax.jit(cost), jax.jit(jax.value_and_grad(cost))
    rounds = [[measure(lambda f=f: f(params), 2)[2] for f in (value, with_gradient)] for _ in range(2)]
    alone, together = np.min(rounds, axis=0).tolist()
    leaves = jax.tree.leaves(params)
    points = len(leaves[0])
    return [
        title,
        sum(leaf[0].size for leaf in leaves),
        1e6 * alone / points,
        1e6 * together / points,
        together / alone,
    ]


def of_model(order: int) -> list[Any]:
    model, params = workload(order)
    varying = {name: value for name, value in params.items() if isinstance(value, np.ndarray)}
    return compare(model, lambda x: qjax.solve(model, "mean_wait", **params | x), varying)


def of_process_entries(order: int, points: int = 2000) -> list[Any]:
    rng = np.random.default_rng(order)
    entries = {"D0": rng.random((points, order, order)), "D1": rng.random((points, order, order)) / order}

    def solve(x: Any) -> Any:
        arrivals = qjax.MAP(x["D0"] - (x["D0"] + x["D1"]).sum(-1)[..., None] * np.eye(order), x["D1"])
        point = {"service": "ERS", "mu": 1.5, "eta": 0.3, "theta": 0.6, "N": 5}
        return qjax.solve("n_policy_working_vacation", "mean_wait", arrivals=arrivals, **point)

    return compare(f"N-policy, all entries of a MAP of order {order}", solve, entries)


def main() -> None:
    heading = ["mean_wait of", "parameters", "value, µs", "with gradient, µs", "ratio (target 3)"]
    print_table("Reverse gradients", [heading, *map(of_model, ORDERS), *map(of_process_entries, (3, 8))])
