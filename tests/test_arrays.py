"""Arrays that hold more than plain numbers."""

import datetime

import numpy as np
import pytest

import qjax
from qjax.arrays import as_array


def test_a_masked_entry_is_an_invalid_point():
    lam = np.ma.array([2.0, 1.0]) / np.ma.array([10.0, 0.0])
    solution = qjax.solve("mmc", "mean_in_system", lam=lam, mu=2.0, c=1)
    assert solution.status.name.tolist() == ["ok", "invalid"]


def test_masks_are_found_inside_lists():
    row = np.ma.array([1, 2], mask=[True, False])
    found = as_array([[row, [3, np.ma.masked]]], "x")
    np.testing.assert_array_equal(found, [[[np.nan, 2], [3, np.nan]]])


@pytest.mark.parametrize(
    "value",
    [
        np.array([1], "timedelta64[ns]"),
        np.array([1], "datetime64[ns]"),
        np.ma.array(np.array([1], "timedelta64[ns]")),
        [1.0, np.timedelta64(1, "ns")],
        np.array([np.timedelta64(1, "ns")], object),
        datetime.timedelta(seconds=1),
    ],
)
def test_dates_and_durations_are_refused(value):
    with pytest.raises(qjax.InputError, match="unit of time"):
        as_array(value, "times")
