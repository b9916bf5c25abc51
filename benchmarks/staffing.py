"""The fewest agents for a service level: a day against the first release, and a year against pyworkforce.

    python benchmarks/staffing.py [--released PYTHON] [--intervals 17520]

The day is `qjax optimize` of 48 half hours, each run a process of its own with no compilation cache. PYTHON, or
QJAX_RELEASED, is an interpreter with commit 4d98edc installed. The year has loads of up to 200 erlangs, and compilation
is timed apart. A peer that is absent is left out. The exit status is 1 if answers differ or a ratio misses its target.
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
from timing import measure, print_table

import qjax

DAY_SPEED_UP, YEAR_SPEED_UP = 10, 1
SERVICE_LEVEL, SECONDS, INTERVAL = 0.8, 20, 1800

DAY = """
model = "mmc"
points = "day.csv"
measures = ["mean_wait", "wait_cdf(0.333)"]
params = { mu = 0.25 }
optimize = { minimize = "c", subject_to = ["wait_cdf(0.333) >= 0.8"], over = { c = [1, 60] } }
"""


def staff_a_day(python: str, environment: dict[str, str]) -> tuple[list[float], float]:
    with tempfile.TemporaryDirectory() as folder:
        rates = 1 + 9 * np.sin(np.pi * np.arange(48) / 48) ** 2
        Path(folder, "day.csv").write_text("\n".join(["lam", *(f"{rate:.2f}" for rate in rates)]))
        Path(folder, "day.toml").write_text(DAY)
        command = [python, "-m", "qjax", "optimize", "day.toml", "--json"]
        began = time.perf_counter()
        output = subprocess.check_output(command, cwd=folder, env=environment | {"QJAX_CACHE": "off"})
        return json.loads(output)["best"]["c"], time.perf_counter() - began


def race_the_release(released: str | None) -> bool:
    agents, seconds = staff_a_day(sys.executable, dict(os.environ))
    rows = [["", "seconds", "speed-up", "same agents"], ["qjax", seconds, "", ""]]
    passed = True
    if released:
        theirs, their_seconds = staff_a_day(released, {k: v for k, v in os.environ.items() if k != "PYTHONPATH"})
        rows.append(["commit 4d98edc", their_seconds, their_seconds / seconds, agents == theirs])
        passed = agents == theirs and their_seconds >= DAY_SPEED_UP * seconds
    print_table("48 half hours, from the command line", rows)
    return passed


def qjax_agents(calls: np.ndarray, aht: np.ndarray) -> np.ndarray:
    goal = {"minimize": "c", "subject_to": f"wait_cdf({SECONDS}) >= {SERVICE_LEVEL}", "over": {"c": (1, 250)}}
    return qjax.optimize("mmc", **goal, lam=calls / INTERVAL, mu=1 / aht, measures=[]).best["c"]


def race_pyworkforce(intervals: int) -> bool:
    random = np.random.default_rng(0)
    aht = random.uniform(120, 480, intervals)
    calls = random.uniform(1, 200, intervals) * INTERVAL / aht
    agents, compiling, seconds = measure(lambda: qjax_agents(calls, aht), 2)
    rows = [["", "seconds", "compiling", "speed-up", "same agents"], ["qjax", seconds, compiling, "", ""]]
    passed = True
    try:
        from pyworkforce.queuing import ErlangC
    except ImportError:
        print("pyworkforce is not installed: install the `bench` extra.")
    else:

        def loop() -> list[int]:
            queues = (ErlangC(*pair, SECONDS, INTERVAL) for pair in zip(calls.tolist(), aht.tolist(), strict=True))
            return [queue.required_positions(SERVICE_LEVEL)["raw_positions"] for queue in queues]

        theirs, _, their_seconds = measure(loop, 1)
        same = int((agents == theirs).sum())
        rows.append(["pyworkforce loop", their_seconds, "", their_seconds / seconds, f"{same:,}"])
        passed = same == intervals and their_seconds >= YEAR_SPEED_UP * seconds
    print_table(f"{intervals:,} intervals", rows)
    return passed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--released", metavar="PYTHON", default=os.environ.get("QJAX_RELEASED"))
    parser.add_argument("--intervals", type=int, default=17_520)
    options = parser.parse_args()
    if options.intervals < 1:
        parser.error("--intervals must be at least 1")
    sys.exit(not all([race_the_release(options.released), race_pyworkforce(options.intervals)]))


if __name__ == "__main__":
    main()
