"""A stiff chain that goes round a cycle many times, against a dense exponential."""

import numpy as np
import pytest
import scipy.linalg

from qjax.qbd.chain import Chain
from qjax.qbd.transient import resolvent
from qjax.qbd.transient.truncation import Truncation


@pytest.mark.parametrize("in_level", [False, True], ids=["cycle of phases", "cycle of levels"])
def test_a_cycle_is_followed_for_as_long_as_it_lasts(in_level):
    # A clock of 150 stages, beside a fast flip.
    stages = 150
    states = np.arange(2 * stages)
    source, target = np.r_[states, states], np.r_[(states + 2) % len(states), states ^ 1]
    sizes = np.full(stages, 2) if in_level else np.array([len(states)])
    step = (target // 2 - source // 2) * in_level
    chain = Chain(sizes, 0, source, target, step, np.repeat([0, 1], len(states)))
    rates = np.array([[float(stages)], [1e4]])
    generator = np.zeros((len(states), len(states)))
    generator[source, target] = rates[chain.rate, 0]
    generator -= np.diag(generator.sum(1))
    cut = Truncation(chain, 0)
    for time in [3.3, 48.25, 90.1]:
        moment = resolvent.after(cut, rates.T, np.eye(1, cut.size), time)
        expected = scipy.linalg.expm(generator * time)[0]
        assert np.abs(moment.probabilities[0, 0] - expected).sum() < 1e-7
        assert np.abs(moment.deviations).sum() < 1e-7
