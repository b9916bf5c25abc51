"""What a model's `Queue` says of who is served where, in the form that the tagged customer's chain needs."""

from typing import NamedTuple

from qjax.errors import InputError
from qjax.language.graph import Graph
from qjax.language.rules import PLAIN, Step
from qjax.language.symbols import ONE, ZERO, Expr, is_close
from qjax.qbd.tagged import Seating


class ServiceTime(NamedTuple):
    """The phase-type time of one service. The target `len(start)` ends it."""

    start: list[Expr]
    moves: list[tuple[int, int, Expr]]


def seating(graph: Graph, through_service: bool) -> Seating:
    in_service = graph.by_state(lambda state: sum(graph.rules.serving(state).values()))
    changes = [_changes(graph, step) for step in graph.steps]
    if not through_service:
        return Seating(in_service)
    labels = [None, *dict.fromkeys(label for state in graph.states for label in _serving(graph, state))]
    for step in graph.steps:
        if max(_serving(graph, step.before).values(), default=0) > 1:
            raise _not_offered(step, "several customers share a label, and their service times are not all alike")
    width = max(len(taken) for taken, _ in changes) + 1
    taken = [[labels.index(label) for label in [*taken[::-1], *[None] * width][:width]] for taken, _ in changes]
    freed = [labels.index(step.label) if step.levels < 0 else 0 for step in graph.steps]
    moved = [[labels.index(moves.get(label, label)) for label in labels] for _, moves in changes]
    return Seating(in_service, graph.by_move(taken), graph.by_move(freed), graph.by_move(moved))


def _serving(graph: Graph, state: object) -> dict[str, int]:
    return graph.rules.serving(graph.stand_in(state))


def _changes(graph: Graph, step: Step) -> tuple[list[str], dict[str | None, str]]:
    """The seats that waiting customers take, in their order, and where customers in service move to."""
    kept, after = _serving(graph, step.before), _serving(graph, step.after)
    if step.levels < 0:
        if step.label not in kept:
            raise _not_offered(step, "a customer leaves by a label that the queue's `serving` does not list")
        kept[step.label] -= 1
    closed = [label for label, count in kept.items() for _ in range(count - after.get(label, 0))]
    opened = [label for label, count in after.items() for _ in range(count - kept.get(label, 0))]
    if len(closed) > len(opened):
        raise _not_offered(step, "a customer in service goes back to waiting")
    return opened[len(closed) :], dict(zip(closed, opened, strict=False))


def _not_offered(step: Step, reason: str) -> InputError:
    return InputError(f"The waiting-time law is not offered: in {step}, {reason}.")


def common_service_time(graph: Graph) -> ServiceTime | None:
    """The service time, if it is the same for everyone whatever happens meanwhile."""
    rates: dict[tuple, Expr] = {}
    sources = set()
    for step, speed in zip(graph.steps, graph.speeds, strict=True):
        if step.levels < 0:
            sources.add(step.source)
            rates[step.before, step.label] = rates.get((step.before, step.label), ZERO) + speed * step.weight
    if len(sources) != 1 or (source := sources.pop())[0] not in (PLAIN[0], "completion"):
        return None
    each = []
    for state in graph.states:
        seats = {} if state in graph.padding else _serving(graph, state)
        service = graph.rules.outlook(graph.stand_in(state)).services.get(source[1])
        for label, count in seats.items():
            rate = rates.get((state, label), ZERO)
            if service and not (service.servers == count == sum(seats.values())):
                return None
            if service and not is_close(rate.sample, (graph.phases.rate(source[1]) * service.speed).sample):
                return None
            each.append(rate if service else rate / count)
    if not all(is_close(rate.sample, each[0].sample) for rate in each):
        return None
    if source == PLAIN:
        return ServiceTime([ONE], [(0, 1, each[0])])
    order = graph.phases.order(source[1])
    alpha, changes, exits = (graph.phases.entries(source[1], part) for part in ("alpha", "T", "exit"))
    start = [ZERO] * order
    for _, phase, chance in alpha:
        start[phase] = chance
    moves = [*changes, *((phase, order, rate) for _, phase, rate in exits)]
    return ServiceTime(start, [(i, j, rate * each[0]) for i, j, rate in moves])
