"""The observables of a distribution at one time, and how wrong they can be."""

import functools
from collections.abc import Callable

import numpy as np

from qjax.analysis.formulas import Observable
from qjax.language.measures import Occupancy
from qjax.qbd.truncation import Moment, Truncation


class Snapshot:
    """Arrays have the points last, but results have them first.

    `reach` bounds the mean level of the paths that crossed the cut. `error` and `error_of_cut` grow to cover whatever
    is read, each relative to the larger of 1 and its size.
    """

    def __init__(self, cut: Truncation, moment: Moment, reach: np.ndarray) -> None:
        self.cut, self.moment, self.reach = cut, moment, reach
        self.vectors = np.stack([moment.probabilities, *moment.deviations])
        self.error_of_cut = moment.lost
        self.error = moment.lost + moment.floor

    def reward(self, states: np.ndarray, earned: np.ndarray) -> np.ndarray:
        """Of a Mean or a Flow: see `Earnings`."""
        chain = self.cut.chain
        in_tail = states >= chain.boundary
        degree = (states[in_tail] - chain.boundary) // max(chain.order, 1)
        most = np.abs(earned[~in_tail]).max(0, initial=0)
        for power in set(degree.tolist()):
            most = most + np.abs(earned[in_tail][degree == power]).max(0) * self.reach**power
        value = self._noted(np.einsum("vsp,sp->vp", self._folded[:, states], earned), most)
        return np.maximum(value, 0) if (earned >= 0).all() else value

    def shares(self, keys: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """The chance that the key of the chain's state is each of `wanted`."""
        chances = np.einsum("ks,vsp->vkp", keys == wanted[:, None], self._folded[:, : len(keys)])
        return np.clip(self._noted(chances, 1), 0, 1).T

    def state_probabilities(self, level: int) -> np.ndarray:
        chain, first = self.cut.chain, self.cut.first
        if level + 1 >= len(first):
            return np.zeros((len(self.reach), chain.order))
        return np.clip(self._noted(self.vectors[:, first[level] : first[level + 1]], 1), 0, 1).T

    def level_law(self, observable: Observable) -> np.ndarray:
        measure, statistic = observable.offer.measure, observable.offer.statistic
        assert isinstance(measure, Occupancy)
        arguments, by_level = np.array(observable.arguments or ()), self._by_level
        values = np.arange(by_level.shape[1], dtype=float)[:, None] - measure.minus

        def mean_of(function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
            most = np.abs(function(self.reach + abs(measure.minus))) + np.abs(function(values[0]))
            return self._noted((by_level * function(values)).sum(1), most)

        if statistic in ("mean", "var"):
            mean = mean_of(lambda x: x)
            return mean if statistic == "mean" else np.maximum(mean_of(lambda x: (x - mean) ** 2), 0)
        if statistic == "moment":
            return np.stack([mean_of(lambda x: x**power) for power in arguments], axis=-1)  # noqa: B023
        beyond = np.cumsum(by_level[:, ::-1], axis=1)[:, ::-1]
        if statistic == "quantile":
            return (self._noted(beyond[:, 1:], 1).T[..., None] > 1 - arguments).sum(1) - float(measure.minus)
        levels = arguments.astype(int) + measure.minus + (statistic == "tail")
        chances = (by_level if statistic == "pmf" else beyond)[:, np.clip(levels, 0, len(values) - 1)]
        outside = (levels >= len(values)) | ((levels < 0) & (statistic == "pmf"))
        return np.clip(self._noted(np.where(outside[:, None], 0, chances), 1), 0, 1).T

    def _noted(self, results: np.ndarray, most: np.ndarray | float) -> np.ndarray:
        """`results` are a linear function of the probabilities, then of each deviation. A lost path earns `most`."""
        size = np.maximum(np.abs(results[0]), 1)
        of_cut, own_axes = self.moment.lost * most / size, tuple(range(size.ndim - 1))
        error = of_cut + np.abs(results[1:]).sum(0) / size + self.moment.floor
        self.error_of_cut = np.maximum(self.error_of_cut, of_cut.max(own_axes, initial=0))
        self.error = np.maximum(self.error, error.max(own_axes, initial=0))
        return results[0]

    @functools.cached_property
    def _by_level(self) -> np.ndarray:
        return np.add.reduceat(self.vectors, self.cut.first[:-1], axis=1)

    @functools.cached_property
    def _folded(self) -> np.ndarray:
        """The boundary, then the sums over the tail's levels i with the weights 1, i and i (i - 1) / 2."""
        chain, i = self.cut.chain, np.arange(self.cut.levels, dtype=float)
        count, _, points = self.vectors.shape
        tail = self.vectors[:, chain.boundary :].reshape(count, len(i), chain.order * points)
        sums = np.einsum("di,vix->vdx", np.array([i**0, i, i * (i - 1) / 2]), tail)
        return np.concatenate([self.vectors[:, : chain.boundary], sums.reshape(count, 3 * chain.order, points)], axis=1)
