"""This code against the first release, commit 4d98edc: the twelve models that it had, percentiles and a sweep.

    python benchmarks/run.py release --released PYTHON [--portable]

PYTHON, or QJAX_RELEASED, is an interpreter with that commit installed. The two take turns at each job, each in a
process of its own, and their answers must agree.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from timing import print_table

PHASES = {"arrivals": "MNA", "service": "ERS", "lam": 1.0, "mu": 2.0, "eta": 0.3, "theta": 0.6}
TWO = {"lam": 1.0, "mu1": 1.0, "mu2": 0.7, "eta": 0.3}
MODELS = {
    "mmc": {"lam": 2.0, "mu": 1.0, "c": 3},
    "map_ph_c": {"arrivals": "MNA", "service": "HES", "lam": 1.5, "mu": 1.0, "c": 3},
    "standby": {"lam": 1.0, "mu": 1.0, "nu": 0.4, "alpha": 0.3, "beta": 0.9},
    "replacing_servers": {"lam": 1.0, "mu": [2.0, 1.2], "first": [0.3, 0.7], "handover": [[0.6, 0.4], [0.1, 0.9]]},
    "delayed_vacation": {"lam": 1.0, "mu": 2.0, "theta1": 1.5, "theta2": 0.7, "K": 4},
    "reserve_channel": {"lam": 1.1, "mu": 1.0, "N": 5, "n": 2},
    "two_server_vacation": TWO,
    "two_server_working_vacation": TWO | {"theta": 0.5},
    "n_policy_working_vacation": PHASES | {"N": 5},
    "retrial_working_vacation": PHASES | {"beta": 9.0},
    "retrial_buffer": PHASES | {"beta": 3.0, "L": 2},
    "priority_retrial": {**PHASES, "lam": None, "theta": None, "lam1": 0.8, "lam2": 0.5, "gamma": 1.5, "L": 2},
}
HEAVY = PHASES | {"mu": 1.1}
# The model, its parameters, the number of points, and a measure or the times of a curve of wait_cdf.
JOBS = {name: (name, params, 2**13 if "retrial" in name else 2**16, None) for name, params in MODELS.items()} | {
    "p99 of the wait, N = 5": ("n_policy_working_vacation", HEAVY | {"N": 5}, 512, "wait_quantile(0.99)"),
    "p99 of the wait, N = 25": ("n_policy_working_vacation", HEAVY | {"N": 25}, 32, "wait_quantile(0.99)"),
    "wait_cdf at one time": ("n_policy_working_vacation", HEAVY | {"N": 5}, 128, [25.0]),
    "wait_cdf at 100 times": ("n_policy_working_vacation", HEAVY | {"N": 5}, 128, np.linspace(0.5, 50, 100).tolist()),
}
POLICY = "n_policy_working_vacation"
PORTABLE_JOBS = {
    "means, N = 5": (POLICY, HEAVY | {"N": 5}, 8192, None),
    "means, N = 50": (POLICY, HEAVY | {"N": 50}, 1024, None),
    "means, order 18": ("retrial_working_vacation", PHASES | {"beta": 5.0}, 4096, None),
    "gradient, N = 25": (POLICY, HEAVY | {"N": 25}, 1024, "gradient"),
    "p99 of the wait, N = 5": (POLICY, HEAVY | {"N": 5}, 32, "wait_quantile(0.99)"),
    "means, N = 3,000": (POLICY, HEAVY | {"N": 3000}, 1, None),
}
TURNS = 4
SWEEP = Path(__file__).resolve().parent.parent / "sweeps" / "million_points.toml"

WORKER = """
import json, sys, jax, numpy as np, qjax
from timing import measure
for line in sys.stdin:
    model, params, points, wanted = json.loads(line)
    params = {name: value for name, value in params.items() if value is not None}
    load = "lam1" if "lam1" in params else "lam"
    params[load] = params[load] * np.linspace(0.95, 1, points)
    if isinstance(wanted, list):
        solution = qjax.solve(model, [], **params)
        job = lambda: solution.wait_cdf(wanted)
    elif wanted == "gradient":
        total = lambda lam: qjax.solve(model, "mean_wait", **params | {"lam": lam}).measures["mean_wait"].sum()
        slope = jax.jit(jax.grad(total))
        job = lambda: slope(params["lam"])
    else:
        job = lambda: qjax.solve(model, wanted, **params).measures[wanted or "mean_wait"]
    values, compiling, seconds = measure(job, repeats=5 if wanted is None else 2)
    print(json.dumps([seconds / points, compiling + seconds, np.ravel(values)[::37].tolist()]), flush=True)
"""


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--released", default=os.environ.get("QJAX_RELEASED"))
    parser.add_argument("--only", default="", help="the jobs whose names hold this text")
    parser.add_argument("--portable", action="store_true", help="compare the portable kernels instead")
    options = parser.parse_args()
    if not options.released:
        print("No released install was given, so there is nothing to compare with.")
        return
    jobs = PORTABLE_JOBS if options.portable else JOBS
    os.environ.update({"QJAX_KERNEL": "portable"} if options.portable else {})
    with tempfile.TemporaryDirectory() as folder:
        agree = compare(options.released, {name: job for name, job in jobs.items() if options.only in name}, folder)
        if not options.portable and options.only in "sweep":
            compare_sweeps(options.released, folder)
    sys.exit(not agree)


def compare(released: str, jobs: dict[str, tuple], folder: str) -> bool:
    """Whether all the answers agree."""
    here = str(Path(__file__).parent)
    paths = {released: here, sys.executable: os.pathsep.join([here, os.environ.get("PYTHONPATH", "")])}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1, "cwd": folder}
    workers = [
        subprocess.Popen([python, "-c", WORKER], env=os.environ | {"PYTHONPATH": path}, **pipes)
        for python, path in paths.items()
    ]
    rows = []
    for name, job in jobs.items():
        # A shared machine changes its speed, so each takes several turns.
        turns = [[ask(worker, job) for worker in workers] for _ in range(1 if job[-1] else TURNS)]
        (_, old_first, old_values), (_, new_first, new_values) = turns[0]
        old, new = (min(turn[side][0] for turn in turns) for side in (0, 1))
        agree = np.allclose(old_values, new_values, 2e-6, 2e-8)
        rows.append([name, 1e6 * old, 1e6 * new, old / new, old_first, new_first, agree])
    for worker in workers:
        worker.communicate()
    heading = ["µs a point", "4d98edc", "now", "times faster", "first call at 4d98edc, s", "now, s", "agree"]
    print_table("Against the first release", [heading, *rows])
    return all(row[-1] for row in rows)


def ask(worker: subprocess.Popen, job: tuple) -> tuple[float, float, list[float]]:
    worker.stdin.write(json.dumps(job) + "\n")
    return json.loads(worker.stdout.readline())


def compare_sweeps(released: str, folder: str) -> None:
    """From process start to exit. The first turn fills the compilation cache."""

    def seconds(python: str) -> float:
        began = time.perf_counter()
        command = [python, "-m", "qjax", "sweep", str(SWEEP), "--out", "out", "--overwrite", "--quiet"]
        subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)
        return time.perf_counter() - began

    old, new = np.min([[seconds(released), seconds(sys.executable)] for _ in range(TURNS)], axis=0).tolist()
    print_table("The README's sweep", [["4d98edc, s", "now, s", "times faster"], [old, new, old / new]])
