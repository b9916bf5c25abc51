import tomllib

import pytest
from stored import CHUNK_SIZE, STUDY, assert_whole

import qjax
from qjax.runner.in_memory import sweep_to_table
from qjax.studies.study import read_study


def test_a_sweep_with_no_folder_gives_its_table_and_leaves_nothing():
    study, folders = read_study(tomllib.loads(STUDY)), []

    def sweep_into(folder):
        folders.append(folder)
        qjax.sweep(study, folder, chunk_size=CHUNK_SIZE, progress=False)

    table = sweep_to_table(study, sweep_into)
    assert_whole(table)
    assert not folders[0].exists()
    assert len(qjax.plot(table, "lam", "p_empty").axes[0].lines) == 3


def test_a_large_sweep_needs_a_folder():
    axis = {"from": 1, "to": 2, "count": 4000}
    study = read_study({"model": "mmc", "params": {"c": 1}, "sweep": {"lam": axis, "mu": axis}})
    with pytest.raises(qjax.InputError, match=r"16,000,000 points.*Give a folder"):
        sweep_to_table(study, pytest.fail)
