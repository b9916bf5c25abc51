"""Whole processes: `qjax solve` beside a bare start of JAX, and the million-point sweep beside its own solve time."""

import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from timing import print_table

BARE = ["-c", "import jax.numpy as jnp; (jnp.ones(2) + jnp.ones(2)).block_until_ready()"]
PROCESSES = "arrivals=MNA service=ERS lam=1 mu=2"
POINTS = {
    "mmc": "lam=2 mu=1 c=3",
    "map_ph_c": f"{PROCESSES} c=3",
    "standby": "lam=1 mu=1 nu=0.4 alpha=0.3 beta=0.9",
    "replacing_servers": "lam=1 mu=[2,1.2] first=[0.3,0.7] handover=[[0.6,0.4],[0.1,0.9]]",
    "delayed_vacation": "lam=1 mu=2 theta1=1.5 theta2=0.7 K=4 delay=deterministic",
    "reserve_channel": "lam=1.1 mu=1 N=5 n=2",
    "two_server_vacation": "lam=1 mu1=1 mu2=0.7 eta=0.3",
    "two_server_working_vacation": "lam=1 mu1=1 mu2=0.7 eta=0.3 theta=0.5",
    "n_policy_working_vacation": f"{PROCESSES} eta=0.3 theta=0.6 N=5",
    "retrial_working_vacation": f"{PROCESSES} eta=0.3 theta=0.6 beta=9",
    "retrial_buffer": f"{PROCESSES} eta=0.3 theta=0.6 beta=9 L=3",
    "priority_retrial": "arrivals=MNA service=HES lam1=3 lam2=3 mu=10 eta=1 gamma=2 L=6",
}
STUDY = Path(__file__).parent.parent / "sweeps" / "million_points.toml"


def run(arguments: list[str], cache: str) -> tuple[float, str]:
    began = time.perf_counter()
    environment = os.environ | {"QJAX_CACHE": cache}
    done = subprocess.run([sys.executable, *arguments], env=environment, capture_output=True, text=True, check=True)
    return time.perf_counter() - began, done.stdout + done.stderr


def main() -> None:
    rows: list[list[object]] = [["model", "bare JAX, s", "cold, ratio (target 4)", "warm, ratio (target 2)"]]
    for model, point in POINTS.items():
        command, seconds = ["-m", "qjax", "solve", model, *point.split()], []
        for _ in range(2):
            with tempfile.TemporaryDirectory() as cache:
                seconds.append([run(arguments, cache)[0] for arguments in (BARE, command, command)])
        bare, cold, warm = map(min, zip(*seconds, strict=True))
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
