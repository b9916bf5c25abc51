"""The outcome of each point: a value that survives `jit` and `vmap`."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from qjax.errors import unknown_name

OK, UNSTABLE, INVALID, NOT_CONVERGED, INFEASIBLE = range(5)

NAMES = ("ok", "unstable", "invalid", "not_converged", "infeasible")
MESSAGES = (
    "Solved.",
    "The queue grows without bound, so it has no steady state. Lower the load, or use qjax.transient.",
    "A parameter is outside its range, or a rate is negative or not finite. Solve this point alone to see which.",
    "The answer could not be computed to full accuracy: the point is too near instability, or too stiff.",
    "No policy within the bounds is stable and meets the constraints. Widen the bounds or relax a constraint.",
)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Status:
    """The outcome of each point. Index it like an array, and compare it with a name or a code.

    Attributes:
        code: An integer for each point: 0 `ok`, 1 `unstable`, 2 `invalid`, 3 `not_converged` or 4 `infeasible`.

    Example:
        >>> status = qjax.solve("mmc", lam=[0.5, 2.0], mu=1.0, c=1).status
        >>> status.name.tolist(), (status == "unstable").tolist()
        (['ok', 'unstable'], [False, True])
    """

    code: Any

    @property
    def ok(self) -> Any:
        """Whether each point has an answer."""
        return self == OK

    @property
    def name(self) -> Any:
        """A string for one point; an array of strings for several."""
        return self._look_up(NAMES)

    @property
    def message(self) -> Any:
        """What happened and what to try next, shaped like `name`."""
        return self._look_up(MESSAGES)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the batch of points."""
        return np.shape(self.code)

    def _look_up(self, texts: tuple[str, ...]) -> Any:
        return np.array(texts, dtype=object)[np.asarray(self.code)]

    def __eq__(self, other: object) -> Any:
        if isinstance(other, str):
            if other not in NAMES:
                raise unknown_name("status", other, NAMES)
            other = NAMES.index(other)
        if type(other) is int and isinstance(self.code, jax.Array) and not isinstance(self.code, jax.core.Tracer):
            return jax.device_put(np.asarray(self.code) == other)  # JAX would compile this for each shape
        return self.code == (other.code if isinstance(other, Status) else other)

    def __ne__(self, other: object) -> Any:
        return (self == other) ^ True

    def __getitem__(self, index: Any) -> "Status":
        return Status(self.code[index])

    def __len__(self) -> int:
        return len(self.code)

    def __iter__(self) -> Iterator["Status"]:
        return (Status(code) for code in np.asarray(self.code))

    def __int__(self) -> int:
        return int(self.code)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.code, dtype=dtype, copy=copy)

    def __str__(self) -> str:
        return str(self.name)

    def __repr__(self) -> str:
        return f"Status({self.code if isinstance(self.code, jax.core.Tracer) else self.name!r})"
