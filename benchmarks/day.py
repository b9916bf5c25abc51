"""A day of 48 intervals with about 100 agents, against SciPy's LSODA on the forward equations.

    python benchmarks/day.py

Both give the mean number present at the end of each interval, for a demand that is constant in each and for one that is
a sinusoid. The exit status is 1 if answers differ or a ratio misses its target.
"""

import sys
from collections.abc import Callable

import numpy as np
from scipy.integrate import solve_ivp
from timing import measure, print_table

import qjax

ONE_DAY, IN_A_BATCH, PLAN_IN_DAYS, WEEK_IN_DAYS = 3, 30, 50, 10
BATCH, STATES, LENGTH, MU, GAMMA = 256, 250, 0.5, 1.0, 1.0
TARGET = "service_level(0.1)"

EDGES = LENGTH * np.arange(49)
STAFF = np.ceil(100 + 10 * (np.sin(EDGES[1:]) - np.cos(EDGES[1:])) - 90 * np.exp(-EDGES[1:]) + 5)


def demand(time: np.ndarray | float) -> np.ndarray:
    return 100 + 20 * np.sin(time)


def by_scipy(rate: Callable[[float, int], float]) -> np.ndarray:
    """`rate(time, interval)` is that of the arrivals."""
    n = np.arange(STATES)

    def slope(time: float, p: np.ndarray, interval: int, down: np.ndarray) -> np.ndarray:
        flow = rate(time, interval) * p[:-1] - down * p[1:]
        change = np.zeros(STATES)
        change[1:] += flow
        change[:-1] -= flow
        return change

    p, means = np.eye(STATES)[0], []
    for interval, c in enumerate(STAFF):
        down = (MU * np.minimum(n, c) + GAMMA * np.maximum(n - c, 0))[1:]
        options = {"method": "LSODA", "lband": 1, "uband": 1, "rtol": 1e-8, "atol": 1e-12}
        p = solve_ivp(slope, EDGES[interval : interval + 2], p, args=(interval, down), **options).y[:, -1]
        means.append(p @ n)
    return np.array(means)


def by_qjax(lam: object, staff: np.ndarray = STAFF, days: int = 1) -> np.ndarray:
    ends = LENGTH * np.arange(1, 48 * days + 1)
    c = qjax.Schedule(EDGES[:-1], staff, period=EDGES[-1])
    found = qjax.transient("erlang_a", ends, measures="mean_in_system", lam=lam, c=c, mu=MU, gamma=GAMMA)
    return found.measures["mean_in_system"]


def plan() -> qjax.Optimum:
    lam = qjax.Schedule(EDGES[:-1], demand(EDGES[:-1]))
    goal = {"minimize": "c", "subject_to": f"{TARGET} >= 0.8", "over": {"c": (1, 150)}, "times": qjax.Intervals(EDGES)}
    return qjax.optimize("erlang_a", **goal, measures=[TARGET], lam=lam, mu=MU, gamma=GAMMA)


def main() -> None:
    steps, scales = demand(EDGES[:-1]), np.linspace(1, 0.9, BATCH)
    staffs = np.ceil(scales[:, None] * STAFF)
    in_steps = qjax.Schedule(EDGES[:-1], steps, period=EDGES[-1])
    cases = {
        "in steps": (lambda _, interval: steps[interval], in_steps, qjax.Schedule(EDGES[:-1], scales[:, None] * steps)),
        "a sinusoid": (lambda time, _: demand(time), demand, lambda time: scales * demand(time)),
    }
    rows: list[tuple] = [("demand", "job", "SciPy, ms a day", "qjax, ms a day", "times faster", "target", "set-up, s")]
    passed, seconds = True, {}
    for name, (rate, one, many) in cases.items():
        expected, _, peer = measure(lambda: by_scipy(rate), 3)  # noqa: B023
        jobs = [("one day", one, STAFF, 1, ONE_DAY), (f"{BATCH} days", many, staffs, BATCH, IN_A_BATCH)]
        for job, lam, staff, days, target in jobs:
            means, set_up, own = measure(lambda: by_qjax(lam, staff), 3)  # noqa: B023
            passed &= np.allclose(means.reshape(-1, 48)[0], expected, rtol=1e-6) and peer * days / own >= target
            rows.append((name, job, 1e3 * peer, 1e3 * own / days, peer * days / own, target, set_up))
            seconds[name, job] = own
        seconds[name, "SciPy"] = peer
    print_table("The mean number present after each interval", rows)

    week = measure(lambda: by_qjax(in_steps, days=7), 3)[2] / seconds["in steps", "one day"]
    found, _, planning = measure(plan, 1)
    days = planning / seconds["in steps", "SciPy"]
    rows = [("job", "takes as long as", "target")]
    rows += [("a week", f"{week:.1f} days", WEEK_IN_DAYS), ("a plan", f"{days:.0f} of SciPy's days", PLAN_IN_DAYS)]
    print_table(f"Longer jobs. The plan has {found.best['c'].sum():,} agent-intervals.", rows)
    sys.exit(not (passed and found.ok and week <= WEEK_IN_DAYS and days <= PLAN_IN_DAYS))
