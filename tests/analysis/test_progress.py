"""Long work shows a bar in a terminal."""

import pytest
import tqdm

import qjax
from qjax.run import progress


@pytest.fixture
def bars(monkeypatch):
    """The bars that are opened, each shown at once."""
    opened = []

    class Recorded(tqdm.tqdm):
        def __init__(self, **options):
            super().__init__(**options | {"delay": 0})
            opened.append(self)

    monkeypatch.setattr(progress, "_in_terminal", lambda: True)
    monkeypatch.setattr(tqdm, "tqdm", Recorded)
    return opened


def test_a_solve_counts_its_sizes(bars):
    qjax.solve("map_ph_c", "p_wait", arrivals="EXA", service="EXS", lam=0.5, mu=1.0, c=[1, 2])
    assert [(bar.n, bar.total, bar.unit) for bar in bars] == [(2, 2, " sizes")]


def test_work_within_other_work_has_no_bar_of_its_own(bars):
    with progress.progress_bar(5, "points"):
        assert progress.counted(iter("abc"), 3, "chunks") == list("abc")
    assert [(bar.n, bar.total) for bar in bars] == [(0, 5)]
