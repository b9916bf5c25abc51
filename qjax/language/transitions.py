"""Transitions, and the events that can drive them in place of a plain rate."""

from dataclasses import dataclass, replace
from typing import Any

from qjax.errors import ModelError
from qjax.language.symbols import ONE, Expr, as_expr


class Transition:
    """At `rate`, the state variables named in `changes` take their new values.

    `rate` is a number, arithmetic on the parameters, or an event times the chance that it leads here.
    """

    def __init__(self, label: str, rate: Any, /, **changes: Any) -> None:
        self.label, self.rate, self.changes = label, rate, changes


@dataclass(frozen=True, eq=False)
class Event:
    """Multiply an event by a chance to share it between transitions. Whatever chance is left changes nothing."""

    chance: Expr

    def __mul__(self, chance: Any) -> "Event":
        return replace(self, chance=self.chance * as_expr(chance))

    __rmul__ = __mul__
    __array_ufunc__ = None

    @property
    def source(self) -> tuple:
        """Equal for transitions that share one event."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Arrival(Event):
    process: str
    classes: int
    mark: int | None

    def __getitem__(self, mark: int) -> "Arrival":
        if mark not in range(self.classes):
            raise ModelError(f"{self.process} has the classes {list(range(self.classes))}, and not {mark!r}.")
        return replace(self, mark=mark)

    @property
    def source(self) -> tuple:
        if self.mark is None:
            raise ModelError(f"Say which class arrives: p.{self.process}[0] or p.{self.process}[1].")
        return "arrival", self.process, self.mark


@dataclass(frozen=True, eq=False)
class Completion(Event):
    """A state that has this event has so many services under way. New ones start by themselves."""

    process: str
    speed: Expr = ONE
    servers: int = 1

    def __call__(self, *, speed: Any = 1, servers: int = 1) -> "Completion":
        if servers != int(servers) or servers < 0:
            raise ModelError(f"servers must be a whole number from 0; got {servers!r}.")
        return replace(self, speed=as_expr(speed), servers=int(servers))

    @property
    def source(self) -> tuple:
        return "completion", self.process, 0


@dataclass(frozen=True, eq=False)
class Alarm(Event):
    rate: Expr

    @property
    def source(self) -> tuple:
        return "alarm", "", 0


def deterministic(rate: Any) -> Event:
    """An event exactly 1 / `rate` after the state is entered. Any other transition cancels it."""
    return Alarm(ONE, as_expr(rate))
