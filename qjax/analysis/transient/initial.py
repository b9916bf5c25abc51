"""The start of a transient: the model's own, after some arrivals that take no time."""

import functools

import numpy as np

from qjax.analysis.system import Arrays, ModelSystem
from qjax.distributions.elimination import stationary_vector
from qjax.language.compiled import Family, Graph
from qjax.language.measures import times_named
from qjax.language.parameters import rate_names
from qjax.language.steps import Phase
from qjax.language.table import Spread, Table
from qjax.language.transitions import PLAIN

Place = tuple[int, Phase]


class Initial:
    """`table` holds the rate of each arrival at each level, then the probability of each phase of a new service."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        parts, rows = [], 0
        self.arrivals: dict[Phase, list[tuple[Family, int]]] = {}
        for family in _arrival_families(graph):
            self.arrivals.setdefault(family.stretch.phase, []).append((family, rows))
            parts.append(Spread([family.timed.rate], 0 * family.levels, family.levels))
            rows += len(family.levels)
        self.fresh = {}
        for busy in dict.fromkeys(stretch.busy for stretch in graph.stretches):
            effect = graph.phases.effect(PLAIN, (0,) * len(busy), busy)
            self.fresh[busy] = effect, rows + np.arange(len(effect.rows))
            parts.append(Spread.of(effect.factors))
            rows += len(effect.rows)
        self.table = Table(Spread.joined(parts))

    def distribution(self, count: int, arrays: Arrays, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """States, numbered as in a truncation, and their probabilities. The sum is below 1 if arrivals are refused."""
        graph, chain = self.graph, self.graph.chain
        phases = self._arrival_phases(arrays, values.shape[1])
        states, chances = [np.zeros(0, int)], [phases[:0]]
        for (level, phase), chance in self._after_arrivals(count, values).items():
            effect, rows = self.fresh[graph.stretch_at(phase, level).busy]
            states.append(
                graph.first_state(phase, level) + max(level - chain.top - 1, 0) * chain.order + effect.columns
            )
            chances.append(chance * phases[effect.rows] * values[rows])
        return np.concatenate(states), np.concatenate(chances)

    def _after_arrivals(self, count: int, values: np.ndarray) -> dict[Place, np.ndarray]:
        chances: dict[Place, np.ndarray] = {(0, self.graph.rules.start): np.ones(values.shape[1])}
        for _ in range(count):
            before, chances = chances, {}
            for (level, phase), chance in before.items():
                rates = self._arrivals_at(level, phase, values)
                total = sum(rate for _, rate in rates)
                for after, rate in rates:
                    if (share := chance * rate / np.where(total > 0, total, 1)).any():
                        chances[after] = chances.get(after, 0) + share
        return chances

    def _arrivals_at(self, level: int, phase: Phase, values: np.ndarray) -> list[tuple[Place, np.ndarray]]:
        folded = min(level, self.graph.top + 1)
        found = []
        for family, first_row in self.arrivals.get(phase, []):
            place = np.searchsorted(family.levels, folded)
            if place < len(family.levels) and family.levels[place] == folded:
                step = family.timed.step
                found.append(((step.lands(level), step.after), np.maximum(values[first_row + place], 0)))
        return found

    def _arrival_phases(self, arrays: Arrays, points: int) -> np.ndarray:
        joint = np.ones((1, points))
        for name in self.graph.phases.arrivals:
            rates = [arrays[rate] for rate in rate_names(name, self.graph.model.parameters[name])]
            moves = sum(rate * (arrays[f"{name}.D0"] + arrays[f"{name}.D{i + 1}"]) for i, rate in enumerate(rates))
            order = self.graph.phases.order(name)
            with np.errstate(all="ignore"):
                own = stationary_vector(np.reshape(moves, (points, order, order)))
            joint = (joint[:, None] * own.T).reshape(-1, points)
        return joint


def _arrival_families(graph: Graph) -> list[Family]:
    """Those that the queue names; failing that, those labelled "arrival", driven by a MAP, or raising the level.

    Each brings one customer.
    """
    label = graph.model.queue.arrival if graph.model.queue else "arrival"
    steps = [(family, family.timed.step) for family in graph.families]
    changes = [
        (it, step) for it, step in steps if step.jump in (0, 1) and (step.jump or step.after != it.stretch.phase)
    ]
    return (
        [family for family, step in changes if times_named(step.label or (), label)]
        or [family for family, step in changes if step.source.kind == "arrival"]
        or [family for family, step in changes if step.jump > 0]
    )


@functools.lru_cache(maxsize=128)
def initial_for(system: ModelSystem) -> Initial:
    return Initial(system.graph)
