"""The runs of a simulation at each point, and the estimates that they give."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from qjax.analysis.formulas import Observable, Reader, observable, observables_for
from qjax.analysis.observables import Block, blocks, refuse_a_cut
from qjax.analysis.progress import advance
from qjax.analysis.simulation.tallies import Tally, table_for
from qjax.analysis.steady.evaluation import Request
from qjax.analysis.system import Arrays, ModelSystem, batch_shape
from qjax.errors import InputError
from qjax.language.measures import DecayRate, Reward, Wait
from qjax.language.symbols import ZERO
from qjax.language.table import Spread, Table
from qjax.qbd.paths import Path, Walker
from qjax.status import INVALID, NOT_CONVERGED, OK, UNSTABLE

EVENTS_AT_ONCE = 2**21
# A level that grows in proportion to time is twice as high in the second half of a run as in the first.
GROWTH, GROWTH_CONFIDENCE = 1.3, 1 - 1e-3
# Runs whose mean levels have a larger coefficient of variation have seen too few long excursions.
SPREAD = 0.3
# Fast phases can use up a run's moves, so that it ends before the level has left its start behind.
FEWEST_LEVEL_CHANGES = 100


class Plan(NamedTuple):
    seeds: list[np.random.SeedSequence]
    events: int
    first: int


class Outcome(NamedTuple):
    estimates: np.ndarray
    standard_errors: np.ndarray
    status: Any
    unsettled: Any


def run_experiments(system: ModelSystem, arrays: Arrays, requests: Sequence[Request], plan: Plan) -> Outcome:
    refuse_a_cut(system)
    experiment, shape = _Experiment(system, requests, arrays, plan), batch_shape(arrays)
    outcomes = [
        experiment.at(block, point)
        for block in blocks(system, experiment.tables, arrays, 1)
        for point in range(len(block.valid))
    ]
    estimates, errors = (np.reshape([it[i] for it in outcomes], (*shape, len(requests))) for i in (0, 1))
    status = np.array([it.status for it in outcomes], np.int32).reshape(shape)
    return Outcome(estimates, errors, status, np.reshape([it.unsettled for it in outcomes], shape))


class _Experiment:
    def __init__(self, system: ModelSystem, requests: Sequence[Request], arrays: Arrays, plan: Plan) -> None:
        self.system, self.requests, self.plan = system, requests, plan
        self.observables = observables_for(system, requests, arrays)
        offers = [it.offer for it in self.observables]
        if any(isinstance(offer.measure, DecayRate) for offer in offers):
            raise InputError("decay_rate cannot be simulated. Use qjax.solve.")
        self.rewards = [offer for offer in offers if isinstance(offer.measure, Reward | Wait)]
        self.walker, *alarms = _walker(system)
        self.tables = [*alarms, *(table_for(system, offer) for offer in self.rewards)]

    def at(self, block: Block, point: int) -> Outcome:
        nothing = np.full(len(self.requests), np.nan)
        if not block.valid[point]:
            return Outcome(nothing, nothing, INVALID, False)
        graph, plan = self.system.graph, self.plan
        shares, alarm_rates, *earned = (table[:, point] for table in block.tables)
        rates = block.rates[graph.chain.rate, point]
        rates[graph.has_alarm] = shares
        tallies, levels, moves, at_once = [], [], [], max(EVENTS_AT_ONCE // plan.events, 1)
        for done in range(0, len(plan.seeds), at_once):
            seeds = plan.seeds[done : done + at_once]
            for path in self.walker.paths(rates, alarm_rates, seeds, plan.events):
                tally = Tally(self.system, dict(zip(self.rewards, earned, strict=True)), path, plan.first)
                tallies.append([tally(it) for it in self.observables])
                advance(1)
                levels.append(_mean_levels(tally.path))
                moves.append([np.count_nonzero(np.diff(path.level)), np.sum(path.move < len(rates))])
        level_changes, all_moves = np.array(moves).mean(0)
        if level_changes < min(FEWEST_LEVEL_CHANGES, all_moves / 100) and rates[graph.chain.step > 0].any():
            return Outcome(nothing, nothing, NOT_CONVERGED, False)
        early, late = np.transpose(levels)
        if _grows(early, late):
            unstable = graph.chain.order and late.mean() > graph.chain.top + 1
            return Outcome(nothing, nothing, UNSTABLE if unstable else NOT_CONVERGED, False)
        level = (early + late) / 2
        arrays = {name: values[point, None] for name, values in block.arrays.items()}
        return Outcome(*self._jackknife(tallies, arrays), OK, level.std() > SPREAD * max(level.mean(), 1))

    def _jackknife(self, tallies: list[Any], arrays: Arrays) -> tuple[np.ndarray, np.ndarray]:
        """Each measure from all runs together, and its standard error from how it moves when one is left out."""
        runs, values = len(tallies), dict[Observable, np.ndarray]()
        for wanted, column in zip(self.observables, zip(*tallies, strict=True), strict=True):
            totals = np.array([[*above, below] for above, below in column])
            pooled = totals.sum(0) - np.r_[0 * totals[:1], totals]
            with np.errstate(all="ignore"):
                ratios = pooled[:, :-1] / pooled[:, -1:]
            values[wanted] = ratios if wanted.arguments else ratios[:, 0]
        arrays = {name: np.repeat(x, runs + 1, axis=0) for name, x in arrays.items()}
        read = Reader(self.system, arrays, runs + 1, lambda offer, arguments: values[observable(offer, arguments)])
        results = np.reshape([read(request).ravel() for request in self.requests], (-1, runs + 1))
        with np.errstate(invalid="ignore"):
            return results[:, 0], np.sqrt((runs - 1) * results[:, 1:].var(1))


def _mean_levels(path: Path) -> list[float]:
    """Over the first half of the moves, and over the second."""
    return [np.average(x, weights=w) for x, w in zip(*(np.array_split(it, 2) for it in path[2:]), strict=True)]


def _grows(early: np.ndarray, late: np.ndarray) -> bool:
    rise = late - early
    by_chance = stdtrit(len(rise) - 1, GROWTH_CONFIDENCE) * rise.std(ddof=1) / np.sqrt(len(rise))
    # A few runs prove little, but a stable queue seldom doubles in every one of them while it is long.
    certain = rise.mean() > by_chance or (late > np.maximum(1.8 * early, 300)).all()
    return certain and late.mean() > GROWTH * max(early.mean(), 1)


@functools.lru_cache(maxsize=128)
def _walker(system: ModelSystem) -> tuple[Walker, Table, Table]:
    """Also each alarm move's share, and each model state's alarm. The chain's own rates make those exponential."""
    graph = system.graph
    moves = np.flatnonzero(graph.has_alarm)
    weights = [family.timed.step.weight for family in graph.families]
    shares = Spread(weights, graph.family_of_move[moves], graph.chain.level[graph.chain.source[moves]])
    alarms = graph.by_state([it.options.alarm.rate if it.options.alarm else ZERO for it in graph.stretches])
    return Walker(graph.chain, graph.has_alarm), Table(shares), Table(alarms)
