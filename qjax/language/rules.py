"""A model's functions, run on single states with symbols for the parameters, and checked for mistakes."""

import contextlib
import functools
import numbers
import operator
import sysconfig
import traceback
from collections import namedtuple
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from qjax.errors import ModelError, unknown_name
from qjax.language import symbols
from qjax.language.measures import Picker
from qjax.language.model import Model
from qjax.language.parameters import rate_names
from qjax.language.symbols import ONE, ZERO, Expr, ThresholdSymbol, as_expr
from qjax.language.transitions import Alarm, Arrival, Completion, Event, Transition

PLAIN = ("plain", "", 0)
FAR = 2**20


class Step(NamedTuple):
    """A checked transition. `weight` is its rate if it is plain, and its share of the event if not."""

    label: str | None
    before: Any
    after: Any
    source: tuple
    weight: Expr

    @property
    def levels(self) -> int:
        return int(self.after[0]) - int(self.before[0])

    def __str__(self) -> str:
        return f"state {describe(self.before)}, transition {self.label!r}"


class Outlook(NamedTuple):
    """What can happen in a state."""

    steps: list[Step]
    services: dict[str, Completion]
    alarm: Expr | None


def describe(state: Any) -> str:
    return "(" + ", ".join(f"{name}={value!r}" for name, value in state._asdict().items()) + ")"


class Namespace:
    """Values by attribute, with a suggestion for a name that is missing."""

    def __init__(self, what: str, values: Mapping[str, Any]) -> None:
        vars(self).update(values, __what=what)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        known = [key for key in vars(self) if key.isidentifier() and not key.startswith("_")]
        raise ModelError(str(unknown_name(vars(self)["__what"], name, known)))


class FarLevel(int):
    """A level high in the tail, which notes the numbers that it is compared with: where the rules may change."""

    compared: list[float]

    def __new__(cls, value: int, compared: list[float]) -> "FarLevel":
        level = super().__new__(cls, value)
        level.compared = compared
        return level

    def __add__(self, other: Any) -> Any:
        return FarLevel(int(self) + int(other), self.compared) if isinstance(other, int) else int(self) + other

    __radd__ = __add__

    def __sub__(self, other: Any) -> Any:
        return int(self) - int(other) if isinstance(other, FarLevel) else self + -other

    def __mod__(self, other: Any) -> Any:
        raise ModelError("The tail does not repeat, as it uses a remainder of the level. Keep that in a variable.")

    def _compare(self, comparison: Callable[[Any, Any], bool], other: Any) -> Any:
        if not isinstance(other, numbers.Real):
            return NotImplemented
        if not isinstance(other, FarLevel):
            self.compared.append(float(other) - (int(self) - FAR))
        return comparison(int(self), float(other))

    __lt__ = functools.partialmethod(_compare, operator.lt)  # type: ignore[assignment]
    __le__ = functools.partialmethod(_compare, operator.le)  # type: ignore[assignment]
    __gt__ = functools.partialmethod(_compare, operator.gt)  # type: ignore[assignment]
    __ge__ = functools.partialmethod(_compare, operator.ge)  # type: ignore[assignment]
    __eq__ = functools.partialmethod(_compare, operator.eq)  # type: ignore[assignment]
    __ne__ = functools.partialmethod(_compare, operator.ne)  # type: ignore[assignment]

    def __hash__(self) -> int:
        """Unlike the plain number's, so that no cache mistakes one for the other."""
        return hash(("far", int(self)))


@contextlib.contextmanager
def blamed(place: Callable[[], str]) -> Iterator[None]:
    """Whatever goes wrong in a user's function becomes a ModelError that says where."""
    try:
        yield
    except Exception as error:
        ours = (str(Path(__file__).parent), contextlib.__file__, sysconfig.get_path("purelib"))
        frames = [frame for frame in traceback.extract_tb(error.__traceback__) if not frame.filename.startswith(ours)]
        line = f" (line {frames[-1].lineno})" if frames else ""
        cause = error if isinstance(error, ModelError) else f"{type(error).__name__}: {error}"
        raise ModelError(f"In {place()}{line}: {cause}") from error


