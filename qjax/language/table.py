"""Evaluating many expressions at once: all that share a template take one array operation between them."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from qjax.language.symbols import Expr


class Table:
    """The distinct expressions among those given. Expression i has column `index[i]`."""

    def __init__(self, expressions: Sequence[Expr]) -> None:
        distinct = {id(expression): expression for expression in expressions}
        self.groups: dict[tuple, dict[tuple, Expr]] = {}
        for expression in distinct.values():
            self.groups.setdefault(expression.template, {})[expression.slots] = expression
        columns = [expression for group in self.groups.values() for expression in group.values()]
        column_of_key = {expression.key: column for column, expression in enumerate(columns)}
        column_of = {identity: column_of_key[expression.key] for identity, expression in distinct.items()}
        self.index = np.array([column_of[id(expression)] for expression in expressions], dtype=int)
        self.samples = np.array([expression.sample for expression in columns])
        self.size = len(columns)

    def evaluate(self, arrays: Mapping[str, Any], batch: tuple[int, ...]) -> Array:
        """`arrays` broadcast to `batch`, and have one more axis for their entries."""
        parts = [
            jnp.broadcast_to(_evaluate(template, iter(np.array(list(group)).T), arrays), (*batch, len(group)))
            for template, group in self.groups.items()
        ]
        return jnp.concatenate(parts, axis=-1) if parts else jnp.zeros((*batch, 0))


def _evaluate(template: tuple, slots: Iterator[np.ndarray], arrays: Mapping[str, Any]) -> Any:
    head, *rest = template
    if head == "scalar":
        return arrays[rest[0]]
    if head == "constant":
        return next(slots)
    if head == "entry":
        return arrays[rest[0]][..., next(slots).astype(int)]
    return head(*(_evaluate(part, slots, arrays) for part in rest))
