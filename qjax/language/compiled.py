"""A model compiled to a chain: its states with their phases, its moves, and the table of their rates."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from qjax.errors import ModelError
from qjax.language import symbols
from qjax.language.exploration import States, at_level, explore, polynomial
from qjax.language.measures import PICKER_FIELDS, Flow, Mean, OfState, Picker
from qjax.language.phases import Busy, Phases
from qjax.language.rules import PLAIN, Rules, Step, describe, labels_of
from qjax.language.symbols import ONE, ZERO, Expr
from qjax.language.table import Table
from qjax.limits import MAX_BLOCK_ORDER, MAX_STATES
from qjax.qbd.chain import Chain

# The rate at which a transform kills the chain. A deterministic time races with it too.
KILLING = "#s"


class Graph:
    """`states` are the model's own. Each has `counts[i]` phases, which are the chain's states from `offsets[i]` on.

    Each of `steps` likewise becomes `step_sizes[i]` moves in a row.
    """

    def __init__(self, rules: Rules) -> None:
        self.rules, self.model, self.phases = rules, rules.model, Phases(rules)
        found = _in_order(explore(rules))
        self.top = top = len(found.levels) - 1
        padded_top = [at_level(state, top) for state in found.tail] or found.levels[top]
        levels = [*found.levels[:top], padded_top, found.tail]
        self.states = [state for level in levels for state in level]
        # Level `top` has every phase of the tail. One that cannot occur there has no moves, and is like the tail's.
        self.padding = set(padded_top) - set(found.levels[top])
        self.busy = {state: self._busy(self.stand_in(state)) for state in self.states}
        counts = [self.phases.count(self.busy[state]) for state in self.states]
        sizes = self._level_sizes(counts)
        self.counts = np.array(counts)
        self.offsets = dict(zip(self.states, (np.cumsum(self.counts) - self.counts).tolist(), strict=True))

        self.steps: list[Step] = []
        self.speeds: list[Expr] = []
        self.doubtful: list[tuple[Step, Expr]] = []
        for state in self.states:
            if state not in self.padding:
                self._add_steps(state)
        self.rates, self.chain = self._build_chain(sizes)
        self.doubts = Table([expression for _, expression in self.doubtful])
        self.has_alarm = np.repeat([step.source[0] == "alarm" for step in self.steps], self.step_sizes).astype(bool)
        self._check_labels()

    def stand_in(self, state: Any) -> Any:
        """The state whose rules hold for this one."""
        return at_level(state, self.top + 1) if state[0] > self.top or state in self.padding else state

    def folded(self, state: Any) -> Any:
        return at_level(state, self.top + 1) if state[0] > self.top else state

    def _busy(self, state: Any) -> Busy:
        services = self.rules.outlook(state).services
        return tuple(services[name].servers if name in services else 0 for name in self.phases.names)

    def _level_sizes(self, counts: list[int]) -> np.ndarray:
        sizes = [0] * (self.top + 2)
        for state, count in zip(self.states, counts, strict=True):
            sizes[state[0]] += count
        if max(sizes) > MAX_BLOCK_ORDER or sum(sizes) > MAX_STATES:
            state = self.states[counts.index(max(counts))]
            raise ModelError(
                f"There are too many states: {sum(sizes):,}, with up to {max(sizes):,} in one level. The limits are "
                f"{MAX_STATES:,} and {MAX_BLOCK_ORDER:,}. State {describe(state)} has {max(counts):,} phases."
            )
        return np.array(sizes)

    def _add_steps(self, state: Any) -> None:
        """`speeds[i]` is the rate of step i's event, apart from its phases and the step's own weight."""
        outlook, phases = self.rules.outlook(state), self.phases
        self.rules.serving(state)  # raises on a mistake
        steps = outlook.steps + [
            Step(None, state, state, ("hidden", name, 0), ONE)
            for name in [*outlook.services, *phases.arrivals]
            if phases.order(name) > 1
        ]
        speeds = []
        for step in steps:
            kind, name, mark = step.source
            speed = phases.rate(name, mark if kind == "arrival" else None) if name else ONE
            own = (
                outlook.services[name].speed if name in outlook.services else outlook.alarm if kind == "alarm" else ONE
            )
            assert own is not None
            speeds.append(speed * own)
            self.doubtful += [(step, part) for part in (step.weight, own) if part.low < 0 or part.high == np.inf]
            after = self.busy[self.folded(step.after)]
            for service, old, new in zip(phases.names, self.busy[state], after, strict=True):
                if 0 < new < old - (step.source == ("completion", service, 0)) and phases.order(service) > 1:
                    raise ModelError(
                        f"In {step}: some services of {service} stop and others go on, without saying which."
                    )
        if outlook.alarm is not None:
            speeds = self._raced(state, steps, speeds)
        self.steps += steps
        self.speeds += speeds

    def _raced(self, state: Any, steps: list[Step], speeds: list[Expr]) -> list[Expr]:
        """Replace a deterministic time by the exponential one that wins as often, and after the same mean stay."""
        if self.phases.count(self.busy[state]) > 1:
            raise ModelError(f"In state {describe(state)}: a deterministic time cannot run beside MAP or PH phases.")
        others = symbols.scalar(KILLING, 0, 0.5)
        for step, speed in zip(steps, speeds, strict=True):
            if step.source[0] != "alarm":
                others += sum(self.effect(step).factors, ZERO) * speed * step.weight
        return [
            symbols.apply(_winning_rate, others, speed, low=0, high=speed.high) if step.source[0] == "alarm" else speed
            for step, speed in zip(steps, speeds, strict=True)
        ]

    def effect(self, step: Step) -> Any:
        return self.phases.effect(step.source, self.busy[step.before], self.busy[self.folded(step.after)])

    def _build_chain(self, sizes: np.ndarray) -> tuple[Table, Chain]:
        effects = [self.effect(step) for step in self.steps]
        self.step_sizes = np.array([len(effect.rows) for effect in effects], dtype=int)
        rates: list[Expr] = []
        products: dict[tuple, list[Expr]] = {}
        for step, speed, effect in zip(self.steps, self.speeds, effects, strict=True):
            if (key := (id(effect), speed.key, step.weight.key)) not in products:
                products[key] = [factor * speed * step.weight for factor in effect.factors]
            rates += products[key]
        table, nothing = Table([*rates, ONE]), np.zeros(0, int)
        source = self.by_move([self.offsets[step.before] for step in self.steps])
        target = self.by_move([self.offsets[self.folded(step.after)] for step in self.steps])
        return table, Chain(
            sizes[:-1],
            int(sizes[-1]),
            source + np.concatenate([nothing, *(effect.rows for effect in effects)]),
            target + np.concatenate([nothing, *(effect.columns for effect in effects)]),
            self.by_move([step.levels for step in self.steps]),
            table.index[:-1],
            self.offsets[self.rules.start],
        )

    def _check_labels(self) -> None:
        labels = dict.fromkeys(step.label for step in self.steps if step.label is not None)
        wanted: list[tuple[str, Any]] = [("the queue", self.model.queue.arrival)] if self.model.queue else []
        for name, measure in self.model.all_measures():
            for field in PICKER_FIELDS:
                if isinstance(picker := getattr(measure, field, None), str | tuple):
                    wanted.append((f"measure {name!r}", picker))
        for user, picker in wanted:
            if not any(label in labels for label in labels_of(picker)):
                raise ModelError(
                    f"In {user}: no transition has the label {picker!r}. The labels are: "
                    f"{', '.join(map(str, labels))}. To pick transitions that may never happen, give a function."
                )

    def by_move(self, by_step: Any) -> np.ndarray:
        return np.repeat(np.asarray(by_step, dtype=int), self.step_sizes, axis=0)

    def by_state(self, function: Callable[[Any], Any]) -> np.ndarray:
        """A function of the model's state, for each state of the chain."""
        return np.repeat([function(self.stand_in(state)) for state in self.states], self.counts)

    def keys(self, name: str, key: OfState) -> np.ndarray:
        return self.by_state(lambda state: self.rules.of_state(name, key, state).sample)

    def holds(self, name: str, condition: OfState) -> np.ndarray:
        """A mask over the chain's states."""
        return self.by_state(lambda state: is_true(name, self.rules.of_state(name, condition, state)))

    def picked(self, name: str, picker: Picker) -> np.ndarray:
        """A mask over the moves."""
        return self.by_move([is_true(name, self.rules.pick(name, picker, step)) for step in self.steps]).astype(bool)

    def labels(self, level: int) -> list[Mapping[str, Any]]:
        """The variables and phases of each state of a level."""
        return [
            at_level(state, level)._asdict() | dict(zip(self.phases.names, phases, strict=True))
            for state in self.states
            if state[0] == min(level, self.top + 1)
            for phases in self.phases.labels(self.busy[state])
        ]

    def reward(self, name: str, measure: Mean | Flow) -> tuple[list[int], list[Expr]]:
        """The chain's states that earn a reward, and its rate in each.

        A reward of a + b i + c i (i - 1) / 2 at level `top + 1 + i` has b and c at `order` and `2 order` states on.
        """
        earned: dict[int, Expr] = {}
        if isinstance(measure, Flow):
            self._add_flow(name, measure, earned)
        else:
            self._add_mean(name, measure, earned)
        return list(earned), list(earned.values())

    def _add_mean(self, name: str, measure: Mean, earned: dict[int, Expr]) -> None:
        for state, count in zip(self.states, self.counts.tolist(), strict=True):
            if state in self.padding:
                continue
            levels = range(state[0], state[0] + (3 if state[0] > self.top else 1))
            values = [self.rules.of_state(name, measure.reward, at_level(state, level)) for level in levels]
            for degree, value in enumerate(polynomial(values) if len(values) > 1 else values):
                if not value.low == value.high == 0:
                    first = self.offsets[state] + degree * self.chain.order
                    earned |= dict.fromkeys(range(first, first + count), value)

    def _add_flow(self, name: str, flow: Flow, earned: dict[int, Expr]) -> None:
        # Shares of one event are added first: they often come to 1, which leaves far fewer distinct rates.
        shares: dict[tuple, tuple[Expr, Expr]] = {}
        for step, speed in zip(self.steps, self.speeds, strict=True):
            weight = self.rules.pick(name, flow.transitions, step)
            if not weight.low == weight.high == 0:
                key = step.before, step.source
                shares[key] = speed, shares.get(key, (speed, ZERO))[1] + weight * step.weight
        totals: dict[tuple, dict[int, Expr]] = {}
        for (state, source), (speed, share) in shares.items():
            busy = self.busy[state]
            share = ONE if source != PLAIN and symbols.is_close(share.sample, 1) else share
            if (alike := (source, busy, speed.key, share.key)) not in totals:
                rows, _, factors = self.phases.effect(source, busy, (0,) * len(busy))
                total: dict[int, Expr] = {}
                for row, factor in zip(rows.tolist(), factors, strict=True):
                    total[row] = total.get(row, ZERO) + factor
                totals[alike] = {row: factor * speed * share for row, factor in total.items()}
            for row, rate in totals[alike].items():
                at = self.offsets[state] + row
                earned[at] = earned[at] + rate if at in earned else rate


