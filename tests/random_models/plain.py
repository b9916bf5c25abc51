"""A model's rules, called with plain numbers, and their chain cut at a level. Nothing here uses qjax."""

import collections
import functools
from types import SimpleNamespace

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from cut_chain import stationary

State = collections.namedtuple("State", "n mode")
Move = collections.namedtuple("Move", "label before after rate")
# What stands for the language: each name only keeps its arguments.
LANGUAGE = {
    "Model": lambda name, queue=None, **parts: SimpleNamespace(queue=queue, **parts),
    "Transition": lambda label, rate, **changes: (label, rate, changes),
    "Mean": lambda reward: ("mean", reward),
    "Flow": lambda picker: ("flow", picker),
    "Queue": lambda arrival, serving, leaves: SimpleNamespace(arrival=arrival, serving=serving),
    **dict.fromkeys(["Real", "Threshold", "Size"], dict),
}


class PlainChain:
    """In discrete time the rates are probabilities, which give the same stationary distribution."""

    def __init__(self, source, params, cut):
        scope = dict(LANGUAGE)
        exec(source, scope)
        self.model, self.p, self.cut = scope["model"], SimpleNamespace(**params), cut
        self.moves = functools.cache(self._moves)
        self.states = sorted(_reached([State(**self.model.start)], self._neighbours), key=lambda state: state.n)

    def _moves(self, state):
        return [
            Move(label, state, State(int(changes.get("n", state.n)), changes.get("mode", state.mode)), float(rate))
            for label, rate, changes in self.model.transitions(state, self.p)
            if rate != 0
        ]

    def _neighbours(self, state):
        return [move.after for move in self.moves(state) if move.after.n <= self.cut]

    def reward(self, name, state):
        kind, function = self.model.measures[name]
        if kind == "mean":
            return float(function(state, self.p))
        if callable(function):
            return sum(move.rate * float(function(move, self.p)) for move in self.moves(state))
        return sum(it.rate for it in self.moves(state) if function == it.label or function in tuple(it.label))

    @functools.cached_property
    def probabilities(self):
        """By state, or None unless the start can be reached from every state."""
        number = {state: place for place, state in enumerate(self.states)}
        rates = np.zeros((len(number), len(number)))
        for move in (move for state in self.states for move in self.moves(state) if move.after in number):
            rates[number[move.before], number[move.after]] += move.rate
        if len(_reached([0], lambda place: np.flatnonzero(rates[:, place]).tolist())) < len(number):
            return None
        return dict(zip(self.states, stationary(rates), strict=True))

    def mean(self, function):
        return sum(chance * function(state) for state, chance in self.probabilities.items())

    def measures(self):
        found = {name: self.mean(functools.partial(self.reward, name)) for name in self.model.measures}
        found["mean_level"] = self.mean(lambda s: s.n)
        found["var_level"] = self.mean(lambda s: (s.n - found["mean_level"]) ** 2)
        found["level_pmf(1)"] = self.mean(lambda s: s.n == 1)
        found["level_tail(3)"] = self.mean(lambda s: s.n > 3)
        if self.model.queue:
            found["p_wait"], found["mean_wait"], found["wait_tail(0.5)"] = self._time_law(through_service=False)
            _, found["mean_sojourn"], found["sojourn_tail(0.5)"] = self._time_law(through_service=True)
        return found

    def _in_service(self, state):
        return self.model.queue.serving(state, self.p)["departure"]

    def _fates(self, state, place):
        """The rates at which the customer at a place, counted from 1, goes to another, or to 0 on leaving."""
        busy = self._in_service(state)
        for move in self.moves(state):
            if move.label == "departure":
                shares = {0: 1 / busy, 1: 1 - 1 / busy} if place <= busy else {place - 1: 1}
            elif move.label == "abandon" and place > busy:
                each = 1 / (state.n - busy)
                shares = {place - 1: (place - busy - 1) * each, 0: each, place: (state.n - place) * each}
            else:
                shares = {0 if move.label == "remove" and place == state.n else place: 1}
            yield from (((move.after, to), move.rate * share) for to, share in shares.items() if share)

    def _time_law(self, through_service):
        """The chance that an arrival's time is above 0, its mean, and the chance that it is above 1/2."""

        def is_timed(node):
            state, place = node
            return state.n <= self.cut and place > (0 if through_service else self._in_service(state))

        entries = collections.Counter()
        for state, chance in self.probabilities.items():
            for move in self.moves(state):
                for place in range(state.n + 1, move.after.n + 1) if chance > 1e-25 else ():
                    entries[move.after, place] += chance * move.rate
        fates = functools.cache(lambda node: [it for it in self._fates(*node) if it[0][0].n <= self.cut])
        nodes = _reached(filter(is_timed, entries), lambda node: [to for to, _ in fates(node) if is_timed(to)])
        if not nodes:
            return 0.0, 0.0, 0.0
        number = {node: place for place, node in enumerate(nodes)}
        cells = [(number[node], number[node], -rate) for node in nodes for _, rate in fates(node)]
        cells += [(number[node], number[to], rate) for node in nodes for to, rate in fates(node) if to in number]
        rows, columns, rates = zip(*cells, strict=True)
        generator = scipy.sparse.csc_array((rates, (rows, columns)), (len(nodes), len(nodes)))
        start, ones = np.array([entries[node] for node in nodes]) / entries.total(), np.ones(len(nodes))
        means = scipy.sparse.linalg.spsolve(-generator, ones)
        return start.sum(), start @ means, start @ scipy.sparse.linalg.expm_multiply(generator / 2, ones)


def _reached(starts, neighbours):
    found = list(starts)
    known = set(found)
    for node in found:
        for other in neighbours(node):
            if other not in known:
                known.add(other)
                found.append(other)
    return found
