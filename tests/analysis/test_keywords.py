"""Every call reads its keywords as a study does."""

import numpy as np
import pytest

import qjax
from qjax.calls.keywords import read_keywords

# Pollaczek and Khinchine: with these, the mean number in M/E2/1 is 1/2 + 3/8.
WRITTEN = {"λ": 1, "Mu": 2, " c": 1, "arrivals": " exa", "service": {"kind": "erlang", "order": 2}}


def test_solve_transient_and_simulate_take_what_optimize_takes():
    measures = ["mean_in_system"]
    assert qjax.solve("map_ph_c", measures, **WRITTEN).measures["mean_in_system"] == pytest.approx(7 / 8)
    late = qjax.transient("map_ph_c", 200, measures=measures, **WRITTEN)
    assert late.measures["mean_in_system"] == pytest.approx(7 / 8, rel=1e-6)
    low, high = qjax.simulate("map_ph_c", measures, events=5000, confidence=0.999, **WRITTEN).intervals[measures[0]]
    assert low < 7 / 8 < high


def test_an_entry_of_a_process_may_use_another_parameter():
    written = WRITTEN | {"service": {"kind": "exponential", "rate": "3 * lam"}, "λ": np.array([1.0, 2.0])}
    assert read_keywords(qjax.get_model("map_ph_c"), written)["service"].rate.tolist() == [3, 6]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"lam": 1}, "'lam' is given twice"),
        ({"lamm": 1}, "Did you mean 'lam'"),
        ({"service": {"kind": "erlang"}}, "service: .*needs 'order'"),
        ({"service": {"scv": "v"}}, "service: .*'v'"),
        ({"arrivals": "MNB"}, "Did you mean 'MNA'"),
    ],
)
def test_mistakes(changes, message):
    with pytest.raises(qjax.InputError, match=message):
        qjax.solve("map_ph_c", **WRITTEN | changes)
