"""What a finished search says: the best policy, what binds it, and what its neighbours cost."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from qjax import status
from qjax.optimizer.controls import spans
from qjax.optimizer.goal import Goal
from qjax.optimizer.optimum import Table, blank_table, put_rows
from qjax.optimizer.search.found import Found
from qjax.optimizer.search.stages import Search


class Answer(NamedTuple):
    """The results for one choice of the sizes. `best` also holds the least bad policy where none is feasible."""

    table: Table
    best: Found


def report(goal: Goal, search: Search) -> Answer:
    table, least_bad = blank_table(goal, search.count), search.best()
    seen = search.codes_seen
    # A cost that is undefined wherever the queue is stable is an invalid input, and no infeasible problem.
    defined = np.isin(search.everyone, least_bad.owner[np.isfinite(least_bad.outcome.cost)])
    invalid = ~defined & (seen[:, status.OK] | (seen[:, status.INVALID] & (seen.sum(-1) == 1)))
    table["status", ""][:] = np.where(invalid, status.INVALID, status.INFEASIBLE)
    table["status", ""][seen[:, status.NOT_CONVERGED] & (seen.sum(-1) == 1)] = status.NOT_CONVERGED

    best = least_bad.take(least_bad.outcome.violation == 0)
    rows, policy = best.owner, best.outcome.policy
    converged = best.outcome.converged & ~np.isin(rows, search.unsettled)
    table["status", ""][rows] = np.where(converged, status.OK, status.NOT_CONVERGED)
    table["cost", ""][rows] = best.outcome.cost
    for index, formula in enumerate(goal.formulas[1:]):
        table["binding_constraints", formula.text][rows] = best.outcome.tight[:, index]
    for index, (control, value, low, high) in enumerate(spans(search.controls, policy, search.known(rows))):
        table["best", control.name][rows] = value
        table["binding_bounds", control.name][rows] = _side(value, low, high)
        for move in (-1, 1) if control.whole else ():
            moved = policy + move * np.eye(len(search.controls))[index]
            _, neighbour = search.lookup(rows, moved)
            _note_neighbour(goal, table, f"{control.name}{move:+}", neighbour)
    return Answer(table, least_bad)


def combine_sizes(goal: Goal, answers: Mapping[tuple[int, ...], Answer], count: int) -> Table:
    table, names = blank_table(goal, count), goal.controls_of("size")
    if not answers:
        table["status", ""][:] = status.INFEASIBLE
        return table
    costs = np.array([answer.table["cost", ""] for answer in answers.values()])
    invalid = np.array([answer.table["status", ""] == status.INVALID for answer in answers.values()])
    winners = np.lexsort((invalid, np.nan_to_num(costs, nan=np.inf)), axis=0)[0]
    for number, (sizes, answer) in enumerate(answers.items()):
        put_rows(table, winners == number, {key: column[winners == number] for key, column in answer.table.items()})
        won = (winners == number) & np.isfinite(table["cost", ""])
        for index, (name, size) in enumerate(zip(names, sizes, strict=True)):
            table["best", name][won] = size
            table["binding_bounds", name][won] = _side(size, *goal.over[name])
            for move in (-1, 1):
                if other := answers.get((*sizes[:index], size + move, *sizes[index + 1 :])):
                    table["neighbours", f"{name}{move:+}"][won] = np.inf
                    _note_neighbour(goal, table, f"{name}{move:+}", other.best.take(won[other.best.owner]))
    return table


def _side(value: np.ndarray | int, low: np.ndarray | float, high: np.ndarray | float) -> np.ndarray:
    at_low, at_high = (np.abs(value - end) <= 1e-9 * np.abs(end) + 1e-12 * (high - low) for end in (low, high))
    return np.where(at_low, "low", np.where(at_high, "high", ""))


def _note_neighbour(goal: Goal, table: Table, key: str, neighbour: Found) -> None:
    rows, outcome = neighbour
    table["neighbours", key][rows] = np.where(outcome.violation == 0, outcome.cost, np.inf)
    cheaper = outcome.cost < table["cost", ""][rows]
    for index, formula in enumerate(goal.formulas[1:]):
        table["binding_constraints", formula.text][rows] |= cheaper & outcome.broken[:, index]
