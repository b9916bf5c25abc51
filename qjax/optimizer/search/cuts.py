"""Searching again with a higher cut, for the problems whose optimum may lie among points that need one."""

import numpy as np

from qjax import status
from qjax.optimizer.search.stages import search
from qjax.optimizer.search.trials import Trials
from qjax.run.refine import Rows, Wanted, refine

# Each search has so many times the cut of the last, up to a multiple of the first.
_GROWTH, _HIGHEST_FACTOR = 4, 256


def search_with_enough_levels(trials: Trials) -> None:
    def attempt(factor: int, rows: Rows) -> Wanted:
        higher = Trials(trials.problem, trials.data.take(rows), len(rows), trials.usual, trials.settings, factor)
        search(higher)
        trials.adopt(rows, higher)
        return _may_be_hidden(trials)[rows] * _GROWTH * factor

    search(trials)
    trials.unsettled[refine(attempt, _may_be_hidden(trials) * _GROWTH, _HIGHEST_FACTOR, tried=1)] = True


def _may_be_hidden(trials: Trials) -> np.ndarray:
    """The cut was too low for some point, and a descent ran into it, or a policy that counts has no answer."""
    if not trials.is_cut:
        return np.zeros(trials.count, bool)
    best = trials.best().answered()
    hidden = ~np.isin(trials.everyone, best.owner)
    hidden[trials.log.owner[trials.log.outcome.blocked & np.isfinite(trials.log.outcome.cost)]] = True
    for _, neighbour in trials.neighbours(best):
        hidden[neighbour.owner[neighbour.outcome.code == status.NOT_CONVERGED]] = True
    return hidden & trials.codes_seen[:, status.NOT_CONVERGED]
