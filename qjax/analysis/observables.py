"""What transients and simulations share: measures made on the host, from the means, flows and laws that they read."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from qjax.analysis.binding import Call, bind
from qjax.analysis.steady.evaluation import Request
from qjax.analysis.system import Arrays, ModelSystem, batch_shape
from qjax.arrays import is_traced
from qjax.errors import InputError, ModelError
from qjax.kernels import jit_by_kernel
from qjax.language import Model
from qjax.language.measure_names import Offer, find_offer, operand_offer
from qjax.language.measures import Formula, Measure, Ratio, Share
from qjax.language.rules import blamed
from qjax.language.table import Table


class Observable(NamedTuple):
    """A measure that is made of no others. With `arguments`, its value has a last axis for them."""

    offer: Offer
    arguments: tuple[float, ...] | None


class Reader:
    """The value of each measure, given those of the observables. It is also the `m` of a formula."""

    def __init__(self, model: Model, parameters: Any, points: int, observed: Callable[[Observable], Any]) -> None:
        self._model, self._parameters, self._points, self._observed = model, parameters, points, observed
        self._pending: list[Measure] = []

    def __call__(self, request: Request) -> np.ndarray:
        return self._value(self._model.offers[request.name], request.arguments)

    def __getattr__(self, name: str) -> Any:
        offer = find_offer(self._model.offers, name, self._model.name)

        def member(argument: float) -> np.ndarray:
            offer.check(argument)
            return self._value(offer, (argument,))[:, 0]

        return self._value(offer, None) if offer.argument is None else member

    def _value(self, offer: Offer, arguments: tuple[float, ...] | None) -> np.ndarray:
        measure = offer.measure
        if not isinstance(measure, Ratio | Formula):
            return self._observed(Observable(offer, arguments))
        if measure in self._pending:
            raise ModelError(f"The measure {offer.name!r} depends on itself.")
        self._pending.append(measure)
        with np.errstate(all="ignore"):
            if isinstance(measure, Ratio):
                value = self._operand(measure.above, offer) / self._operand(measure.below, offer)
            elif arguments is None:
                value = self._formula(offer.name, measure)
            else:
                value = np.stack([self._formula(offer.name, measure, int(k)) for k in arguments], axis=-1)
        self._pending.pop()
        return value

    def _operand(self, part: str | Measure, owner: Offer) -> np.ndarray:
        return self._value(operand_offer(self._model.offers, part, owner, self._model.name), None)

    def _formula(self, name: str, formula: Formula, *argument: int) -> np.ndarray:
        with blamed(lambda: f"measure {name!r}"):
            return np.broadcast_to(np.asarray(formula.function(self, self._parameters, *argument), float), self._points)


def observables_for(system: ModelSystem, requests: Iterable[Request], arrays: Arrays) -> list[Observable]:
    """Formulas are tried on ones to see what they read."""
    found: dict[Observable, None] = {}

    def note(observable: Observable) -> np.ndarray:
        found[observable] = None
        return np.ones(1 if observable.arguments is None else (1, len(observable.arguments)))

    ones = system.parameters({name: np.ones((1, values.shape[-1])) for name, values in arrays.items()})
    for request in requests:
        Reader(system.model, ones, 1, note)(request)
    return list(found)


def bind_plain(model: Model, params: Mapping[str, Any], caller: str, *others: Any) -> Call:
    if is_traced(*jax.tree.leaves((dict(params), others))):
        raise InputError(f"qjax.{caller} needs plain numbers, so it cannot run under jit, vmap or grad. Pass arrays.")
    return bind(model, params)


class Block(NamedTuple):
    """Some points. Every array has a row for each, and each of `tables` has a row for each of its expressions."""

    arrays: dict[str, np.ndarray]
    valid: np.ndarray
    rates: np.ndarray
    tables: list[np.ndarray]


def blocks(system: ModelSystem, tables: Sequence[Table], arrays: Arrays, numbers: int) -> Iterator[Block]:
    """The points in order, with their rates. `numbers` is how many the caller keeps for a point."""
    shape = batch_shape(arrays)
    points = math.prod(shape)
    numbers += len(system.chain.rate) + sum(len(table.index) for table in tables)
    size = padded_size(points, 2**23 // numbers)
    for first in range(0, points, size):
        count = min(size, points - first)
        rows = np.unravel_index(np.minimum(first + np.arange(size), points - 1), shape or (1,))
        part = {name: np.broadcast_to(x, (*(shape or (1,)), x.shape[-1]))[rows] for name, x in arrays.items()}
        prepared = _prepare((system, tuple(tables), size), part)
        mended, valid, rates, values = jax.tree.map(lambda x: np.asarray(x)[:count], prepared)  # noqa: B023
        yield Block(mended, valid, rates.T, [x.T[table.index] for x, table in zip(values, tables, strict=True)])


def padded_size(points: int, most: int) -> int:
    """A power of 8, so that few sizes are ever compiled."""
    size = 1
    while 2 * size < points and 8 * size <= most:
        size *= 8
    return size


@jit_by_kernel
def _prepare(job: tuple[ModelSystem, tuple[Table, ...], int], arrays: Arrays) -> tuple[Arrays, Array, Array, list]:
    system, tables, points = job
    mended, rates, valid = system.prepare(arrays, points)
    return {name: mended[name] for name in arrays}, valid, rates, [it.evaluate(mended, (points,)) for it in tables]


@functools.lru_cache(maxsize=512)
def reward_table(system: ModelSystem, offer: Offer) -> tuple[np.ndarray, Table]:
    """The states that earn a Mean or a Flow, numbered as `Graph.reward` does, and what they earn."""
    states, values = system.graph.reward(offer.name, offer.measure)  # type: ignore[arg-type]
    return np.array(states, int), Table(values)


@functools.lru_cache(maxsize=512)
def share_keys(system: ModelSystem, offer: Offer) -> np.ndarray:
    """The key of a Share in each of the chain's states."""
    assert isinstance(offer.measure, Share)
    return system.graph.keys(offer.name, offer.measure.key)
