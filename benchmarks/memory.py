"""Peak memory and time of `qjax sweep`, for a million points and for ten million.

    python benchmarks/memory.py [--points 1000000] [--folder DIR]

Each sweep is a process of its own, measured from its start to its exit. The larger writes about 1.1 GB into a
temporary folder, which is removed. The exit status is 1 if a ratio is over its limit.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

MEMORY_LIMIT, TIME_LIMIT = 1.3, 11
THRESHOLDS, SPEEDS = 5, 100

STUDY = """
model = "n_policy_working_vacation"
params = {{ arrivals = "MNA", service = "ERS", lam = 1.0, mu = 1.1 }}

[sweep]
N = {{ from = 1, to = {thresholds} }}
eta = {{ from = 0.01, to = 10, count = {rates}, scale = "log" }}
theta = {{ from = 0.01, to = 1, count = {speeds} }}
"""


def measure(points: int, parent: Path | None) -> tuple[float, float]:
    """The peak resident megabytes and the seconds of one sweep."""
    with tempfile.TemporaryDirectory(dir=parent) as folder:
        study = Path(folder, "study.toml")
        study.write_text(STUDY.format(thresholds=THRESHOLDS, rates=points // (THRESHOLDS * SPEEDS), speeds=SPEEDS))
        command = [sys.executable, "-m", "qjax", "sweep", str(study), "--out", str(Path(folder, "results")), "--quiet"]
        began = time.perf_counter()
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
            _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - began
    if status:
        sys.exit(f"The sweep of {points:,} points failed.")
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6, seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--points", type=int, default=1_000_000, help="the smaller sweep; a multiple of 10,000")
    parser.add_argument("--folder", type=Path, help="where to write; not a file system that lives in memory")
    options = parser.parse_args()
    if options.points < 1 or options.points % 10_000:
        parser.error("--points must be a positive multiple of 10,000")

    # Compiling takes time and memory, and would flatter the ratios if only the smaller sweep paid for it.
    measure(options.points, options.folder)
    print(f"{'points':>12}  {'peak MB':>8}  {'seconds':>8}")
    figures = []
    for points in (options.points, 10 * options.points):
        figures.append(measure(points, options.folder))
        print(f"{points:>12,}  {figures[-1][0]:>8.0f}  {figures[-1][1]:>8.2f}", flush=True)
    memory_ratio, time_ratio = (large / small for small, large in zip(*figures, strict=True))
    print(f"{'ratio':>12}  {memory_ratio:>8.2f}  {time_ratio:>8.2f}")
    print(f"{'limit':>12}  {MEMORY_LIMIT:>8.2f}  {TIME_LIMIT:>8.2f}")
    sys.exit(memory_ratio > MEMORY_LIMIT or time_ratio > TIME_LIMIT)


if __name__ == "__main__":
    main()
