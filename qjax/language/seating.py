"""What a model's `Queue` says of who is served where, in the form that the tagged customer's chain needs."""

from typing import Any, NamedTuple

import numpy as np

from qjax.errors import InputError
from qjax.language.compiled import Graph
from qjax.language.rules import PLAIN, Step
from qjax.language.symbols import ONE, ZERO, Expr, is_close
from qjax.qbd.tagged import DONE, Seating

LEAVES = object()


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
        kind, process, _ = step.source
        if (
            kind == "completion"
            and graph.phases.order(process) > 1
            and _serving(graph, step.before).get(step.label, 0) > 1
        ):
            raise _not_offered(step, "several phase-type services share a label, and are not all alike")
    number = {label: seat for seat, label in enumerate(labels)} | {LEAVES: DONE}
    taken = np.zeros((len(changes), max(len(change.taken) for change in changes) + 1), int)
    fates = np.tile([*range(len(labels)), DONE], (len(changes), len(labels), 1))
    chances = np.tile(np.eye(len(labels), len(labels) + 1), (len(changes), 1, 1))
    for index, (step, change) in enumerate(zip(graph.steps, changes, strict=True)):
        taken[index, : len(change.taken)] = [number[label] for label in change.taken[::-1]]
        # Of the customers under one label, each is as likely as another to be the one who leaves or moves.
        for old, new in change.moved:
            chance = 1 / _serving(graph, step.before)[old]
            chances[index, number[old], [number[old], number[new]]] += [-chance, chance]
    by_move = graph.by_move(np.arange(len(changes)))
    return Seating(in_service, taken[by_move], fates[by_move], np.where(chances > 1e-9, chances, 0)[by_move])


def _serving(graph: Graph, state: Any) -> dict[Any, int]:
    return graph.rules.serving(graph.stand_in(state))


class _Change(NamedTuple):
    taken: list[str]  # the seats that waiting customers take, in their order
    moved: list[tuple[Any, Any]]  # from which seat to which the customers in service go


def _changes(graph: Graph, step: Step) -> _Change:
    kept, after = _serving(graph, step.before), _serving(graph, step.after)
    if step.levels < 0:
        if step.label not in kept:
            raise _not_offered(step, "a customer leaves by a label that the queue's `serving` does not list")
        kept[step.label] -= 1
    closed = [label for label, count in kept.items() for _ in range(count - after.get(label, 0))]
    opened = [label for label, count in after.items() for _ in range(count - kept.get(label, 0))]
    if len(closed) > len(opened):
        raise _not_offered(step, "a customer in service goes back to waiting")
    return _Change(
        opened[len(closed) :], [*zip(closed, opened, strict=False), *[(step.label, LEAVES)] * (step.levels < 0)]
    )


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
