"""Solves queues whose answers are known, on each variant of an installed native kernel that this processor runs."""

import os
import platform

import jax
import numpy as np
from numpy.testing import assert_allclose

import qjax
from qjax.kernels import native

LOADS = np.linspace(0.1, 0.95, 4001)  # enough to need several threads, and a last tile that is not full


def mean_wait(lam: jax.Array | np.ndarray, order: int) -> jax.Array:
    """Of the M/Ek/1 queue: a working vacation at full speed changes nothing."""
    queue = {"arrivals": "EXA", "service": qjax.PH.erlang(order), "mu": 1.0, "eta": 0.3, "theta": 1.0, "N": 4}
    return qjax.solve("n_policy_working_vacation", "mean_wait", lam=lam, **queue).measures["mean_wait"]


def try_the_kernel() -> None:
    for order, loads in [(2, LOADS), (12, LOADS[-3:])]:
        assert_allclose(mean_wait(loads, order), (1 + 1 / order) / 2 * loads / (1 - loads), rtol=1e-10)
    assert_allclose(jax.grad(lambda lam: mean_wait(lam, 2).sum())(LOADS), 0.75 / (1 - LOADS) ** 2, rtol=1e-9)
    solution = qjax.solve("mmc", "wait_tail(2)", lam=LOADS, mu=1.0, c=1)
    assert_allclose(solution.measures["wait_tail(2)"], LOADS * np.exp(2 * (LOADS - 1)), atol=1e-8)
    # Where customers abandon as fast as they are served, the number present is Poisson. The chain has to be cut.
    solution = qjax.solve("erlang_a", "mean_in_system", lam=[5.0, 60.0], mu=1.0, c=3, gamma=1.0)
    assert_allclose(solution.measures["mean_in_system"], [5, 60], rtol=1e-9)


if __name__ == "__main__":
    assert not native.obstacle(), native.obstacle()
    for variant in native.runnable_variants():
        os.environ["QJAX_KERNEL"] = variant
        try_the_kernel()
        print(f"The {variant} kernel is right on {platform.machine()}, from {os.path.dirname(qjax.__file__)}")