def is_true(name: str, value: Expr) -> bool:
    if not value.is_constant:
        raise ModelError(f"In measure {name!r}: a condition of a law cannot depend on a rate or a threshold.")
    return value.sample != 0


def _winning_rate(others: Any, rate: Any) -> Any:
    """q / (exp(q / rate) - 1), where q is the total rate of the others."""
    wins = jnp.real(others) < 700 * jnp.real(rate)
    u = jnp.where(wins, others / jnp.where(wins, rate, 1), 1)
    small = jnp.abs(u) < 1e-3
    large = jnp.where(small, 1, u)
    share = jnp.where(small, 1 - u / 2 + u**2 / 12 - u**4 / 720, large * jnp.exp(-large) / -jnp.expm1(-large))
    return jnp.where(wins, rate * share, 0)


def _in_order(states: States) -> States:
    """Each level sorted by its variables: numbers by size, and other values as they were first met."""
    met: dict[Any, int] = {}
    for level in [*states.levels, states.tail]:
        for state in level:
            for value in state[1:]:
                met.setdefault(value, len(met))

    def key(state: Any) -> list[tuple[int, Any]]:
        return [(0, value) if isinstance(value, int | float) else (1, met[value]) for value in state[1:]]

    return States([sorted(level, key=key) for level in states.levels], sorted(states.tail, key=key))
