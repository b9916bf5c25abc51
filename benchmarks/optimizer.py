"""A thousand optimisations of (N, eta, theta), against a loop of SciPy with finite differences over a NumPy solver.

    python benchmarks/optimizer.py [--problems 1000] [--scipy-problems 40]

The problems differ in their service rate and their price of energy. SciPy solves an evenly spread part of them, and
its time is scaled up to all. It runs SLSQP over (eta, theta) for every N, each from the end of the one before. A
cheaper loop that stops at the first N that is no better is timed too, though it can miss the optimum. Compilation is
timed apart. The exit status is 1 if qjax is less than 20 times as fast as the full loop, or any of its costs is higher.
"""

import argparse
import sys
import time

import numpy as np
import scipy.optimize

import qjax
from qjax.distributions import as_arrivals, as_service

SPEED_UP, SAME_COST = 20, 1e-8
OVER = {"N": (1, 16), "eta": (0.02, 3.0), "theta": (0.1, 0.95)}
COST = "mean_in_system + price*(p_normal + theta**2*p_slow) + 0.05/eta"


class NumpyQueue:
    """The MAP/PH/1 queue with working vacations and an N-policy. What no control changes is built only once."""

    def __init__(self, mu: float, price: float) -> None:
        arrivals, service = as_arrivals("HEA"), as_service("ERS")
        d0, d1 = (np.asarray(block) / float(arrivals.rate) for block in (arrivals.D0, arrivals.D1))
        alpha, t = np.asarray(service.alpha), np.asarray(service.T) * float(service.mean) * mu
        same_arrival, same_service, exits = np.eye(len(d0)), np.eye(len(t)), -t.sum(1, keepdims=True)
        self.price, self.d0, self.first_up = price, d0, np.kron(alpha[None], d1)
        self.waiting, self.serving, self.up = (
            np.kron(same_service, d0),
            np.kron(t, same_arrival),
            np.kron(same_service, d1),
        )
        self.down, self.last_down = np.kron(exits * alpha, same_arrival), np.kron(exits, same_arrival)

    def rate_matrix(self) -> np.ndarray:
        """R, by logarithmic reduction."""
        local, one = self.waiting + self.serving, np.eye(len(self.up))
        up, down = np.hsplit(np.linalg.solve(-local, np.hstack([self.up, self.down])), 2)
        g, far = down, up
        while far.sum(1).max() > 1e-15:
            up, down = np.hsplit(np.linalg.solve(one - up @ down - down @ up, np.hstack([up @ up, down @ down])), 2)
            g, far = g + far @ down, far @ up
        return self.up @ np.linalg.inv(-local - self.up @ g)

    def cost(self, threshold: int, eta: float, theta: float) -> float:
        """Levels 1 to N hold the slow phases and then the normal ones. They are eliminated from the top down."""
        r, order = self.rate_matrix(), len(self.up)
        one, slow, normal = np.eye(order), slice(order), slice(order, None)
        local, up, down = np.zeros((3, 2 * order, 2 * order))
        local[slow, slow], local[slow, normal] = self.waiting + theta * self.serving - eta * one, eta * one
        local[normal, normal] = self.waiting + self.serving
        up[slow, slow] = up[normal, normal] = self.up
        down[slow, slow], down[normal, normal] = theta * self.down, self.down
        above = np.vstack([r, r])
        censored, ratios = local.copy(), []
        censored[:, normal] += above @ self.down
        for _ in range(threshold - 1):
            ratios.append(up @ np.linalg.inv(-censored))
            censored = local + ratios[-1] @ down
        ratios.append(self.first_up @ np.linalg.inv(-censored)[slow])
        empty = self.d0 + ratios[-1] @ np.vstack([theta * self.last_down, self.last_down])
        empty[:, 0] = 1
        levels = [np.linalg.solve(empty.T, np.eye(len(empty))[0])]
        for ratio in reversed(ratios):
            levels.append(levels[-1] @ ratio)
        busy, sums = np.array(levels[1:]), np.linalg.inv(one - r)
        tail = levels[-1] @ above @ sums
        mean = np.arange(1, threshold + 1) @ busy.sum(1) + threshold * tail.sum() + (tail @ sums).sum()
        energy = busy[:, normal].sum() + tail.sum() + theta**2 * busy[:, slow].sum()
        return (mean + self.price * energy) / (1 + busy.sum() + tail.sum()) + 0.05 / eta


def scipy_optimum(queue: NumpyQueue, stop_early: bool) -> float:
    best, start, bounds = np.inf, np.array([0.5, 0.5]), [OVER["eta"], OVER["theta"]]
    for threshold in range(OVER["N"][0], OVER["N"][1] + 1):
        found = scipy.optimize.minimize(
            lambda x, n: queue.cost(n, *x), start, (threshold,), "SLSQP", bounds=bounds, options={"ftol": 1e-9}
        )
        if stop_early and found.fun >= best:
            break
        best, start = min(best, found.fun), found.x
    return best


def qjax_optima(mu: np.ndarray, price: np.ndarray) -> np.ndarray:
    system = {"arrivals": "HEA", "service": "ERS", "lam": 1.0, "mu": mu, "price": price}
    found = qjax.optimize("n_policy_working_vacation", minimize=COST, over=OVER, measures=[], **system)
    if not found.ok.all():
        sys.exit(f"{(~found.ok).sum()} optimisations did not converge.")
    return found.cost


def timed(function, *arguments):
    began = time.perf_counter()
    return function(*arguments), time.perf_counter() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--problems", type=int, default=1000)
    parser.add_argument("--scipy-problems", type=int, default=40, help="how many of them SciPy solves")
    options = parser.parse_args()
    if not 1 <= options.scipy_problems <= options.problems:
        parser.error("--scipy-problems must be from 1 to --problems")

    random = np.random.default_rng(0)
    mu, price = np.linspace(1.8, 3.5, options.problems), random.uniform(10, 40, options.problems)
    _, first_seconds = timed(qjax_optima, mu * 1.01, price)
    costs, seconds = timed(qjax_optima, mu, price)
    print(f"{options.problems:,} problems; SciPy timed on {options.scipy_problems} of them and scaled")
    print(f"qjax: {seconds:.2f} s, and {max(first_seconds - seconds, 0):.1f} s once to compile\n")

    print(f"{'SciPy loop':<16}{'seconds':>9}{'speed-up':>10}{'qjax lower':>12}{'equal':>7}{'qjax higher':>13}")
    rows, passed = np.linspace(0, options.problems - 1, options.scipy_problems).round().astype(int), True
    for name, stop_early in (("every N", False), ("stopping early", True)):
        runs = [timed(scipy_optimum, NumpyQueue(mu[row], price[row]), stop_early) for row in rows]
        their_costs, their_seconds = np.transpose(runs)
        scaled, difference = their_seconds.mean() * options.problems, costs[rows] / their_costs - 1
        lower, higher = (difference < -SAME_COST).sum(), (difference > SAME_COST).sum()
        print(
            f"{name:<16}{scaled:>9.1f}{scaled / seconds:>10.1f}{lower:>12}{len(rows) - lower - higher:>7}{higher:>13}"
        )
        passed &= not higher and (stop_early or scaled / seconds >= SPEED_UP)
    sys.exit(not passed)


if __name__ == "__main__":
    main()
