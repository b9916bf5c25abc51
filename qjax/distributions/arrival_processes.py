"""Markovian arrival processes, with one class of customers or two."""

from typing import Any, ClassVar, Self

from qjax.arrays import (
    Array,
    Process,
    as_array,
    common_batch,
    diagonal_matrix,
    dot,
    is_traced,
    namespace,
    times_vector,
    vector_times,
)
from qjax.distributions import checks
from qjax.distributions.elimination import solve_transient, stationary_vector
from qjax.distributions.fitting import fit_arrivals
from qjax.distributions.phase_type import PH
from qjax.errors import InputError
from qjax.limits import MAX_LAG


class ArrivalProcess(Process):
    """What MAP and MMAP share. Moments are those of the stationary time between arrivals of any class."""

    _fields: ClassVar[dict[str, int]] = {"D0": 2, "D1": 2}
    D0: Array
    D1: Array

    @property
    def marks(self) -> tuple[Array, ...]:
        """The arrival matrices, one for each class."""
        return tuple(self._arrays()[1:])

    def _phase_law(self) -> Array:
        return self._remember("_law", lambda: stationary_vector(sum(self._arrays())))

    @property
    def rate(self) -> Array:
        """Arrivals per unit of time in the long run."""
        return self._remember("_rate", lambda: dot(self._phase_law(), sum(mark.sum(-1) for mark in self.marks)))

    def _interval(self) -> PH:
        after_arrival = vector_times(self._phase_law(), sum(self.marks))
        return PH._unchecked(after_arrival / after_arrival.sum(-1, keepdims=True), self._arrays()[0])

    def moment(self, k: int) -> Array:
        """The mean of the k-th power of the time between arrivals."""
        return self._interval().moment(k)

    def lag_correlation(self, k: int = 1) -> Array:
        """The correlation of two times between arrivals that are k apart."""
        k = checks.whole_number(k, "The lag k", 1, MAX_LAG)
        interval = self._interval()
        arrivals: Array = sum(self.marks)
        exits = arrivals.sum(-1)
        # By phase at the start of an interval: how far the mean of a later interval is from the overall mean.
        excess = solve_transient(interval.T, exits, namespace(exits).ones_like(exits)) - interval.mean[..., None]
        for _ in range(k):
            excess = solve_transient(interval.T, exits, times_vector(arrivals, excess))
        return dot(interval.alpha, solve_transient(interval.T, exits, excess)) / interval.variance

    def rescaled(self, rate: Any) -> Self:
        """The same process on another time scale, with `rate` arrivals per unit of time."""
        rate = checks.positive(rate, "rate")
        common_batch("rate and the process", rate.shape, self.batch_shape)
        factor = (rate / self.rate)[..., None, None]
        return self._unchecked(*(matrix * factor for matrix in self._arrays()))


class MAP(ArrivalProcess):
    """A Markovian arrival process: `D1` holds the rates of the moves that bring an arrival, `D0` the others.

    Both may have leading batch axes, and may be traced by JAX.
    """

    def __init__(self, D0: Any, D1: Any) -> None:
        self._hold(*checks.checked_arrival_matrices(D0=D0, D1=D1))

    @classmethod
    def poisson(cls, rate: Any = 1.0) -> "MAP":
        return cls.renewal(PH.exponential(rate))

    @classmethod
    def renewal(cls, ph: PH) -> "MAP":
        """Independent times between arrivals, each distributed as `ph`."""
        if not isinstance(ph, PH):
            raise InputError(f"A renewal process is made from a qjax.PH; got {ph!r:.80}.")
        alpha, T = ph._arrays()
        return cls._unchecked(T, ph.exit[..., None] * alpha[..., None, :])

    @classmethod
    def mmpp(cls, generator: Any, rates: Any) -> "MAP":
        """Poisson arrivals at `rates[i]` while a Markov chain with this generator is in state i."""
        generator = checks.rate_matrix(checks.square_matrix(generator, "generator"), "generator", has_diagonal=True)
        rates = checks.positive(rates, "rates", 1, or_zero=True)
        if rates.shape[-1] != generator.shape[-1]:
            raise InputError(f"The generator has {generator.shape[-1]} rows, but there are {rates.shape[-1]} rates.")
        common_batch("generator and rates", generator.shape[:-2], rates.shape[:-1])
        if not is_traced(generator):
            checks.check_rows_sum_to_zero({"generator": generator})
        return cls._unchecked(*checks.checked_phase_process(generator, diagonal_matrix(rates)))

    @classmethod
    def fit(cls, mean: Any, scv: Any, correlation: Any = 0.0, *, order: int | None = None) -> "MAP":
        """A process whose times between arrivals have this mean, scv and lag-1 correlation.

        The correlation lies above max(-1, -1 / scv) and below 1. Under `jit` or `vmap` a traced `scv` or
        `correlation` needs `order`, the most phases that the fit may take.
        """
        mean, scv = checks.positive(mean, "mean"), checks.positive(scv, "scv")
        correlation = as_array(correlation, "correlation")
        batch = common_batch("mean, scv and correlation", mean.shape, scv.shape, correlation.shape)
        if order is None and not is_traced(correlation) and not correlation.any():
            return cls.renewal(PH.fit(namespace(mean).broadcast_to(mean, batch), scv))
        return cls._unchecked(*(matrix / mean[..., None, None] for matrix in fit_arrivals(scv, correlation, order)))


class MMAP(ArrivalProcess):
    """A marked MAP: the moves in `D1` bring a customer of class 1, and those in `D2` one of class 2."""

    _fields: ClassVar[dict[str, int]] = {"D0": 2, "D1": 2, "D2": 2}
    D2: Array

    def __init__(self, D0: Any, D1: Any, D2: Any) -> None:
        self._hold(*checks.checked_arrival_matrices(D0=D0, D1=D1, D2=D2))

    @property
    def rates(self) -> tuple[Array, ...]:
        """The arrival rate of each class."""
        law = self._phase_law()
        return tuple(dot(law, mark.sum(-1)) for mark in self.marks)