class Rules:
    """`structure` holds, for each parameter, what a compiled model depends on: see `analysis.binding`."""

    def __init__(self, model: Model, structure: Mapping[str, Any]) -> None:
        self.model, self.structure = model, structure
        self.start = namedtuple("State", model.start)(**model.start)  # type: ignore[misc]
        self.p = Namespace("parameter", {name: self._symbol(name, it) for name, it in model.parameters.items()})
        self.outlook = functools.cache(self._outlook)

    def _symbol(self, name: str, parameter: Any) -> Any:
        fixed: Any = self.structure.get(name)
        if parameter.kind in ("size", "choice") or name not in self.structure:
            return fixed
        if parameter.kind == "arrivals":
            classes = len(rate_names(name, parameter))
            return Arrival(ONE, name, classes, 0 if classes == 1 else None)
        if parameter.kind == "service":
            return Completion(ONE, name)
        if parameter.kind == "threshold":
            return ThresholdSymbol(symbols.scalar(name, parameter.span[0], fixed))
        if parameter.kind == "real":
            return symbols.scalar(name, *parameter.span)
        samples = np.reshape([symbols.generic_value(name, index) for index in range(np.prod(fixed))], fixed)
        samples = samples / samples.sum(-1, keepdims=True) if parameter.stochastic else samples
        entries = np.empty(samples.size, object)
        for index, sample in enumerate(samples.flat):
            entries[index] = symbols.entry(name, index, parameter.span[0], parameter.span[1], float(sample))
        return entries.reshape(fixed)

    def _outlook(self, state: Any) -> Outlook:
        with blamed(lambda: f"state {describe(state)}"):
            transitions = list(self.model.transitions(state, self.p))
            for transition in transitions:
                if not isinstance(transition, Transition):
                    raise ModelError(f"Expected a Transition; got {transition!r:.60}.")
        steps, alarms = [], []
        services: dict[str, Completion] = {}
        for transition in transitions:
            with blamed(lambda: f"state {describe(state)}, transition {transition.label!r}"):  # noqa: B023
                event = transition.rate
                weight = event.chance if isinstance(event, Event) else as_expr(event)
                if weight.low == weight.high == 0 or (isinstance(event, Completion) and not event.servers):
                    continue
                _check_sign(weight)
                if isinstance(event, Completion):
                    _check_sign(event.speed)
                    other = services.setdefault(event.process, event)
                    if other.servers != event.servers or not symbols.is_close(other.speed.sample, event.speed.sample):
                        raise ModelError(
                            f"{event.process} has another speed or number of servers in this state already."
                        )
                if isinstance(event, Alarm):
                    _check_sign(event.rate)
                    alarms.append(event.rate)
                    if not symbols.is_close(alarms[0].sample, event.rate.sample):
                        raise ModelError("A state can have only one deterministic time.")
                source = event.source if isinstance(event, Event) else PLAIN
                steps.append(Step(transition.label, state, _changed(state, transition.changes), source, weight))
        return Outlook(steps + self._unclaimed(state, steps), services, alarms[0] if alarms else None)

    def _unclaimed(self, state: Any, steps: list[Step]) -> list[Step]:
        """The share of each event that no transition takes. Arrivals go on whether or not anyone is let in."""
        left: dict[tuple, Expr] = {}
        for name, parameter in self.model.parameters.items():
            if parameter.kind == "arrivals" and name in self.structure:
                left |= {("arrival", name, mark): ONE for mark in range(len(rate_names(name, parameter)))}
        for step in steps:
            if step.source != PLAIN:
                share = left[step.source] = left.get(step.source, ONE) - step.weight
                if share.high < -1e-12:
                    raise ModelError(f"In {step}: the chances of one event add up to more than 1.")
        return [
            Step(None, state, state, source, share if share.low >= 0 else symbols.apply(_without_dust, share))
            for source, share in left.items()
            if abs(share.sample) > 1e-12
        ]

    def of_state(self, name: str, function: Callable[[Any, Any], Any], state: Any) -> Expr:
        with blamed(lambda: f"state {describe(state)}, measure {name!r}"):
            return as_expr(function(state, self.p))

    def pick(self, name: str, picker: Picker, step: Step) -> Expr:
        if step.label is None:
            return ZERO
        if not callable(picker):
            return ONE if step.label in labels_of(picker) else ZERO
        with blamed(lambda: f"{step}, measure {name!r}"):
            return as_expr(picker(step, self.p))

    def serving(self, state: Any) -> dict[str, int]:
        if not self.model.queue:
            return {}
        with blamed(lambda: f"state {describe(state)}, the queue's `serving`"):
            seats = {label: int(count) for label, count in self.model.queue.serving(state, self.p).items()}
            if sum(seats.values()) > int(state[0]) or min(seats.values(), default=0) < 0:
                raise ModelError(f"{seats} cannot be in service among {state[0]} customers.")
        return {label: count for label, count in seats.items() if count}


def labels_of(picker: str | tuple[str, ...]) -> tuple[str, ...]:
    return (picker,) if isinstance(picker, str) else picker


def _without_dust(share: Any) -> Any:
    return jnp.where((share < 0) & (share > -1e-12), 0.0, share)


def _check_sign(rate: Expr) -> None:
    if rate.high <= 0 > rate.low or (rate.is_constant and not 0 <= rate.sample < np.inf):
        value = f"{rate.sample:g}" if rate.is_constant else "negative"
        raise ModelError(f"The rate is {value}; it must be finite, and not negative.")


def _changed(state: Any, changes: Mapping[str, Any]) -> Any:
    for name, value in changes.items():
        if name not in state._fields:
            raise ModelError(str(unknown_name("state variable", name, state._fields)))
        if isinstance(value, Expr):
            raise ModelError(
                f"The new value of {name} depends on a parameter. Make that a Size, or use it in the rate."
            )
    after = state._replace(**changes)
    hash(after)
    level, name = after[0], state._fields[0]
    if not isinstance(level, numbers.Integral) or int(level) < 0:
        raise ModelError(f"The level {name} becomes {level!r}; it must be a whole number from 0.")
    if abs(int(level) - int(state[0])) > 1:
        raise ModelError(f"The level {name} jumps from {state[0]} to {level}; it may change by at most one level.")
    return after
