"""The statistics of a fitted process beside those of its data."""

from typing import NamedTuple

import numpy as np

from qjax.distributions.arrival_processes import MAP
from qjax.distributions.estimation.exponentials import Exponentials
from qjax.distributions.estimation.samples import without_zeros
from qjax.distributions.phase_type import PH

_LAGS = (1, 2, 5, 10)


class Comparison(NamedTuple):
    log_likelihood: float  # of the times as they were fitted
    data: dict[str, float]
    fit: dict[str, float]


def compare(process: PH | MAP, times: np.ndarray) -> Comparison:
    data = {"mean": times.mean(), "scv": times.var() / times.mean() ** 2}
    fit = {"mean": process.mean, "scv": process.scv}
    for k in (2, 3):
        data[f"moment({k})"] = np.mean(times**k)
        fit[f"moment({k})"] = process.moment(k)
    for lag in (lag for lag in _LAGS if lag < len(times)):
        data[f"lag_correlation({lag})"] = observed_correlation(times, lag)
        fit[f"lag_correlation({lag})"] = fitted_correlation(process, lag)
    return Comparison(process.log_likelihood(without_zeros(times)), data, fit)


def observed_correlation(times: np.ndarray, lag: int) -> float:
    """NaN if all the times are equal."""
    excess = times - times.mean()
    return excess[lag:] @ excess[:-lag] / (excess @ excess) if np.ptp(times) else np.nan


def fitted_correlation(process: PH | MAP, lag: int) -> float:
    return float(process.lag_correlation(lag)) if isinstance(process, MAP) else 0.0


def fitted_tail(process: PH | MAP, times: np.ndarray) -> np.ndarray:
    """The probability that one time, or one stationary gap, exceeds each of `times`."""
    time = process._interval() if isinstance(process, MAP) else process
    found = Exponentials(time.alpha[None], time.T, times)
    return found.values[:, 0].sum(1) * np.exp(found.log_scales)
