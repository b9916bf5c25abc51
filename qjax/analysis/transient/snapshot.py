"""The measures of a distribution at one time, and how wrong they can be.

The truncated chain gives the probabilities p of the paths that stayed below the cut. Those that crossed it have a
probability of at most `lost`, and earn at most `most` on average. So for a reward r,

    |E[r] - p r| <= lost * most + sum over the method's deviations d of |d r| + floor

With a tail, r is a polynomial in the level there, and `most` follows from `reach`. Above the cut of a chain that does
not repeat, r is taken to grow by the same power of the level as it does below, so `most` is an estimate.
"""

import functools

import numpy as np

from qjax.language.measures import Occupancy
from qjax.limits import MAX_MOMENT
from qjax.plan.formulas import Observable
from qjax.qbd.transient.truncation import TimeSlice, Truncation
from qjax.qbd.weighted_values import quantiles, totals


class Snapshot:
    """Arrays have the points last, but results have them first.

    `reach` bounds the mean level of the paths that crossed the cut. `error` and `error_of_cut` grow to cover whatever
    is read, each relative to the larger of 1 and its size.
    """

    def __init__(self, cut: Truncation, moment: TimeSlice, reach: np.ndarray) -> None:
        self.cut = cut
        self.moment = moment
        self.reach = reach
        self.vectors = np.stack([moment.probabilities, *moment.deviations])
        self.error_of_cut = moment.lost
        self.error = moment.lost + moment.floor

    def reward(self, states: np.ndarray, earned: np.ndarray) -> np.ndarray:
        """Of a Mean or a Flow: see `Earnings`."""
        chain = self.cut.chain
        in_tail = states >= chain.boundary
        degree = (states[in_tail] - chain.boundary) // max(chain.order, 1)
        most = np.abs(earned[~in_tail]).max(0, initial=0)
        if self.cut.leaks and not chain.order:
            lower = np.abs(earned[2 * chain.level[states] <= chain.top]).max(0, initial=0)
            growth = np.divide(most, lower, out=np.full_like(most, np.inf), where=lower > 0)
            most = most * (self.reach / chain.top) ** np.minimum(np.log2(growth), MAX_MOMENT)
        for power in set(degree.tolist()):
            most = most + np.abs(earned[in_tail][degree == power]).max(0) * self.reach**power
        value = self._noted(np.einsum("vsp,sp->vp", self._folded[:, states], earned), most)
        return np.maximum(value, 0) if (earned >= 0).all() else value

    def shares(self, keys: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """The chance that the key of the chain's state is each of `wanted`."""
        chances = np.einsum("ks,vsp->vkp", keys == wanted[:, None], self._folded[:, : len(keys)])
        return np.clip(self._noted(chances, 1), 0, 1).T

    def state_probabilities(self, level: int) -> np.ndarray:
        """Of a level that the truncation has."""
        first = self.cut.first
        return np.clip(self._noted(self.vectors[:, first[level] : first[level + 1]], 1), 0, 1).T

    def level_law(self, observable: Observable) -> np.ndarray:
        measure, statistic = observable.offer.measure, observable.offer.statistic
        assert isinstance(measure, Occupancy)
        arguments = np.array(observable.arguments or ())
        values = np.arange(self.cut.highest + 1.0) - measure.minus

        def total(statistic: str, arguments: np.ndarray, most: np.ndarray | float) -> np.ndarray:
            found = totals(statistic, arguments, values, self._by_level)
            return self._noted(found.swapaxes(1, 2), most).T

        if statistic == "quantile":
            total("tail", values, 1)
            return quantiles(arguments, values, self._by_level[0], 1.0)
        if statistic in ("pmf", "tail"):
            return np.clip(total(statistic, arguments, 1), 0, 1)
        farthest = self.reach + abs(measure.minus)
        if statistic == "moment":
            return total("moment", arguments, farthest ** arguments[:, None])
        mean = total("moment", np.ones(1), farthest)
        if statistic == "mean":
            return mean[:, 0]
        return np.maximum(self._noted((self._by_level * (values - mean) ** 2).sum(-1), 4 * farthest**2), 0)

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
        """The levels come last. Jumps can leave one without states."""
        count, _, points = self.vectors.shape
        occupied = np.flatnonzero(np.diff(self.cut.first))
        sums = np.zeros((count, points, self.cut.highest + 1))
        sums[..., occupied] = np.add.reduceat(self.vectors, self.cut.first[occupied], axis=1).swapaxes(1, 2)
        return sums

    @functools.cached_property
    def _folded(self) -> np.ndarray:
        """The boundary, then the sums over the tail's levels i with the weights 1, i and i (i - 1) / 2."""
        chain, i = self.cut.chain, np.arange(self.cut.levels, dtype=float)
        count, _, points = self.vectors.shape
        tail = self.vectors[:, chain.boundary :].reshape(count, len(i), chain.order * points)
        sums = np.einsum("di,vix->vdx", np.array([i**0, i, i * (i - 1) / 2]), tail)
        return np.concatenate([self.vectors[:, : chain.boundary], sums.reshape(count, 3 * chain.order, points)], axis=1)
