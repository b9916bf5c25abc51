"""The cheapest feasible value of one whole control, where the cost is known without solving: the fewest servers.

If the feasible values form an interval, as they do when each constraint is monotone, the answer is at its cheap end.
That is bracketed by steps that double from a guess, and then bisected: about 2 log2 |answer - guess| evaluations.
"""

import itertools

import jax
import numpy as np

from qjax.optimizer.goal import Goal
from qjax.optimizer.problem import Data
from qjax.optimizer.search.found import Candidates
from qjax.optimizer.search.trials import Trials

# Up to this many levels in all for each start, every value is evaluated instead, which assumes nothing.
_LEVELS_EVALUATED_PER_START = 2**14
_MOST_COSTS = 2**25
# So many problems are solved from a blind first step. Their answers give the guesses for the others.
_PILOTS = 512
_BLIND_STEP = 64
_MOST_FEATURES = 6


def direction_to_bisect(goal: Goal, data: Data, usual: int) -> int:
    """1 if the cost rises with the one control in every problem, -1 if it falls, and 0 if bisection does not apply."""
    if len(goal.over) > 1 or goal.sizes or not goal.counts:
        return 0
    ((name, (low, high)),) = goal.over.items()
    cost = goal.formulas[0]
    shared = {key: value for key, value in data.shared.items() if key in cost.names}
    varying = {key: column for key, column in data.varying.items() if key in cost.names}
    values = np.arange(low, high + 1, dtype=float)
    if (
        cost.names != {name, *shared, *varying}
        or usual * len(values) * high <= _LEVELS_EVALUATED_PER_START * goal.settings.starts
        or any(len(column) * len(values) > _MOST_COSTS for column in varying.values())
    ):
        return 0

    def costs(own: dict[str, jax.Array]) -> jax.Array:
        return jax.vmap(lambda value: cost.sides(shared | own | {name: value})[0])(values)

    signs = np.sign(np.diff(jax.vmap(costs)(varying) if varying else costs({})))
    return 1 if (signs == 1).all() else -1 if (signs == -1).all() else 0


def bisect(trials: Trials, direction: int) -> None:
    """Log the answer and its neighbours. A problem may be left with no feasible value, though it has one."""
    pilots = np.unique(np.linspace(0, trials.count - 1, _PILOTS).astype(int))
    blind = np.full(len(pilots), trials.controls[0].low + _BLIND_STEP - 1)
    edges = _find_edges(trials, direction, pilots, blind, _BLIND_STEP)
    if len(others := np.setdiff1d(trials.everyone, pilots)):
        _find_edges(trials, direction, others, _guesses(trials.data, pilots, edges, others), 1)
    while True:
        best = trials.best().feasible()
        beside = Candidates.each_of(best.owner, best.outcome.policy[:, None] + np.array([[-1], [1]]))
        trials.record(trials.evaluate(beside.take(trials.in_range(beside) & ~trials.lookup(beside)[0])))
        if not trials.reject_false_ties():
            return


def _find_edges(trials: Trials, direction: int, owner: np.ndarray, guess: np.ndarray, step: int) -> np.ndarray:
    """For each problem, the first value that is feasible if the cost rises, or infeasible if it falls."""
    low, high = (np.broadcast_to(end, len(owner)) for end in trials.controls[0].span(trials.known(owner)))
    below = low - 1
    above = high + 1
    probe = np.clip(guess, low, high)
    while len(open_rows := np.flatnonzero(above - below > 1)):
        found = trials.record(trials.evaluate(Candidates(owner[open_rows], probe[open_rows, None])))
        past = (found.outcome.violation == 0) == (direction > 0)
        above[open_rows[past]] = probe[open_rows[past]]
        below[open_rows[~past]] = probe[open_rows[~past]]
        middle = (below + above) // 2
        probe = np.where(below < low, np.maximum(above - step, middle), middle)
        probe = np.where(above > high, np.minimum(below + step, high), probe)
        step *= 2
    return above


def _guesses(data: Data, pilots: np.ndarray, edges: np.ndarray, others: np.ndarray) -> np.ndarray:
    """A cubic in the logarithms of the numbers that vary, fitted to the pilots. A bad guess costs only time."""
    columns = [column for column in data.varying.values() if getattr(column, "ndim", 0) == 1][:_MOST_FEATURES]
    with np.errstate(all="ignore"):
        logs = [np.nan_to_num(np.log(np.abs(column)), posinf=0, neginf=0) for column in columns]
        scaled = [(log - log.mean()) / (log.std() or 1) for log in logs]
        factors = [np.ones(len(pilots) + len(others)), *scaled]
        terms = np.transpose([a * b * c for a, b, c in itertools.combinations_with_replacement(factors, 3)])
        weights = np.maximum(edges, 1)  # so that the error is least in servers, and not in their logarithm
        fit = np.linalg.lstsq(terms[pilots] * weights[:, None], np.log(weights) * weights)[0]
        return np.round(np.minimum(np.exp(terms[others] @ fit), edges.max()))
