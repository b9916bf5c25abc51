"""A steady sweep stores `error_bound` where its answers can be approximate."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import qjax
from qjax.runner import sweeping

FIXED = {"mu": 1, "c": 1, "gamma": 0.01}
ERLANG_A = {"model": "erlang_a", "measures": ["p_wait"], "params": FIXED, "sweep": {"lam": [0.9, 1.1, 1.2, -1]}}


@pytest.mark.parametrize("more", [{}, {"sensitivities": ["lam"]}])
def test_a_chain_that_is_cut(more):
    table = qjax.sweep(ERLANG_A | more, progress=False)
    assert list(table)[-2:] == ["error_bound", "status"] and not [name for name in table if "d_error" in name]
    assert (table["error_bound"][:3] > 0).all() and (table["error_bound"][:3] <= 1e-9).all()
    assert np.isnan(table["error_bound"][3])
    if not more:
        solution = qjax.solve("erlang_a", "p_wait", lam=ERLANG_A["sweep"]["lam"], **FIXED)
        assert_allclose(table["error_bound"], solution.error_bound, rtol=1e-6)


def test_a_fixed_time_among_others():
    params = {"arrivals": "EXA", "lam": 0.5, "mu": 1, "c": 1}
    study = {"model": "map_ph_c", "measures": ["mean_wait"], "params": params}
    table = qjax.sweep(study | {"sweep": {"service": ["EXS", {"kind": "fixed"}]}}, progress=False)
    assert table["error_bound"][0] == 0 and table["error_bound"][1] <= 1e-6


def test_an_exact_sweep_has_no_such_column_and_a_column_of_that_name_is_left_alone():
    exact = {"model": "mmc", "measures": ["p_wait"], "params": {"mu": 1, "c": 1}, "sweep": {"lam": [0.5]}}
    assert "error_bound" not in qjax.sweep(exact, progress=False)
    own = qjax.sweep(ERLANG_A | {"columns": {"error_bound": "2 * lam"}}, progress=False)
    assert own["error_bound"][0] == 1.8


@pytest.mark.parametrize("began_with_it", [False, True])
def test_a_sweep_resumes_with_the_columns_that_it_began_with(began_with_it, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        if not began_with_it:
            patch.setattr(sweeping, "columns_to_drop", lambda *_: {"error_bound"})
        qjax.sweep(ERLANG_A, tmp_path, chunk_size=2, progress=False)
    min(tmp_path.glob("part-*")).unlink()
    assert qjax.sweep(ERLANG_A, tmp_path, progress=False).solved == 2
    assert ("error_bound" in qjax.load(tmp_path)) == began_with_it
