"""The loop that raises a truncation."""

import numpy as np
import pytest

from qjax.limits import TooLargeError
from qjax.run.refine import refine

NEEDS = np.array([8, 64, 16, 1000])


def attempts(ceiling, too_large=np.inf, **options):
    tried = []

    def attempt(size, rows):
        if size >= too_large:
            raise TooLargeError("too large")
        tried.append((size, rows.tolist()))
        return (NEEDS[rows] > size) * NEEDS[rows]

    return tried, refine(attempt, np.full(4, 8), ceiling, **options).tolist()


def test_each_point_is_solved_only_at_the_sizes_that_it_asks_for():
    assert attempts(500) == ([(8, [0, 1, 2, 3]), (16, [2]), (64, [1]), (500, [3])], [3])


def test_points_go_together_where_that_is_cheap():
    assert attempts(2000, is_cheap=lambda points, size: True) == ([(8, [0, 1, 2, 3]), (1000, [1, 2, 3])], [])


def test_a_size_past_a_limit_lowers_the_ceiling_unless_it_is_the_first():
    assert attempts(2000, too_large=300)[0][-1] == (250, [3])
    with pytest.raises(TooLargeError):
        attempts(2000, too_large=8)
