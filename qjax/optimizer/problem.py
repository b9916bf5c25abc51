"""A batch of problems with one structure, split into what is compiled in and what is data."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qjax import analysis, status
from qjax.language import Model
from qjax.optimizer.controls import Control
from qjax.optimizer.formulas import Formula

# Two sides of a constraint that agree to this relative error are equal.
_ROUNDING = 1e-13


class Data(NamedTuple):
    """Parameters and constants. Those that vary have a first axis over the problems."""

    shared: dict[str, Any]
    varying: dict[str, Any]

    def take(self, rows: Any) -> "Data":
        return Data(self.shared, jax.tree.map(lambda column: column[rows], self.varying))


class Evaluation(NamedTuple):
    """`values` holds the cost and then the constraints, which are met when at most 0. They are NaN with no answer."""

    values: Any
    magnitudes: Any
    code: Any


@dataclass(frozen=True)
class Problem:
    """`fixed` holds the sizes, choices and catalogue names. `measures` are those that the formulas read."""

    model: Model
    formulas: tuple[Formula, ...]
    controls: tuple[Control, ...]
    measures: tuple[str, ...]
    fixed: tuple[tuple[str, Any], ...]
    bounds: tuple[tuple[str, int], ...]

    @property
    def whole(self) -> np.ndarray:
        return np.array([control.whole for control in self.controls], bool)

    def known(self, data: Data) -> dict[str, Any]:
        return {**dict(self.fixed), **data.shared, **data.varying}

    def chosen(self, policy: Any) -> dict[str, Any]:
        return {control.name: policy[..., index] for index, control in enumerate(self.controls)}

    def params(self, values: Mapping[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in values.items() if name in self.model.parameters}

    def solve(self, measures: tuple[str, ...], data: Data, policy: Any) -> Any:
        params = self.params(self.known(data) | self.chosen(policy))
        return analysis.solve(self.model, measures=list(measures), bounds=dict(self.bounds) or None, **params)

    def evaluate(self, data: Data, policy: Any) -> Evaluation:
        """One policy for each row of `data`."""
        solution, rows = self.solve(self.measures, data, policy), len(policy)
        code = jnp.broadcast_to(solution.status.code, rows)
        measures = {name: jnp.broadcast_to(solution.measures[name], rows) for name in self.measures}

        def sides(own: dict[str, Any]) -> Any:
            values = self.known(data) | own
            return jnp.array([formula.sides(values) for formula in self.formulas], float)

        left, right = jax.vmap(sides, axis_size=rows, out_axes=1)(data.varying | self.chosen(policy) | measures).T
        magnitudes = jax.lax.stop_gradient(jnp.abs(left) + jnp.abs(right))
        values = left - right - _ROUNDING * magnitudes * (np.arange(len(self.formulas)) > 0)
        answered = (code == status.OK) & jnp.isfinite(values).all(-1)
        return Evaluation(jnp.where(answered[:, None], values, jnp.nan), magnitudes, code)
