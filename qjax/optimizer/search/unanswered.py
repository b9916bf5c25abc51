"""Policies that could not be solved. Unlike unstable ones they may be feasible, and cheaper than the best."""

import jax
import numpy as np
from jaxtyping import Bool, Float

from qjax import status
from qjax.optimizer.search.found import Found
from qjax.optimizer.search.trials import Trials


def is_hemmed_in(trials: Trials) -> Bool[np.ndarray, " problems"]:
    """Some point was not solved, and a descent ran into it, or a policy that counts has no answer."""
    best = trials.best().answered()
    hidden = ~np.isin(trials.everyone, best.owner)
    hidden[trials.log.owner[trials.log.outcome.blocked & np.isfinite(trials.log.outcome.cost)]] = True
    for _, neighbour in trials.neighbours(best):
        hidden[neighbour.owner[neighbour.outcome.code == status.NOT_CONVERGED]] = True
    return hidden & trials.codes_seen[:, status.NOT_CONVERGED]


def lowest_unanswered_cost(trials: Trials) -> Float[np.ndarray, " problems"]:
    """How cheap a policy that was not solved could be: infinite if there is none, and minus infinity if unknown."""
    has_gaps = trials.codes_seen[:, status.NOT_CONVERGED]
    lowest = np.full(trials.count, np.inf)
    if not has_gaps.any():
        return lowest
    if trials.whole.all():
        unanswered = trials.log.take(trials.log.outcome.code == status.NOT_CONVERGED)
        np.minimum.at(lowest, unanswered.owner, _costs_without_solving(trials, unanswered))
        # The samples from which a search starts are not in its log.
        has_gaps = has_gaps & ~np.isin(trials.everyone, unanswered.owner)
    else:
        lowest[is_hemmed_in(trials)] = -np.inf
    lowest[has_gaps & ~np.isin(trials.everyone, trials.best().feasible().owner)] = -np.inf
    return lowest


def _costs_without_solving(trials: Trials, found: Found) -> Float[np.ndarray, " rows"]:
    """What the formulas that read no measure say: infinite where a constraint fails."""
    problem = trials.problem
    data = trials.data.take(found.owner)
    costs = np.full(len(found.owner), -np.inf)
    for index in np.flatnonzero(~problem.reads_measures).tolist() if len(costs) else ():

        def difference(own: dict[str, jax.Array], index: int = index) -> jax.Array:
            left, right = problem.formulas[index].sides(problem.known(data) | own)
            return left - right

        values = np.asarray(
            jax.vmap(difference, axis_size=len(costs))(data.varying | problem.chosen(found.outcome.policy))
        )
        costs = values if index == 0 else np.where(values > 0, np.inf, costs)
    return np.where(np.isnan(costs), np.inf, costs)
