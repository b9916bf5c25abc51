"""What the evaluation of measures needs of a chain, whether it comes from a model or from a user's blocks."""

import functools
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from qjax.analysis.binding import Call, faults, rows_of
from qjax.arrays import is_traced
from qjax.errors import ModelError
from qjax.language import Model
from qjax.language.compiled import KILLING, Graph
from qjax.language.measure_names import Offer
from qjax.language.rules import Namespace, Rules
from qjax.qbd.chain import Chain
from qjax.status import INVALID

Arrays = Mapping[str, Any]


def batch_shape(arrays: Arrays) -> tuple[int, ...]:
    return np.broadcast_shapes(*(values.shape[:-1] for values in arrays.values()))


class System:
    """It is hashed by identity, as the static part of a compiled program."""

    name: str
    offers: Mapping[str, Offer]
    chain: Chain
    table_size: int

    def prepare(self, arrays: Arrays, points: int) -> tuple[Arrays, Array, Array]:
        """The arrays with harmless values at invalid points, the table of rates, and which points are valid."""
        raise NotImplementedError

    def parameters(self, arrays: Arrays) -> Namespace:
        return Namespace("parameter", {})

    def labels(self, level: int) -> list[Mapping[str, Any]]:
        size = self.chain.sizes[level] if level <= self.chain.top else self.chain.order
        return [{"level": level, "phase": phase} for phase in range(size)]


class ModelSystem(System):
    def __init__(self, graph: Graph) -> None:
        self.graph, self.model, self.structure = graph, graph.model, graph.rules.structure
        self.name, self.offers, self.chain = graph.model.name, graph.model.offers, graph.chain
        self.table_size = graph.rates.size

    def __reduce__(self) -> Any:
        return system_for, (self.model, self.structure)

    def prepare(self, arrays: Arrays, points: int) -> tuple[Arrays, Array, Array]:
        found = faults(self.model, self.structure, arrays)
        valid = ~functools.reduce(jnp.logical_or, found.values(), jnp.zeros(points, bool))
        # `where` also stops whatever derivative an invalid point has. A process keeps its own, smaller batch.
        arrays = {
            name: self._mended(name, values, valid if name in self.model.parameters else ~found[name])
            for name, values in arrays.items()
        } | {KILLING: jnp.zeros((1, 1))}
        rates = self.graph.rates.evaluate(arrays, (points,))
        if self.graph.doubts.size:
            doubts = self.graph.doubts.evaluate(arrays, (points,))
            valid &= ((doubts >= 0) & (doubts < jnp.inf)).all(-1)
            arrays = {name: jnp.where(valid[:, None], values, 1.0) for name, values in arrays.items()}
            arrays[KILLING] = jnp.zeros((1, 1))
            rates = jnp.where(valid[:, None], self.graph.rates.evaluate(arrays, (points,)), 1.0)
        return arrays, rates, valid

    def _mended(self, name: str, values: Array, valid: Array) -> Array:
        parameter = self.model.parameters.get(name)
        values = jnp.where(valid[:, None], values, 1.0 if parameter is None else parameter.example)
        if getattr(parameter, "stochastic", False):
            rows = rows_of(values, self.structure[name])
            return (rows / rows.sum(-1, keepdims=True)).reshape(values.shape)
        return values

    def parameters(self, arrays: Arrays) -> Namespace:
        values = {}
        for name, parameter in self.model.parameters.items():
            if name in arrays:
                values[name] = arrays[name].reshape(-1, *(self.structure[name] if parameter.kind == "array" else ()))
            elif parameter.kind not in ("arrivals", "service"):
                values[name] = self.structure.get(name)
        return Namespace("numeric parameter", values)

    def labels(self, level: int) -> list[Mapping[str, Any]]:
        return self.graph.labels(level)


def refuse_negative_rate(system: Any, call: Call, code: Any) -> None:
    """A plain call with only scalars, whose status is `code`, says which transition has no valid rate."""
    graph = system.graph
    if not (graph.doubtful and call.is_plain_scalar and not is_traced(code) and code == INVALID):
        return
    doubts = np.asarray(graph.doubts.evaluate({**call.arrays, KILLING: np.zeros(1)}, ()))[graph.doubts.index]
    for (step, _), rate in zip(graph.doubtful, doubts, strict=True):
        if 0 <= rate < np.inf:
            continue
        if step.label is None:
            raise ModelError(
                f"In {step}: the chances of the event {step.source[1]} add up to {1 - rate:g}, which is over 1."
            )
        raise ModelError(f"In {step}: the rate is {rate:g} at these parameters; it must be finite, and not negative.")


@functools.lru_cache(maxsize=128)
def _system(model: Model, structure: tuple[tuple[str, Any], ...]) -> ModelSystem:
    return ModelSystem(Graph(Rules(model, dict(structure))))


def system_for(model: Model, structure: Mapping[str, Any]) -> ModelSystem:
    return _system(model, tuple(sorted(structure.items(), key=lambda item: item[0])))
