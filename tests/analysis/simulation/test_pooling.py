import numpy as np

from qjax.analysis.simulation.pooling import pooled, summary_of, thinned
from qjax.models import get_model
from qjax.plan.formulas import Observable

OFFERS = get_model("mmc").offers


def quantile_coverage(load, customers, seeds):
    """Of the 95% intervals for the 0.99-quantile of the wait in M/M/1, from 20 runs of Lindley's recursion."""
    exact, student, covered = np.log(load / 0.01) / (1 - load), 2.093, 0
    for seed in range(seeds):
        random = np.random.default_rng(seed)
        walk = (random.exponential(1, (20, customers)) - random.exponential(1 / load, (20, customers))).cumsum(1)
        waits = (walk - np.minimum.accumulate(walk, axis=1))[:, customers // 5 :]
        runs = [thinned(*np.unique(run, return_counts=True), 1000, random.random()) for run in waits]
        found = pooled(Observable(OFFERS["wait_quantile"], (0.99,)), runs, student)[:, 0]
        covered += abs(found[0] - exact) <= student * np.sqrt(19 * found[1:].var())
    return covered / seeds


def test_a_high_quantile_is_covered_though_the_runs_met_few_long_excursions():
    assert quantile_coverage(0.8, 3000, 100) >= 0.9


def test_a_variance_is_that_of_all_the_samples():
    samples = 1e6 + np.random.default_rng(0).normal(np.arange(4)[:, None], 1, (4, 50))
    runs = [summary_of("var", np.ones(1), run, np.ones(50)) for run in samples]
    expected = [samples.var(), *(np.delete(samples, run, 0).var() for run in range(4))]
    np.testing.assert_allclose(pooled(Observable(OFFERS["var_wait"], None), runs, 2), expected, rtol=1e-8)
