"""A model's chain, cut at a level, and its measures by plain linear algebra. Nothing here uses qjax."""

import functools

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg
import scipy.stats
from cut_chain import stationary

from random_models.moves import Rules, as_tuple

# The times at which tail probabilities are compared, in continuous time and in slots.
TIMES = {"continuous": 0.5, "discrete": 2}


class PlainChain:
    """`moves` are those that stay below the cut. `source`, `target` and `rate` are arrays over them."""

    def __init__(self, source, params, cut):
        self.rules = Rules(source, params)
        self.model, self.p, self.cut = self.rules.model, self.rules.p, cut
        self.states = sorted(self._reached(), key=lambda full: full.state.n)
        number = {full: place for place, full in enumerate(self.states)}
        inside = [
            (number[full], move) for full in self.states for move in self.rules.moves(full) if move.target in number
        ]
        self.moves = [move for _, move in inside]
        self.source = np.array([place for place, _ in inside])
        self.target = np.array([number[move.target] for move in self.moves])
        self.rate = np.array([move.rate for move in self.moves])
        self.rings = np.array([move.rings for move in self.moves])
        self.level = np.array([full.state.n for full in self.states])

    def _reached(self):
        found = [self.rules.start]
        known = set(found)
        for full in found:
            new = {move.target: None for move in self.rules.moves(full) if move.after.n <= self.cut}.keys()
            found += [target for target in new if target not in known]
            known.update(new)
        return found

    def _matrix(self, moves):
        cells = self.source[moves], self.target[moves]
        return scipy.sparse.coo_array((self.rate[moves], cells), (len(self.states),) * 2).toarray()

    @functools.cached_property
    def _long_run(self):
        """By state: its probability, and how often a fixed time ends in it. None with several closed classes.

        A whole fixed time is one step, so a state in which one runs first gets the rate at which one starts there.
        """
        rates = self._matrix(~self.rings)
        stays, ends = np.eye(len(rates)), np.zeros_like(rates)
        if self.rules.fixed_time:
            runs = np.array([bool(full.services) for full in self.states])
            own = np.ix_(runs, runs)
            ends[own], stays[own] = _over(self.rules.fixed_time, rates[own] - np.diag(rates[runs].sum(1)))
            rates[own] = 0
            rates = stays @ rates + ends @ self._matrix(self.rings)
        weights = _of_the_closed_class(rates)
        if weights is None:
            return None, None
        return np.array([weights @ stays, weights @ ends]) / (weights @ stays).sum()

    @property
    def probabilities(self):
        return self._long_run[0]

    @functools.cached_property
    def flows(self):
        """How often each move is made."""
        return self._long_run[1 * self.rings, self.source] * self.rate

    def weight(self, picker, move):
        if callable(picker):
            return 0.0 if move.label is None else float(picker(move, self.p))
        return sum(label in as_tuple(picker) for label in move.labels)

    def weights(self, picker):
        return np.array([self.weight(picker, move) for move in self.moves])

    def reward(self, name, full):
        """What a state earns for a Mean or a Flow."""
        kind, function = self.model.measures[name]
        if kind == "Mean":
            return float(function(full.state, self.p))
        return sum(move.rate * self.weight(function, move) for move in self.rules.moves(full))

    def measures(self):
        chances, level = self.probabilities, self.level
        found = {"mean_level": chances @ level, "var_level": chances @ (level - chances @ level) ** 2}
        found |= {"level_pmf(1)": chances @ (level == 1), "level_tail(3)": chances @ (level > 3)}
        for name, (kind, *parts) in self.model.measures.items():
            if kind == "Mean":
                found[name] = chances @ [self.reward(name, full) for full in self.states]
            elif kind == "Flow":
                found[name] = self.flows @ self.weights(*parts)
            else:
                found |= self._period(name, *parts) if kind == "Period" else self._count(name, *parts)
        return found

    def _passage(self, start, stop):
        """The chain that is absorbed at a stop, and the distribution in which it starts."""
        size = len(self.states)
        starts = np.bincount(self.target, self.flows * (self.weights(start) > 0), size)
        passage = Absorbing(self.source, np.where(self.weights(stop) > 0, -1, self.target), self.rate, size)
        return passage, starts / starts.sum()

    def _period(self, name, start, stop):
        passage, starts = self._passage(start, stop)
        return passage.law(name, starts, self.model.time)

    def _count(self, name, counted, start, stop):
        passage, starts = self._passage(start, stop)
        counts = self.weights(counted)
        first = passage.solve(np.bincount(self.source, self.rate * counts, len(starts)))
        later = np.where(self.weights(stop) > 0, 0, first[self.target])
        second = passage.solve(np.bincount(self.source, self.rate * counts * (counts + 2 * later), len(starts)))
        return {f"mean_{name}": starts @ first, f"{name}_moment(2)": starts @ second}


class Absorbing:
    """A chain that ends at a move whose target is negative. A state with no moves is given a way out."""

    def __init__(self, source, target, rate, size):
        inside = target >= 0
        leaving = np.bincount(source, rate, size)
        rates = scipy.sparse.coo_array((rate[inside], (source[inside], target[inside])), (size, size))
        self.generator = (rates - scipy.sparse.diags_array(leaving + (leaving == 0), dtype=float)).tocsc()
        self.solve = scipy.sparse.linalg.splu(-self.generator).solve

    def law(self, name, starts, time):
        """Two moments and a tail probability of the time until the end."""
        ones = np.ones(len(starts))
        mean = self.solve(ones)
        second = 2 * self.solve(mean)
        if time == "discrete":
            second -= mean
            tail = functools.reduce(lambda alive, _: alive + self.generator @ alive, range(TIMES[time]), ones)
        else:
            tail = scipy.sparse.linalg.expm_multiply(self.generator * TIMES[time], ones)
        names = f"{name}_moment(1)", f"{name}_moment(2)", f"{name}_tail({TIMES[time]})"
        return dict(zip(names, [starts @ mean, starts @ second, starts @ tail], strict=True))


def _of_the_closed_class(rates):
    _, component = scipy.sparse.csgraph.connected_components(rates != 0, connection="strong")
    source, target = component[np.array(np.nonzero(rates))]
    closed = set(component) - set(source[source != target])
    if len(closed) > 1:
        return None
    inside = component == closed.pop()
    found = np.zeros(len(rates))
    found[inside] = stationary(rates[np.ix_(inside, inside)])
    return found


def _over(time, generator):
    """exp(generator * time) and its integral, by uniformization, which keeps small entries right."""
    rate = 1 - generator.diagonal().min(initial=0)
    counts = np.arange(int(3 * rate * time) + 40)
    step = scipy.sparse.csr_array(np.eye(len(generator)) + generator / rate)
    power, at_the_end, integral = np.eye(len(generator)), 0, 0
    poisson = scipy.stats.poisson(rate * time)
    for exactly, more in zip(poisson.pmf(counts), poisson.sf(counts), strict=True):
        at_the_end = at_the_end + exactly * power
        integral = integral + more / rate * power
        power = step @ power
    return at_the_end, integral
