"""Constant times."""

from typing import ClassVar

from qjax.arrays import Array, Process, common_batch, namespace
from qjax.distributions import checks
from qjax.distributions.checks import Numbers
from qjax.limits import MAX_PROCESS_MOMENT


class Fixed(Process):
    """A time that always equals `time`, which is positive. It may be an array, and may be traced by JAX.

    It is accepted wherever a `PH` is, and runs on through other transitions as a PH does. The steady state is
    exact in MAP/D/c, and where one such time runs at most. Elsewhere it is extrapolated from Erlang times, and
    `Solution.error_bound` says how far it may be off.

    >>> print(Fixed(0.5).rate, Fixed(0.5).scv)
    2.0 0.0
    """

    _fields: ClassVar[dict[str, int]] = {"time": 0}
    time: Array

    def __init__(self, time: Numbers) -> None:
        self._hold(checks.positive(time, "time"))

    @property
    def order(self) -> int:
        """1: the time is one stage."""
        return 1

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self._arrays()[0].shape

    @property
    def rate(self) -> Array:
        """One over the time."""
        return 1 / self.mean

    def moment(self, k: int) -> Array:
        """The k-th power of the time, for a whole number `k`."""
        return self._arrays()[0] ** checks.whole_number(k, "k", 0, MAX_PROCESS_MOMENT)

    def rescaled(self, rate: Numbers) -> "Fixed":
        """The constant time 1 / `rate`."""
        speed = checks.positive(rate, "rate")
        batch = common_batch("rate and the time", speed.shape, self.batch_shape)
        return self._unchecked(namespace(speed).broadcast_to(1 / speed, batch))
