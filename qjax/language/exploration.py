"""Finding the states of a model, and the level above which they repeat."""

import functools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

from qjax.errors import ModelError
from qjax.language.measures import PICKER_FIELDS, Mean, Occupancy, Share
from qjax.language.rules import FAR, FarLevel, Rules, Step, describe
from qjax.language.symbols import ZERO, Expr, is_close
from qjax.limits import MAX_BLOCK_ORDER, MAX_STATES, MAX_THRESHOLD

HIGHEST_TOP = MAX_THRESHOLD + 8
# A change of rules that no comparison reveals is caught if it shows at one of these levels.
PROBES = (*range(33), 64, 128, 1024, HIGHEST_TOP + 4, FAR + 1, FAR + 2)
STATES_BEFORE_GIVING_UP = 20_000


class States(NamedTuple):
    """`levels[l]` lists the states that occur at level l. `tail` holds those of all higher levels, at the first."""

    levels: list[list[Any]]
    tail: list[Any]


class _NotRepeatingError(ModelError):
    pass


def at_level(state: Any, level: int) -> Any:
    return state._make((level, *state[1:]))


def explore(rules: Rules) -> States:
    explorer, top = _Explorer(rules), 1
    while True:
        try:
            return explorer.lowered(explorer.search(top))
        except _NotRepeatingError as error:
            if explorer.highest_compared > top - 3:
                top = int(min(explorer.highest_compared + 4, HIGHEST_TOP + 1)) if top <= HIGHEST_TOP else 0
            elif top < HIGHEST_TOP and rules.outlook.cache_info().currsize < STATES_BEFORE_GIVING_UP:
                top = min(4 * top + 8, HIGHEST_TOP)
            else:
                top = 0
            if not top:
                raise ModelError(str(error)) from None


def polynomial(values: list[Expr]) -> list[Expr]:
    """The forward differences of a reward at three levels in a row, with those that are mere rounding set to zero."""
    first, second, third = values
    size = max(abs(value.sample) for value in values)
    differences = second - first, third - 2 * second + first
    return [first, *(part if abs(part.sample) > 1e-13 * size else ZERO for part in differences)]


