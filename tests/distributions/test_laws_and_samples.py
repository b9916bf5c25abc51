"""The distribution function of a PH, random times, and fits to counts by band."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.linalg import expm

from qjax.distributions import ARRIVALS, MAP, PH
from qjax.errors import InputError

pytestmark = pytest.mark.filterwarnings("error")
CYCLIC = PH([0.3, 0.7], [[-3, 2], [0.5, -1]])
EDGES = [0, 60, 120, 180, 300, 600, np.inf]
COUNTS = [85, 160, 140, 170, 115, 12]


def test_a_batch_of_erlang_times_agrees_with_scipy_in_both_tails():
    means = np.array([1e-3, 1, 500])
    time, gamma = PH.erlang(7, mean=means), stats.gamma(7, scale=means / 7)
    t = np.array([-1, 0, 1e-9, 0.01, 1, 30, 1e300, np.inf, np.nan])[:, None]
    assert_allclose(time.cdf(t), gamma.cdf(t), rtol=1e-11)
    assert_allclose(time.pdf(t[:6]), gamma.pdf(t[:6]), rtol=1e-11)
    q = np.array([-0.1, 0, 1e-30, 0.01, 0.5, 1 - 1e-13, 1, 2, np.nan])[:, None]
    assert_allclose(time.quantile(q), gamma.ppf(q), rtol=1e-10)


def test_cyclic_and_stiff_times():
    state = CYCLIC.alpha @ expm(2.5 * CYCLIC.T)
    assert_allclose([CYCLIC.cdf(2.5), CYCLIC.pdf(2.5)], [1 - state.sum(), state @ CYCLIC.exit], rtol=1e-12)
    stiff = PH.hyperexponential([0.5, 0.5], [1e12, 1e-3])
    assert_allclose([stiff.cdf(1000), stiff.quantile(0.75)], [1 - np.exp(-1) / 2, 1000 * np.log(2)], rtol=1e-11)
    assert CYCLIC.cdf([]).shape == CYCLIC.quantile([]).shape == CYCLIC.sample(0).shape == (0,)


def test_the_derivatives_of_an_exponential_time():
    assert_allclose(jax.grad(lambda rate: PH.exponential(rate).cdf(3))(0.5), 3 * np.exp(-1.5), rtol=1e-12)
    assert_allclose(jax.grad(lambda rate: PH.exponential(rate).quantile(0.9))(0.5), 4 * np.log(0.1), rtol=1e-10)


def test_samples_follow_their_distribution():
    assert stats.kstest(CYCLIC.sample(20_000), CYCLIC.cdf).pvalue > 0.01
    assert_array_equal(CYCLIC.sample(9, seed=4), CYCLIC.sample(9, seed=4))
    assert not np.allclose(CYCLIC.sample(9, seed=4), CYCLIC.sample(9, seed=5))
    assert_allclose(PH.erlang(4, mean=np.array([1, 50])).sample(10_000).mean(-1), [1, 50], rtol=0.02)
    for count, seed in [(-1, 0), (2.5, 0), (3, -1), (3, "a")]:
        with pytest.raises(InputError, match="must be"):
            CYCLIC.sample(count, seed)


@pytest.mark.parametrize("process", [MAP.mmpp([[-0.1, 0.1], [0.3, -0.3]], [0.5, 6]), ARRIVALS["MNA"]])
def test_sampled_gaps_keep_their_correlation(process):
    gaps = process.sample(200_000)
    assert_allclose([gaps.mean(), stats.variation(gaps) ** 2], [process.mean, process.scv], rtol=0.04)
    assert_allclose(np.corrcoef(gaps[1:], gaps[:-1])[0, 1], process.lag_correlation(), atol=0.01)


def test_a_histogram_with_an_open_last_band():
    fit = PH.from_histogram(EDGES, COUNTS, 2)
    assert_allclose(COUNTS @ np.log(np.diff(fit.cdf(EDGES))), -1120.39136, atol=1e-5)
    with pytest.warns(UserWarning, match="6 bands fix a fit of order 3 at most"):
        PH.from_histogram(EDGES, COUNTS, 4)
    with pytest.warns(UserWarning, match="open band far beyond 3"):
        PH.from_histogram([0, 1, 2, 3, np.inf], [100, 5, 0, 40], 2)


@pytest.mark.parametrize("truth", [PH.hyperexponential([0.8, 0.2], [4, 0.25]), PH.erlang(3), PH.coxian([9, 1], [0.5])])
def test_exact_shares_give_back_their_distribution(truth):
    edges = np.array([0, 0.1, 0.25, 0.5, 1, 2, 4, np.inf])
    fit = PH.from_histogram(edges, np.diff(truth.cdf(edges)), truth.order)
    assert_allclose([fit.mean, fit.scv], [truth.mean, truth.scv], rtol=1e-3)


@pytest.mark.parametrize(
    ("edges", "counts", "message"),
    [
        ([0, 1], [1, 2], "3 edges"),
        ([0, 2, 1], [1, 2], "must rise"),
        ([-1, 1, 2], [1, 2], "must rise"),
        ([0, np.inf, np.inf], [1, 2], "only the last"),
        ([0, 1, 2], [1, -2], "counts must"),
        ([0, 1, np.inf], [0, 2], "two bands"),
    ],
)
def test_bad_histograms_are_refused(edges, counts, message):
    with pytest.raises(InputError, match=message):
        PH.from_histogram(edges, counts, 1)


def test_instants_are_not_fitted_as_gaps_in_silence():
    with pytest.warns(UserWarning, match="only rises"):
        MAP.from_trace(MAP.poisson().sample(50).cumsum(), 1)
