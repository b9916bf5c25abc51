"""Refusing a model with too many states in one level, and saying whether a second variable has no bound."""

import contextlib
from collections.abc import Mapping

from qjax.compiler.rules import Rules
from qjax.compiler.steps import Phase
from qjax.errors import ModelError
from qjax.expressions.spans import FAR, NeedsNumber, Span, narrowing
from qjax.expressions.symbols import LEVEL, as_expr, may_be_positive
from qjax.language.transitions import Event
from qjax.limits import MAX_BLOCK_ORDER, TooLargeError

_STATES_TRIED = 20


def refuse_too_many(rules: Rules, highest_level: Mapping[Phase, int], order: int) -> None:
    """`highest_level` has each phase that was found so far, and `order` is the most of them in one level."""
    level_name, *names = rules.model.start
    counts = {name: len({phase[place] for phase in highest_level}) for place, name in enumerate(names)}
    for name in sorted(names, key=counts.__getitem__, reverse=True):
        place = names.index(name)
        phases = [phase for phase in highest_level if type(phase[place]) is int]
        for sign in (1, -1):
            outermost = sorted(phases, key=lambda phase: -sign * phase[place])[:_STATES_TRIED]  # type: ignore[operator]
            if any(_goes_on(rules, highest_level[phase], phase, place, sign) for phase in outermost):
                raise ModelError(
                    f"The variable {name} has no bound, and only the first variable, {level_name}, may grow for ever. "
                    f"Bound {name}, as with `if s.{name} < 100`, and check that the bound is rarely reached."
                )
    if order <= MAX_BLOCK_ORDER:
        return
    values = ", ".join(f"{name} takes {count:,} values" for name, count in counts.items())
    raise TooLargeError(
        f"The model is too large: there are too many states in one level, over the limit of {MAX_BLOCK_ORDER:,}. "
        f"So far {values}. Lower a size, or make the variable with the most values the first."
    )


def _goes_on(rules: Rules, level: int, phase: Phase, place: int, sign: int) -> bool:
    """Whether a transition moves the variable outward however far out it is: alone, or with the level beside it."""
    name = list(rules.model.start)[place + 1]
    for level_follows in (0, 1):
        span = Span(at=2 * MAX_BLOCK_ORDER)
        state = rules.state(level + level_follows * LEVEL, *phase)
        state = state._replace(**{name: phase[place] + sign * LEVEL})
        with narrowing(span), contextlib.suppress(Exception, NeedsNumber):
            for transition in rules.model.transitions(state, rules.p):
                rate = transition.rate.chance if isinstance(transition.rate, Event) else as_expr(transition.rate)
                change = transition.changes.get(name, state[place + 1]) - state[place + 1]
                if sign * change > 0 and may_be_positive(rate) and span.high == FAR:
                    return True
    return False
