"""The start of a transient: the model's own, after some arrivals that take no time."""

import functools
from collections import defaultdict
from typing import Any

import numpy as np

from qjax.analysis.system import ModelSystem
from qjax.distributions.elimination import stationary_vector
from qjax.language.compiled import Graph
from qjax.language.exploration import at_level
from qjax.language.parameters import rate_names
from qjax.language.rules import PLAIN
from qjax.language.symbols import Expr
from qjax.language.table import Table


class Initial:
    """`table` holds the rate of each arrival, then the chances of the phases in which services start."""

    def __init__(self, graph: Graph) -> None:
        self.graph, expressions = graph, list[Expr]()
        self.arrivals: dict[Any, list[tuple[Any, int]]] = defaultdict(list)
        for index in _arrival_steps(graph):
            step = graph.steps[index]
            self.arrivals[step.before].append((step, len(expressions)))
            expressions.append(graph.speeds[index] * step.weight)
        self.fresh = {}
        for busy in set(graph.busy.values()):
            effect = graph.phases.effect(PLAIN, (0,) * len(busy), busy)
            self.fresh[busy] = effect, len(expressions) + np.arange(len(effect.rows))
            expressions += effect.factors
        self.table = Table(expressions)

    def distribution(self, count: int, arrays: Any, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """States, numbered as in a truncation, and their chances, whose sum is below 1 if arrivals are refused."""
        graph, chain = self.graph, self.graph.chain
        phases = self._arrival_phases(arrays, values.shape[1])
        states, chances = [np.zeros(0, int)], [phases[:0]]
        for state, chance in self._after_arrivals(count, values).items():
            folded = graph.folded(state)
            effect, rows = self.fresh[graph.busy[folded]]
            states.append(graph.offsets[folded] + (state[0] - folded[0]) * chain.order + effect.columns)
            chances.append(chance * phases[effect.rows] * values[rows])
        return np.concatenate(states), np.concatenate(chances)

    def _after_arrivals(self, count: int, values: np.ndarray) -> dict[Any, np.ndarray]:
        chances = {self.graph.rules.start: np.ones(values.shape[1])}
        for _ in range(count):
            before, chances = chances, {}
            for state, chance in before.items():
                arrivals = self.arrivals.get(self.graph.folded(state), [])
                total = sum(values[row] for _, row in arrivals)
                for step, row in arrivals:
                    if (share := chance * values[row] / np.where(total > 0, total, 1)).any():
                        after = at_level(step.after, state[0] + step.levels)
                        chances[after] = chances.get(after, 0) + share
        return chances

    def _arrival_phases(self, arrays: Any, points: int) -> np.ndarray:
        joint = np.ones((1, points))
        for name in self.graph.phases.arrivals:
            rates = [arrays[rate] for rate in rate_names(name, self.graph.model.parameters[name])]
            moves = sum(rate * (arrays[f"{name}.D0"] + arrays[f"{name}.D{i + 1}"]) for i, rate in enumerate(rates))
            order = self.graph.phases.order(name)
            with np.errstate(all="ignore"):
                own = stationary_vector(np.reshape(moves, (points, order, order)))
            joint = (joint[:, None] * own.T).reshape(-1, points)
        return joint


def _arrival_steps(graph: Graph) -> list[int]:
    """Those that the queue names; failing that, those labelled "arrival", driven by a MAP, or raising the level."""
    label = graph.model.queue.arrival if graph.model.queue else "arrival"
    changes = [(index, step) for index, step in enumerate(graph.steps) if step.after != step.before]
    return (
        [index for index, step in changes if step.label == label]
        or [index for index, step in changes if step.source[0] == "arrival"]
        or [index for index, step in changes if step.levels > 0]
    )


@functools.lru_cache(maxsize=128)
def initial_for(system: ModelSystem) -> Initial:
    return Initial(system.graph)
