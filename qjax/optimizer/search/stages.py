"""Which policies to descend from. Every stage hands all its descents, for all problems, to one compiled loop.

1. Evaluate the corners of the box and an even sample, and choose good starts that are far apart.
2. Descend from them with the thresholds relaxed, and then from the whole numbers beside each end.
3. Look along each control from the best policy, and optimise its integer neighbours, until neither improves on it.
4. If there are many starts and few whole policies, optimise each of those too.
"""

import itertools
from typing import Any

import numpy as np

from qjax import status
from qjax.optimizer.controls import allowed, lattice_size, to_unit, whole_policies
from qjax.optimizer.goal import Settings
from qjax.optimizer.problem import Data
from qjax.optimizer.search.found import Found, first_of_each, join, row_keys
from qjax.optimizer.search.spread import axes, corners, even
from qjax.optimizer.steps.descent import Machine, Plan, descend, evaluate

_SAMPLES_PER_START = 8
_SAMPLES_PER_START_BEFORE_GIVING_UP = 256
_POLICIES_EVALUATED_PER_START = 256
_POLICIES_OPTIMIZED_PER_START = 8
_LINE_POINTS_PER_START = 16
_MOST_ROUNDS = 100
_SAME_BASIN = 0.2


class Search:
    """The search of `count` problems. `log` holds the outcome of every whole policy that was optimised."""

    def __init__(self, machine: Machine, data: Data, count: int, settings: Settings) -> None:
        self.machine, self.data, self.count, self.settings = machine, data, count, settings
        self.controls, self.whole = machine.problem.controls, machine.problem.whole
        self.everyone = np.arange(count)
        self.codes_seen = np.zeros((count, len(status.NAMES)), bool)
        self.log = self._evaluate(self.everyone[:0], np.zeros((0, len(self.controls))))
        self.unsettled = self.everyone[:0]

    def run(self) -> None:
        starts = self.settings.starts
        policies = lattice_size(self.controls)
        if self.whole.all() and policies <= _POLICIES_EVALUATED_PER_START * starts:
            self._optimize(*self._lattice(self.everyone, np.zeros((self.count, len(self.controls)))))
            return
        owner, policy = self._starts()
        if self.whole.any():
            owner, policy = self._relax(owner, policy)
        self._optimize(owner, policy)
        self._improve()
        if self.whole.any() and starts >= 8 and policies <= _POLICIES_OPTIMIZED_PER_START * starts:
            best = self.best()
            self._optimize(*self._unvisited(*self._lattice(best.owner, best.outcome.policy)))
            self._improve()

    def best(self) -> Found:
        """For each problem that has any outcome."""
        return self.log.take(first_of_each(self.log.owner, self.log.outcome.violation, self._merit(self.log)))

    def lookup(self, owner: np.ndarray, policy: np.ndarray) -> tuple[np.ndarray, Found]:
        """Which of these have had their thresholds tried, and the best outcomes of those that have."""
        keys = row_keys(np.r_[self.log.owner, owner], np.r_[self.log.outcome.policy, policy][:, self.whole])
        logged, wanted = keys[: len(self.log.owner)], keys[len(self.log.owner) :]
        row_of = np.full(keys.max(initial=0) + 1, -1)
        rows = first_of_each(logged, self.log.outcome.violation, self._merit(self.log))
        row_of[logged[rows]] = rows
        tried = row_of[wanted] >= 0
        return tried, self.log.take(row_of[wanted][tried])

    def allowed(self, owner: np.ndarray, policy: np.ndarray) -> np.ndarray:
        return allowed(self.controls, policy, self.known(owner))

    def _starts(self) -> tuple[np.ndarray, np.ndarray]:
        size, wanted = len(self.controls), self.settings.starts
        samples = self._sample(self.everyone, np.r_[corners(size), even(size, _SAMPLES_PER_START * wanted)])
        stable = np.unique(samples.owner[np.isfinite(samples.outcome.cost)])
        worth_more = self.codes_seen[:, [status.OK, status.UNSTABLE, status.NOT_CONVERGED]].any(-1)
        lost = np.setdiff1d(self.everyone[worth_more], stable)
        samples = join(samples, self._sample(lost, even(size, _SAMPLES_PER_START_BEFORE_GIVING_UP * wanted)))
        samples = samples.take(np.isfinite(samples.outcome.cost))
        samples = samples.take(np.lexsort((samples.outcome.cost, samples.outcome.violation, samples.owner)))
        chosen = [self._given_start(samples)] if self.settings.start else []
        unit, apart = self._unit(samples), min(0.35, 0.7 / wanted ** (1 / size))
        left = np.arange(len(unit))
        while len(chosen) < wanted:
            _, first, which = np.unique(samples.owner[left], return_index=True, return_inverse=True)
            chosen.append(samples.take(left[first]))
            left = left[np.abs(unit[left] - unit[left[first]][which]).max(-1) > apart]
        starts = join(*chosen)
        return starts.owner, starts.outcome.policy

    def _given_start(self, samples: Found) -> Found:
        """The user's start, or the nearest sample that is stable if it is not."""
        known = self.known(self.everyone)
        start = np.tile([self.settings.start.get(control.name, np.nan) for control in self.controls], (self.count, 1))
        with np.errstate(invalid="ignore"):
            unit = np.nan_to_num(to_unit(self.controls, start, known), nan=0.5)
        given = self._evaluate(self.everyone, whole_policies(self.controls, unit, known))
        options = join(given.take(np.isfinite(given.outcome.cost)), samples)
        return options.take(first_of_each(options.owner, ((self._unit(options) - unit[options.owner]) ** 2).sum(-1)))

    def _relax(self, owner: np.ndarray, policy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The whole policies around the end of each relaxed descent. Its kinks at whole numbers keep it coarse."""
        plan = Plan(True, max(self.settings.tolerance, 1e-2), max(self.settings.max_steps // 8, 2))
        ends = self._descend(owner, policy, plan).outcome.policy
        # An end that is all but whole needs no second rounding.
        shifts = 0.7 * (corners(self.whole.sum())[:8] - 0.5)
        around = np.repeat(ends[:, None], len(shifts), axis=1)
        around[..., self.whole] = np.round(around[..., self.whole] + shifts)
        owner, policy = self._flat(owner, around)
        basin = np.round(to_unit(self.controls, policy, self.known(owner)) / _SAME_BASIN)
        rows = first_of_each(row_keys(owner, np.where(self.whole, policy, basin)))
        return owner[rows], policy[rows]

    def _improve(self) -> None:
        best = self.best()
        stride = np.zeros_like(best.outcome.policy)
        for _ in range(_MOST_ROUNDS):
            if not len(best.owner):
                break
            # Twice the last move, so that a far optimum takes few rounds.
            onward = self._flat(best.owner, (best.outcome.policy + 2 * stride)[:, None])
            ideas = [self._neighbours(best), self._unvisited(*onward)]
            for index, control in enumerate(self.controls):
                ideas.append(self._dips(best, index) if control.whole else self._cheaper(best, index))
            self._optimize(*map(np.concatenate, zip(*ideas, strict=True)))
            new = self.best()
            new = new.take(np.isin(new.owner, best.owner))
            stride = (new.outcome.policy - best.outcome.policy) * self.whole
            moved = stride.any(-1) | (np.abs(self._unit(new) - self._unit(best)).max(-1) > 1e-2)
            best, stride = new.take(moved), stride[moved]
        self.unsettled = best.owner

    def _cheaper(self, best: Found, index: int) -> tuple[np.ndarray, np.ndarray]:
        """A policy that differs in one continuous control and is as good. It finds other basins, and flat tails."""
        shares = np.linspace(0, 1, max(self.settings.starts // 2, 2))
        source = np.repeat(np.arange(len(best.owner)), len(shares))
        unit = self._unit(best)[source]
        away = np.abs(unit[:, index] - np.resize(shares, len(unit))) > 1e-9
        unit[:, index] = np.resize(shares, len(unit))
        owner = best.owner[source][away]
        both = join(best, self._evaluate(owner, whole_policies(self.controls, unit[away], self.known(owner))))
        rows = first_of_each(both.owner, both.outcome.violation, self._merit(both, trust_converged=False))
        winners = both.take(rows[rows >= len(best.owner)])
        return winners.owner, winners.outcome.policy

    def _dips(self, best: Found, index: int) -> tuple[np.ndarray, np.ndarray]:
        """The lowest local minima along one threshold, with the other controls held."""
        control, most = self.controls[index], _LINE_POINTS_PER_START * self.settings.starts
        line = np.arange(control.low, control.high + 1)
        if len(line) > most:
            line = line[np.unique(np.round(np.geomspace(1, len(line), most)).astype(int)) - 1]
        policy = np.repeat(best.outcome.policy[:, None], len(line), axis=1)
        policy[..., index] = line
        owner = np.broadcast_to(best.owner[:, None], policy.shape[:2])
        inside = self.allowed(owner, policy)
        seen = self._evaluate(owner[inside], policy[inside]).outcome
        cost = np.full(inside.shape, np.inf)
        cost[inside] = np.where(seen.violation == 0, seen.cost, np.inf)
        beside = np.pad(cost, [(0, 0), (1, 1)], constant_values=np.inf)
        dip = (cost < beside[:, :-2]) & (cost <= beside[:, 2:])
        dip &= np.argsort(np.argsort(np.where(dip, cost, np.inf))) < self.settings.starts
        return self._unvisited(owner[dip], policy[dip])

    def _neighbours(self, best: Found) -> tuple[np.ndarray, np.ndarray]:
        count = self.whole.sum()
        moves = np.array(list(itertools.product([-1, 0, 1], repeat=count)) if count <= 3 else axes(count))
        policy = np.repeat(best.outcome.policy[:, None], len(moves), axis=1)
        policy[..., self.whole] += moves
        return self._unvisited(*self._flat(best.owner, policy))

    def _lattice(self, owner: np.ndarray, policy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each policy with every value of its thresholds."""
        ranges = [np.arange(control.low, control.high + 1) for control in self.controls if control.whole]
        lattice = np.array(list(itertools.product(*ranges)))
        policy = np.repeat(policy[:, None], len(lattice), axis=1)
        policy[..., self.whole] = lattice
        return self._flat(owner, policy)

    def _unvisited(self, owner: np.ndarray, policy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Leave out those whose thresholds were optimised before, with an end nearby."""
        tried, before = self.lookup(owner, policy)
        distance = np.abs(self._unit(before) - to_unit(self.controls, policy[tried], self.known(before.owner))).max(-1)
        tried[tried] = (distance == 0) | (before.outcome.converged & (distance <= _SAME_BASIN))
        return owner[~tried], policy[~tried]

    def _optimize(self, owner: np.ndarray, policy: np.ndarray) -> None:
        """Log the best continuous controls for these thresholds."""
        if self.whole.all():
            self.log = join(self.log, self._evaluate(owner, policy))
            return
        found = self._descend(owner, policy, Plan(False, self.settings.tolerance, self.settings.max_steps))
        self.log = join(self.log, found)
        lost = found.take(~np.isfinite(found.outcome.cost))
        if len(lost.owner) and self.whole.any():
            self._recover(lost)

    def _recover(self, lost: Found) -> None:
        """Controls that suit one threshold can be unstable at the next. Start again from the nearest that are not."""
        size = len(self.controls)
        offers = np.r_[corners(size), even(size, _SAMPLES_PER_START)]
        source = np.repeat(np.arange(len(lost.owner)), len(offers))
        owner, unit = lost.owner[source], np.tile(offers, (len(lost.owner), 1))
        policy = whole_policies(self.controls, unit, self.known(owner))
        seen = self._evaluate(owner, np.where(self.whole, lost.outcome.policy[source], policy))
        distance = ((unit - self._unit(lost)[source])[:, ~self.whole] ** 2).sum(-1)
        seen = seen.take(first_of_each(source, ~np.isfinite(seen.outcome.cost), distance))
        seen = seen.take(np.isfinite(seen.outcome.cost))
        plan = Plan(False, self.settings.tolerance, self.settings.max_steps)
        self.log = join(self.log, self._descend(seen.owner, seen.outcome.policy, plan))

    def _sample(self, owner: np.ndarray, unit: np.ndarray) -> Found:
        owner, unit = np.repeat(owner, len(unit)), np.tile(unit, (len(owner), 1))
        policy = whole_policies(self.controls, unit, self.known(owner))
        return self._evaluate(*self._flat(owner, policy[:, None]))

    def _flat(self, owner: np.ndarray, policies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Several policies for each owner as one list, without those that are out of range."""
        owner = np.repeat(owner, policies.shape[1])
        policy = policies.reshape(len(owner), len(self.controls))
        keep = self.allowed(owner, policy)
        return owner[keep], policy[keep]

    def _evaluate(self, owner: np.ndarray, policy: np.ndarray) -> Found:
        if self.machine.brief and len(owner) < 1000 and self.settings.optimizer is None and not self.whole.all():
            return self._descend(owner, policy, Plan(False, 1.0, 1))  # A few wasted gradients save a compilation.
        return self._noted(Found(owner, evaluate(self.machine, self.data.take(owner), policy)))

    def _descend(self, owner: np.ndarray, policy: np.ndarray, plan: Plan) -> Found:
        return self._noted(Found(owner, descend(self.machine, self.data.take(owner), policy, plan)))

    def _noted(self, found: Found) -> Found:
        self.codes_seen[found.owner, found.outcome.code] = True
        return found

    def known(self, owner: np.ndarray) -> dict[str, Any]:
        """The values that the ranges of the controls depend on."""
        names = {name for control in self.controls for name in (control.ceiling, *control.floors)}
        varying = {name: column[owner] for name, column in self.data.varying.items() if name in names}
        return self.machine.problem.known(Data(self.data.shared, varying))

    def _unit(self, found: Found) -> np.ndarray:
        return to_unit(self.controls, found.outcome.policy, self.known(found.owner))

    def _merit(self, found: Found, trust_converged: bool = True) -> np.ndarray:
        """The cost. Of costs that are all but equal, a converged one wins, and then one that is on more bounds."""
        outcome = found.outcome
        bonus = 1e3 * self.settings.tolerance**2 * outcome.converged * trust_converged
        if self.controls:
            bonus = bonus + 1e-13 * np.isin(self._unit(found), [0, 1]).sum(-1)
        return outcome.cost * (1 - np.sign(outcome.cost) * bonus)