class _Explorer:
    def __init__(self, rules: Rules) -> None:
        self.rules, self.compared = rules, []  # type: ignore[var-annotated]
        self.signatures: dict[Any, dict[str, Any]] = {}
        self.rewards, self.conditions, self.pickers = [], [], []
        for name, measure in rules.model.all_measures():
            if isinstance(measure, Mean):
                self.rewards.append((name, measure.reward))
            elif isinstance(measure, Occupancy) and measure.given:
                self.conditions.append((name, measure.given))
            elif isinstance(measure, Share) and measure.after is None:
                self.conditions.append((name, measure.key))
            elif isinstance(measure, Share):
                self.pickers.append((name, functools.partial(self._key_after, name, measure)))
            else:
                self.pickers += [(name, picker) for field in PICKER_FIELDS if (picker := getattr(measure, field, None))]

    def _key_after(self, name: str, share: Any, step: Step, p: Any) -> Expr:
        return self.rules.pick(name, share.after, step) * (self.rules.of_state(name, share.key, step.after) + 0.5)

    @property
    def highest_compared(self) -> float:
        self.compared[:] = [max(filter(math.isfinite, self.compared), default=-math.inf)]
        return self.compared[0]

    def search(self, top: int) -> States:
        """All states that reach level `top` are taken to repeat from there, which is checked."""
        levels: list[dict[Any, None]] = [{} for _ in range(top + 1)]
        pending: list[tuple[Any, Step | None]] = [(self.rules.start, None)]
        count = 0
        for state, cause in pending:
            level = levels[state[0]]
            if state in level:
                continue
            level[state], count = None, count + 1
            if len(level) > MAX_BLOCK_ORDER or count > MAX_STATES:
                limit = f"{MAX_STATES:,} in all" if count > MAX_STATES else f"{MAX_BLOCK_ORDER:,} in one level"
                raise ModelError(
                    f"In {cause}: this leads to {describe(state)}, and there are too many states; the limit is "
                    f"{limit}. Every variable but the level must be bounded."
                )
            if state[0] == top:
                self._check_repeats(state)
            for step in self.rules.outlook(state).steps:
                if step.after[0] <= top:
                    pending.append((step.after, step))
                if state[0] == top and step.levels:
                    pending.append((at_level(step.after, top), step))
        if not levels[top]:
            return States([list(level) for level in levels if level], [])
        return States([list(level) for level in levels[:top]], list(levels[top]))

    def lowered(self, states: States) -> States:
        """The same chain with as short a boundary as will do, whose last level has only phases of the tail."""
        levels, tail = states
        if not tail:
            return states
        phases = {state[1:] for state in tail}
        levels = [*levels, tail]
        while len(levels) > 1:
            level = len(levels) - 1
            if not all(state[1:] in phases and self._rises_alike(state) for state in levels[-2]):
                break
            try:
                for state in tail:
                    self._compare(at_level(state, level))
                    self._check_rewards(at_level(state, level), [FAR])
            except ModelError:
                break
            levels.pop()
        return States(levels, [at_level(state, len(levels)) for state in tail])

    def _far(self, state: Any) -> Any:
        return at_level(state, FarLevel(FAR, self.compared))

    def _check_repeats(self, state: Any) -> None:
        top = state[0]
        try:
            self._signature(self._far(state))
            for name, reward in self.rewards:
                self.rules.of_state(name, reward, self._far(state))
            if self.highest_compared > top - 3:
                raise ModelError(
                    f"In state {describe(state)}: the level is compared with {self.highest_compared:,.0f}, "
                    f"and the limit is {MAX_THRESHOLD:,}."
                )
            probes = [top, top + 1, top + 2, *(level for level in PROBES if level > top + 2)]
            for level in probes:
                self._compare(at_level(state, level))
            self._check_rewards(state, probes[3:])
            if self.rules.outlook(state).alarm is not None:
                raise ModelError(f"In state {describe(state)}: a deterministic time cannot occur at every high level.")
        except ModelError as error:
            raise _NotRepeatingError(str(error)) from None

    def _compare(self, state: Any) -> None:
        here, far = self._signature(state), self._signature(self._far(state))
        for what in here | far:
            if not _alike(here.get(what), far.get(what)):
                raise ModelError(
                    f"In state {describe(state)}, {what}: the tail does not repeat, as this differs at level {FAR:,}. "
                    f"From some level up to {MAX_THRESHOLD:,} on it must not depend on the level; cap it with min()."
                )

    def _rises_alike(self, state: Any) -> bool:
        def rises(state: Any) -> list[Any]:
            steps = [self._step_signature(step) for step in self.rules.outlook(state).steps if step.levels > 0]
            return [self._servers(state), steps]

        return _alike(rises(state), rises(self._far(state)))

    def _check_rewards(self, state: Any, levels: Iterable[int]) -> None:
        for name, reward in self.rewards:
            values = [self.rules.of_state(name, reward, at_level(state, state[0] + i)) for i in range(3)]
            a, b, c = (part.sample for part in polynomial(values))
            for level in levels:
                i, value = level - state[0], self.rules.of_state(name, reward, at_level(state, level)).sample
                if not math.isclose(value, a + b * i + c * i * (i - 1) / 2, rel_tol=1e-8):
                    raise ModelError(
                        f"In state {describe(state)}, measure {name!r}: at high levels a reward must be a polynomial "
                        "of degree at most 2 in the level."
                    )

    def _signature(self, state: Any) -> dict[str, Any]:
        """All that must not change from one level of the tail to the next, by what to blame if it does."""
        if state not in self.signatures:
            outlook = self.rules.outlook(state)
            signature: dict[str, Any] = {}
            for step in outlook.steps:
                signature.setdefault(f"transition {step.label!r}", []).append(self._step_signature(step))
            signature["the service"] = [self._servers(state), [it.speed.sample for it in outlook.services.values()]]
            signature["the queue"] = self.rules.serving(state)
            for name, condition in self.conditions:
                signature[f"measure {name!r}"] = self.rules.of_state(name, condition, state).sample
            self.signatures[state] = signature
        return self.signatures[state]

    def _step_signature(self, step: Step) -> list[Any]:
        plain = at_level(step.after, int(step.after[0]))
        service = self.rules.outlook(step.before).services.get(step.source[1])
        return [
            *(step.label, step.levels, step.after[1:], step.source, step.weight.sample),
            *(service and service.speed.sample, self._servers(plain), self.rules.serving(step.after)),
            [self.rules.pick(name, picker, step).sample for name, picker in self.pickers],
        ]

    def _servers(self, state: Any) -> dict[str, int]:
        return {name: service.servers for name, service in self.rules.outlook(state).services.items()}


def _alike(a: Any, b: Any) -> bool:
    if isinstance(a, list) and isinstance(b, list):
        return len(a) == len(b) and all(map(_alike, a, b))
    return is_close(a, b) if isinstance(a, float) and isinstance(b, float) else a == b
