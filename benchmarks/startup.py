"""Whole processes: `qjax solve` beside a bare start of JAX, and the million-point sweep beside its own solve time."""

import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from timing import print_table
from workloads import EXAMPLES

BARE = ["-c", "import jax.numpy as jnp; (jnp.ones(2) + jnp.ones(2)).block_until_ready()"]
MODELS = ("mmc", "delayed_vacation", "n_policy_working_vacation", "priority_retrial")
STUDY = Path(__file__).parent.parent / "sweeps" / "million_points.toml"


def run(arguments: list[str], cache: str) -> tuple[float, str]:
    began = time.perf_counter()
    environment = os.environ | {"QJAX_CACHE": cache}
    done = subprocess.run([sys.executable, *arguments], env=environment, capture_output=True, text=True, check=True)
    return time.perf_counter() - began, done.stdout + done.stderr


def main() -> None:
    rows: list[list[object]] = [["model", "bare JAX, s", "cold, ratio (target 4)", "warm, ratio (target 2)"]]
    bare = min(run(BARE, "off")[0] for _ in range(2))
    for model in MODELS:
        with tempfile.TemporaryDirectory() as cache:
            cold, warm = (run(["-m", "qjax", "solve", model, *EXAMPLES[model].split()], cache)[0] for _ in range(2))
        rows.append([model, bare, cold / bare, warm / bare])
    print_table("qjax solve, from process start to exit", rows)

    rows = [["cache", "process, s", "solving, s", "ratio (target 2)"]]
    with tempfile.TemporaryDirectory() as cache, tempfile.TemporaryDirectory() as out:
        runs = {
            name: run(["-m", "qjax", "sweep", str(STUDY), "--out", f"{out}/{name}"], cache) for name in ("cold", "warm")
        }
    # Only the warm run's solve time is free of compilation.
    solving = float(re.findall(r"Solve time\s+([\d.]+)", runs["warm"][1])[0])
    rows += [[name, whole, solving, whole / solving] for name, (whole, _) in runs.items()]
    print_table(f"qjax sweep sweeps/{STUDY.name}", rows)
