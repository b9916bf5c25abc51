"""The jobs of `release.py`. This file runs under either version, so it uses only public names.

    python release_jobs.py JOB [--own]

It prints seconds, some of the answers, and the peak memory in MB. With `--own`, a model is loaded from its file, as a
user's is.
"""

import json
import resource
import runpy
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import jax
import numpy as np
from timing import measure

import qjax

Timed = tuple[float, np.ndarray]

POLICY = "n_policy_working_vacation"
QUEUE = {"arrivals": "MNA", "service": "ERS", "lam": 1.0, "mu": 2.0, "eta": 0.3, "theta": 0.6}
ORDERS = {
    2: ("two_server_working_vacation", {"lam": 12.0, "mu1": 10.0, "mu2": 5.0, "eta": 1.0, "theta": 0.6}, 2**18),
    6: (POLICY, QUEUE | {"N": 5}, 2**16),
    18: ("retrial_working_vacation", QUEUE | {"beta": 10.0}, 2**14),
    51: ("retrial_buffer", QUEUE | {"mu": 1.4, "eta": 0.5, "beta": 2.0, "L": 3}, 2**11),
}
SWEEP = Path(__file__).resolve().parent.parent / "sweeps" / "million_points.toml"


def model_named(name: str) -> qjax.Model:
    path = Path(qjax.__file__).with_name("models") / f"{name}.py"
    return runpy.run_path(str(path))["model"] if "--own" in sys.argv else qjax.get_model(name)


def varied(params: dict, names: tuple[str, ...], points: int) -> dict:
    random = np.random.default_rng(0)
    return params | {name: params[name] * random.uniform(0.9, 1.02, points) for name in names}


def once(job: Callable[[], object]) -> Timed:
    began = time.perf_counter()
    values = jax.block_until_ready(job())
    return time.perf_counter() - began, np.asarray(values)


def warm(job: Callable[[], object]) -> Timed:
    values, _, seconds = measure(job)
    return seconds, np.asarray(values)


def solver(name: str, measures: str | None = None) -> Callable[..., list[jax.Array]]:
    model = model_named(name)
    solve = qjax.solve  # this imports it, which is not timed
    return lambda **params: list(solve(model, measures, **params).measures.values())


def policies(threshold: int, measures: str | None = None, points: int = 2**16) -> Timed:
    params = varied(QUEUE | {"N": threshold}, ("eta", "theta"), points)
    return warm(partial(solver(POLICY, measures), **params))


def loads(order: int, fewer: int = 1) -> Timed:
    name, params, points = ORDERS[order]
    return warm(partial(solver(name), **varied(params, ("lam",), points // fewer)))


def gradient(points: int = 2**15) -> Timed:
    params = varied(QUEUE | {"N": 25}, ("eta", "theta"), points)
    solve = solver(POLICY, "mean_wait")

    @jax.jit
    def both(eta: jax.Array, theta: jax.Array) -> list[jax.Array]:
        waits, pull = jax.vjp(lambda eta, theta: solve(**params | {"eta": eta, "theta": theta})[0], eta, theta)
        return [waits, *pull(np.ones(points))]

    return warm(lambda: both(params["eta"], params["theta"]))


def first_call() -> Timed:
    solve = solver(POLICY)
    return once(lambda: solve(**QUEUE, N=5))


def sizes() -> Timed:
    solve = solver("map_ph_c")
    return once(lambda: [solve(arrivals="MNA", service="HES", lam=0.7 * c, mu=1.0, c=c) for c in range(1, 11)])


def new_shape() -> Timed:
    solve = partial(solver(POLICY), **QUEUE, N=5)
    solve(eta=np.linspace(0.1, 0.5, 100))
    seconds, values = once(
        lambda: [np.asarray(solve(eta=np.linspace(0.1, 0.5, points))[1])[-1] for points in (37, 250, 1500)]
    )
    return seconds / 3, values


def arguments() -> Timed:
    model = model_named(POLICY)
    names = [f"wait_tail({t})" for t in range(1, 13)]
    return once(lambda: [qjax.solve(model, name, **QUEUE, N=5).measures[name] for name in names])


def optimisation() -> Timed:
    model, optimize = model_named(POLICY), qjax.optimize
    queue = {name: QUEUE[name] for name in ("arrivals", "service", "lam", "mu")}
    cost = "mean_in_system + 25*(p_normal + theta**2*p_slow) + 0.05/eta"
    over = {"N": (1, 16), "eta": (0.02, 3), "theta": (0.1, 0.95)}
    return once(lambda: optimize(model, **queue, minimize=cost, over=over).cost)


def plain_call() -> Timed:
    solve = partial(solver(POLICY), **QUEUE, N=5)
    seconds, values = warm(lambda: [float(solve(eta=eta)[1]) for eta in np.linspace(0.1, 0.5, 200).tolist()])
    return seconds / 200, values


def sweep() -> Timed:
    import tomllib

    import pyarrow.parquet

    study = tomllib.loads(SWEEP.read_text()) | {"model": model_named(POLICY)}
    run = qjax.sweep
    with tempfile.TemporaryDirectory() as folder:
        seconds, _ = once(lambda: run(study, folder, progress=False).points)
        return seconds, pyarrow.parquet.read_table(folder, columns=["mean_wait"]).column(0).to_numpy()


# Each with the times faster that it should be, if there is a target.
JOBS: dict[str, tuple[Callable[[], Timed], float | str]] = {
    **{f"N-policy, N = {n}, eta and theta vary": (partial(policies, n), 4) for n in (5, 25, 50)},
    **{f"order {n}, lam varies": (partial(loads, n), target) for n, target in {2: 2.5, 6: 3, 18: 2.5, 51: 1}.items()},
    "p99 of the wait, N = 5": (partial(policies, 5, "wait_quantile(0.99)", 2048), 1),
    "p99 of the wait, N = 25": (partial(policies, 25, "wait_quantile(0.99)", 256), 1),
    "mean_wait with its gradient, N = 25": (gradient, 3),
    "the README's sweep": (sweep, 3),
    "first call of a model": (first_call, 4),
    "ten sizes of map_ph_c": (sizes, 4),
    "a new array shape": (new_shape, 50),
    "wait_tail(t) for twelve t": (arguments, 8),
    "first call of the README's optimisation": (optimisation, 2),
    "one plain call": (plain_call, ""),
}
PORTABLE_JOBS: dict[str, tuple[Callable[[], Timed], float | str]] = {
    **{f"portable, N = {n}": (partial(policies, n, None, 2**15 // n), 1) for n in (5, 50)},
    "portable, order 18": (partial(loads, 18, 4), 1),
    "portable, gradient": (partial(gradient, 1024), 1),
    "portable, p99 of the wait": (partial(policies, 5, "wait_quantile(0.99)", 32), 1),
}

if __name__ == "__main__":
    seconds, values = (JOBS | PORTABLE_JOBS)[sys.argv[1]][0]()
    sample = np.ravel(values)[:: 1 + values.size // 500]
    print(json.dumps([seconds, sample.tolist(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024]))
