"""Searching again with a higher cut, for the problems whose optimum may lie among points that need one."""

import numpy as np

from qjax import status
from qjax.limits import TooLargeError
from qjax.optimizer.search.stages import search
from qjax.optimizer.search.trials import Trials

_CUT_FACTORS = (4, 16, 64, 256)


def search_with_enough_levels(trials: Trials) -> None:
    search(trials)
    for factor in _CUT_FACTORS:
        if not len(rows := np.flatnonzero(_may_be_hidden(trials))):
            return
        higher = Trials(trials.problem, trials.data.take(rows), len(rows), trials.usual, trials.settings, factor)
        try:
            search(higher)
        except TooLargeError:
            break
        trials.adopt(rows, higher)
    trials.unsettled |= _may_be_hidden(trials)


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
