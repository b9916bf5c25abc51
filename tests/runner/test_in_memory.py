import tempfile
import tomllib

import pytest
from stored import CHUNK_SIZE, STUDY, assert_whole

import qjax


def test_a_sweep_with_no_folder_gives_its_table_and_leaves_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    table = qjax.sweep(tomllib.loads(STUDY), chunk_size=CHUNK_SIZE, progress=False)
    assert_whole(table)
    assert not list(tmp_path.iterdir())
    assert len(qjax.plot(table, "lam", "p_empty").axes[0].lines) == 3


def test_a_large_sweep_needs_a_folder():
    axis = {"from": 1, "to": 2, "count": 4000}
    with pytest.raises(qjax.InputError, match=r"16,000,000 points.*Give a folder"):
        qjax.sweep({"model": "mmc", "params": {"c": 1}, "sweep": {"lam": axis, "mu": axis}})
