"""Phase-type distributions."""

from typing import Any, ClassVar

import numpy as np

from qjax.arrays import (
    Array,
    Process,
    common_batch,
    diagonal_matrix,
    dot,
    namespace,
    snap,
)
from qjax.distributions import checks
from qjax.distributions.elimination import solve_transient
from qjax.distributions.fitting import fit_phase_type, series
from qjax.errors import InputError
from qjax.limits import MAX_BLOCK_ORDER, MAX_PROCESS_MOMENT


class PH(Process):
    """The time until a Markov chain with initial law `alpha` and rates `T` leaves its phases.

    Both may have leading batch axes, and may be traced by JAX.
    """

    _fields: ClassVar[dict[str, int]] = {"alpha": 1, "T": 2}
    alpha: Array
    T: Array

    def __init__(self, alpha: Any, T: Any) -> None:
        self._hold(*checks.checked_phase_type(alpha, T))

    @classmethod
    def exponential(cls, rate: Any = 1.0) -> "PH":
        return cls._unchecked(np.ones(1), -checks.positive(rate, "rate")[..., None, None])

    @classmethod
    def erlang(cls, order: int, mean: Any = 1.0) -> "PH":
        """The sum of `order` exponential times of one rate."""
        order = checks.whole_number(order, "order", 1, MAX_BLOCK_ORDER)
        rates = np.full(order, order) / checks.positive(mean, "mean")[..., None]
        return cls._unchecked(np.eye(order)[0], series(rates, 1.0))

    @classmethod
    def hyperexponential(cls, probabilities: Any, rates: Any) -> "PH":
        """With `probabilities[i]`, an exponential time of rate `rates[i]`."""
        alpha, rates = checks.probability_vector(probabilities, "probabilities"), checks.positive(rates, "rates", 1)
        checks.check_order(rates.shape[-1], "rates")
        if alpha.shape[-1] != rates.shape[-1]:
            raise InputError(f"There are {alpha.shape[-1]} probabilities for {rates.shape[-1]} rates; give one each.")
        common_batch("probabilities and rates", alpha.shape[:-1], rates.shape[:-1])
        return cls._unchecked(alpha, diagonal_matrix(-rates))

    @classmethod
    def coxian(cls, rates: Any, continue_probabilities: Any) -> "PH":
        """Exponential phases in a row. After phase i the next follows with `continue_probabilities[i]`."""
        name = "continue_probabilities"
        rates, onward = checks.positive(rates, "rates", 1), checks.positive(continue_probabilities, name, 1, True)
        order = rates.shape[-1]
        checks.check_order(order, "rates")
        if onward.shape[-1] != order - 1:
            raise InputError(f"{order} rates need {order - 1} {name}; got {onward.shape[-1]}.")
        checks.refuse(onward > 1, 1, lambda at: f"{name} must be from 0 to 1; got {onward[at]:g}.")
        common_batch(f"rates and {name}", rates.shape[:-1], onward.shape[:-1])
        onward = namespace(onward).concatenate([onward, np.zeros((*onward.shape[:-1], 1))], axis=-1)
        return cls._unchecked(np.eye(order)[0], series(rates, onward))

    @classmethod
    def fit(cls, mean: Any, scv: Any, *, order: int | None = None) -> "PH":
        """A distribution with this mean and squared coefficient of variation.

        It has as few phases as `scv` allows. Under `jit` or `vmap` a traced `scv` needs `order`, at least 1 / scv.
        """
        mean, scv = checks.positive(mean, "mean"), checks.positive(scv, "scv")
        common_batch("mean and scv", mean.shape, scv.shape)
        alpha, T = fit_phase_type(scv, order)
        return cls._unchecked(alpha, T / mean[..., None, None])

    @property
    def exit(self) -> Array:
        """The rate at which the time ends in each phase: minus the row sums of `T`."""
        T = self._arrays()[1]
        return self._remember("_exit", lambda: snap(-T.sum(-1), checks.exit_rates_are_dust(T)))

    @property
    def rate(self) -> Array:
        """One over the mean."""
        return 1 / self.mean

    def moment(self, k: int) -> Array:
        """The mean of the k-th power."""
        alpha, T = self._arrays()
        exits, moments = self.exit, np.ones(self.order)
        for power in range(1, checks.whole_number(k, "k", 0, MAX_PROCESS_MOMENT) + 1):
            moments = power * solve_transient(T, exits, moments)
        return dot(alpha, moments)

    def laplace(self, s: Any) -> Array:
        """The mean of exp(-s X), for real s >= 0."""
        alpha, T = self._arrays()
        s = checks.positive(s, "s", or_zero=True)
        common_batch("s and the distribution", s.shape, self.batch_shape)
        return dot(alpha, solve_transient(T, self.exit + s[..., None], self.exit))

    def rescaled(self, rate: Any) -> "PH":
        """The same shape, with mean 1 / `rate`."""
        alpha, T = self._arrays()
        rate = checks.positive(rate, "rate")
        common_batch("rate and the distribution", rate.shape, self.batch_shape)
        return self._unchecked(alpha, T * (rate * self.mean)[..., None, None])
