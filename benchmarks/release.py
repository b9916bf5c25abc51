"""This code against the last release, commit 58585b4, on the jobs of `release_jobs.py`.

    python benchmarks/run.py release --released PYTHON [--own] [--portable] [--only TEXT]

PYTHON, or QJAX_RELEASED, is an interpreter with that commit installed. The two take turns at each job, each in a new
process with no compilation cache, and their answers must agree.
"""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import release_jobs
from timing import print_table


class Turn(NamedTuple):
    seconds: float
    values: list[float]
    megabytes: float


def take_turn(python: str, job: str, flags: list[str]) -> Turn:
    output = subprocess.check_output([python, release_jobs.__file__, job, *flags], cwd=Path(__file__).parent)
    return Turn(*json.loads(output))


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--released", default=os.environ.get("QJAX_RELEASED"))
    parser.add_argument("--only", default="", help="the jobs whose names hold this text")
    parser.add_argument("--own", action="store_true", help="load each model from its file, as a user's is")
    parser.add_argument("--portable", action="store_true", help="compare the portable kernels instead")
    parser.add_argument("--turns", type=int, default=2, help="a shared machine changes its speed, so the best counts")
    options = parser.parse_args()
    if not options.released:
        print("No released install was given, so there is nothing to compare with.")
        return
    os.environ.update({"QJAX_KERNEL": "portable"} if options.portable else {})
    jobs = release_jobs.PORTABLE_JOBS if options.portable else release_jobs.JOBS
    rows = []
    for name, (_, target) in jobs.items():
        if options.only not in name:
            continue
        pythons = [options.released, sys.executable] * options.turns
        turns = [take_turn(python, name, ["--own"] * options.own) for python in pythons]
        old, new = min(turns[::2]), min(turns[1::2])
        agree = np.allclose(old.values, new.values, 2e-6 if "p99" in name else 1e-9, 1e-12, equal_nan=True)
        times = [1e3 * old.seconds, 1e3 * new.seconds, old.seconds / new.seconds]
        rows.append([name, *times, target, old.megabytes, new.megabytes, agree])
    heading = ["job", "58585b4, ms", "now, ms", "times faster", "target", "58585b4, MB", "now, MB", "agree"]
    print_table("Against the last release", [heading, *rows])
    sys.exit(not all(row[-1] for row in rows))
