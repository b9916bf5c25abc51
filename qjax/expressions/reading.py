"""Which parameters a table reads, and its values in NumPy."""

import functools
from types import ModuleType

from qjax.arrays import Array, Arrays
from qjax.expressions.table import Table, _evaluate


@functools.lru_cache(maxsize=1024)
def names_in(table: Table) -> frozenset[str]:
    return frozenset().union(*(_names_in(group.template) for group in table._groups))


def _names_in(template: tuple) -> frozenset[str]:
    head, *rest = template
    if head in ("scalar", "entry"):
        return frozenset(rest[:1])
    return frozenset() if head in ("level", "constant") else frozenset().union(*map(_names_in, rest))


def values_of(table: Table, arrays: Arrays, batch: tuple[int, ...], xp: ModuleType) -> Array:
    def read(name: str, index: Array) -> Array:
        return arrays[name] if index is None else arrays[name][..., index]

    parts = [(_evaluate(group, read, lambda op, *x: op.apply(xp, *x)), len(group.level)) for group in table._groups]
    return xp.concatenate([xp.zeros((*batch, 0)), *(xp.broadcast_to(x, (*batch, size)) for x, size in parts)], axis=-1)
