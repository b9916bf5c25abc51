"""The rate of each step of a state, whatever drives it: a plain rate, a MAP, a PH or a deterministic time.

A deterministic time 1/r that races with other transitions of total rate q wins with probability exp(-q/r). An
exponential time of rate q / (exp(q/r) - 1) wins as often and gives the same mean stay, so it takes its place.
"""

from types import ModuleType
from typing import Any, NamedTuple

from qjax.compiler.phases import Phases
from qjax.compiler.steps import Options, Phase, Step
from qjax.errors import ModelError
from qjax.expressions import symbols
from qjax.expressions.operations import Operation
from qjax.expressions.symbols import ONE, ZERO, Expr
from qjax.language.transitions import ALARM, Source

# The rate at which a transform kills the chain. A deterministic time races with it too.
KILLING = "#s"


class Timed(NamedTuple):
    """`speed` is the rate of the step's event, apart from its phases. `place` is the step's among the state's own."""

    step: Step
    speed: Expr
    place: int | None

    @property
    def rate(self) -> Expr:
        return self.speed * self.step.weight

    def picked(self, weights: list[Expr]) -> Expr:
        return ZERO if self.place is None else weights[self.place]


def timed_steps(phases: Phases, level: int, phase: Phase, options: Options) -> list[Timed]:
    """A state's own steps, and then the changes of MAP and PH phases that go with no transition."""
    running = [name for name in [*options.services, *phases.arrivals] if phases.order(name) > 1]
    hidden = [Step(None, Source("hidden", name), ONE, phase) for name in running]
    timed = [Timed(step, _speed(phases, options, step.source), place) for place, step in enumerate(options.steps)]
    timed += [Timed(step, _speed(phases, options, step.source), None) for step in hidden]
    if options.alarm is None:
        return timed
    busy = phases.busy(options)
    if phases.count(busy) > 1:
        place = phases.rules.describe(level, phase)
        raise ModelError(f"In {place}: a deterministic time cannot run beside MAP or PH phases.")
    others = symbols.scalar(KILLING, 0, 0.5)
    for one in timed:
        if one.step.source != ALARM:
            others += sum(phases.effect(one.step.source, busy, (0,) * len(busy)).factors, ZERO) * one.rate
    winning = symbols.apply(_WINNING_RATE, others, options.alarm.rate)
    return [one._replace(speed=winning) if one.step.source == ALARM else one for one in timed]


def _speed(phases: Phases, options: Options, source: Source) -> Expr:
    if not source.process:
        return ONE
    rate = phases.rate(source.process, source.mark if source.kind == "arrival" else None)
    return rate * options.services[source.process].speed if source.process in options.services else rate


def _winning_rate(xp: ModuleType, others: Any, rate: Any) -> Any:
    wins = xp.real(others) < 700 * xp.real(rate)
    u = xp.where(wins, others / xp.where(wins, rate, 1), 1)
    small = xp.abs(u) < 1e-3
    large = xp.where(small, 1, u)
    share = xp.where(small, 1 - u / 2 + u**2 / 12 - u**4 / 720, large * xp.exp(-large) / -xp.expm1(-large))
    return xp.where(wins, rate * share, 0)


_WINNING_RATE = Operation("winning_rate", _winning_rate, lambda _, rate: (0.0, rate[1]))
