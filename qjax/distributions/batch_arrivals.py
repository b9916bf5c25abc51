"""Markovian arrivals in batches."""

from typing import ClassVar

import numpy as np

from qjax.arrays import Array, as_array, dot, namespace
from qjax.distributions import checks
from qjax.distributions.arrival_processes import ArrivalProcess
from qjax.distributions.checks import Numbers
from qjax.errors import InputError
from qjax.limits import MAX_THRESHOLD


class BMAP(ArrivalProcess):
    """A batch Markovian arrival process, from the list `D` = [D0, D1, D2, ...]: a move in Dk brings k customers.

    `rate` counts customers and `batch_rate` batches. Moments and correlations are those of the times between batches.
    The matrices may have leading batch axes, and may be traced by JAX. One array holds them along its third last axis.

    >>> arrivals = BMAP([[[-3]], [[1]], [[2]]])
    >>> print(arrivals.batch_rate, arrivals.rate)
    3.0 5.0
    """

    _fields: ClassVar[dict[str, int]] = {"D": 3}
    D: Array

    def __init__(self, D: Numbers) -> None:
        matrices = _as_list(D)
        if not 2 <= len(matrices) <= MAX_THRESHOLD + 1:
            raise InputError(
                f"A BMAP takes a list [D0, D1, D2, ...] of 2 to {MAX_THRESHOLD + 1:,} matrices; got {D!r:.80}."
            )
        checked = checks.checked_arrival_matrices(**{f"D{size}": matrix for size, matrix in enumerate(matrices)})
        xp = namespace(*checked)
        self._hold(xp.stack(xp.broadcast_arrays(*checked), axis=-3))

    def _matrices(self) -> list[Array]:
        return _as_list(self._arrays()[0])

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self._arrays()[0].shape[:-3]

    @property
    def D0(self) -> Array:  # type: ignore[override]
        """The rates of the moves that bring nobody."""
        return self._arrays()[0][..., 0, :, :]

    @property
    def D1(self) -> Array:  # type: ignore[override]
        """The rates of the moves that bring one customer."""
        return self._arrays()[0][..., 1, :, :]

    @property
    def marks(self) -> tuple[Array, ...]:
        """(D1, D2, ...): the arrival matrices, one for each size of batch."""
        return super().marks

    @property
    def batch_rate(self) -> Array:
        """Batches per unit of time in the long run."""
        return dot(self._phase_law(), sum(mark.sum(-1) for mark in self.marks))

    @property
    def rate(self) -> Array:
        """Customers per unit of time in the long run."""
        by_size = self._arrays()[0].sum(-1)
        sizes = np.arange(by_size.shape[-2])[:, None]
        return dot(self._phase_law(), (sizes * by_size).sum(-2))


def _as_list(D: Numbers) -> list[Array]:
    if isinstance(D, np.ndarray) and D.dtype == object and D.ndim <= 2:
        return list(D.ravel())  # a cell array of MATLAB
    if isinstance(D, list | tuple):
        return list(D)
    stacked = as_array(D, "D", 3)
    return list(namespace(stacked).moveaxis(stacked, -3, 0))
