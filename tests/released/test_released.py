"""What was written against the first release (commit 4d98edc) still runs, and what it stored opens and resumes."""

import json
import pickle
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from stored import chunks, snapshot

import qjax
from qjax.studies.fingerprint import digest
from qjax.studies.model_description import LATER_DEFAULT_MEASURES
from qjax.studies.study import read_study

DATA = Path(__file__).with_name("data")
RECORD = json.loads((DATA / "interface.json").read_text())
OLD = runpy.run_path(str(Path(__file__).with_name("released_studies.py")))
# The released fingerprint of a model object covers the bytecode of its functions, which each Python makes differently.
same_python = pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="recorded with Python 3.11")


@pytest.mark.parametrize("name", RECORD["models"])
def test_a_built_in_model_keeps_its_names_and_its_fingerprint(name):
    model, before = qjax.get_model(name), RECORD["models"][name]
    assert set(before["parameters"]) <= set(model.parameters)
    assert not [key for key, it in model.parameters.items() if it.required and key not in before["parameters"]]
    assert set(before["measures"].split()) <= set(model.offers)
    defaults, old_defaults = {key for key, it in model.offers.items() if it.default}, set(before["defaults"].split())
    assert old_defaults <= defaults <= old_defaults | LATER_DEFAULT_MEASURES
    assert digest(model) == before["digest"]


@same_python
@pytest.mark.parametrize("name", RECORD["fingerprints"])
def test_a_study_keeps_its_fingerprint(name):
    assert read_study(OLD["FINGERPRINTED"][name]).bytecode_fingerprint == RECORD["fingerprints"][name]


def test_all_that_a_user_writes_in_a_model_counts():
    own_queue = OLD["own_queue"]
    parameters, measures = own_queue().parameters, own_queue().measures
    changes = [
        {},
        {"start": {"n": 0, "fast": True}},
        {"queue": qjax.Queue("arrival", serving=lambda s, p: {"departure": min(s.n, 2)})},
        {"parameters": parameters | {"N": qjax.Threshold("Where the server speeds up.", whole=True)}},
        {"parameters": parameters | {"N": qjax.Threshold("Where the server speeds up.", high=9)}},
        {"measures": measures | {"mean_level": qjax.Mean(lambda s, p: 2 * s.n, doc=measures["mean_level"].doc)}},
        {"measures": measures | {"mean_in_system": qjax.Mean(lambda s, p: s.n + 1)}},
    ]
    assert len({digest(own_queue(**change)) for change in changes}) == len(changes)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=same_python) if name in ("model_object", "transient") else name
        for name in OLD["SWEEPS"]
    ],
)
def test_a_stored_sweep_opens_and_resumes_with_the_same_values(name, tmp_path):
    stored, folder = qjax.load(DATA / name), shutil.copytree(DATA / name, tmp_path / name)
    chunks(folder)[0].unlink()
    kept = snapshot(folder)
    assert qjax.sweep(OLD["SWEEPS"][name], folder, progress=False).solved == 3
    assert kept.items() < snapshot(folder).items()
    pd.testing.assert_frame_equal(qjax.load(folder), stored, rtol=1e-9, atol=1e-10)


def test_only_a_default_measure_that_came_later_is_left_out_of_a_resumed_sweep(tmp_path):
    study = {"model": "mmc", **OLD["MMC"]}
    defaults = read_study(study).measures
    for left_out, resumes in (("p_empty", True), ("p_wait", False)):
        listed = [name for name in defaults if name != left_out]
        folder = qjax.sweep(study | {"measures": listed}, tmp_path / left_out, chunk_size=3, progress=False).folder
        chunks(folder)[0].unlink()
        with pytest.raises(qjax.InputError, match="changed: measures"):
            qjax.sweep(study | ({"measures": defaults} if resumes else {}), folder, progress=False)
        if resumes:
            assert qjax.sweep(study, folder, progress=False).solved == 3
            assert list(qjax.load(folder)) == ["point", "c", "lam", *listed, "status"]


def unpickled(name):
    return pickle.loads((DATA / f"{name}.pickle").read_bytes())


def test_pickled_results_open_with_their_values():
    """They are of M/M/2 with loads 1/2 and 3/2, and of M/M/1 with load 1/2."""
    results = {name: unpickled(name) for name in RECORD["attributes"]}
    for name, result in results.items():
        assert set(RECORD["attributes"][name]) <= set(dir(result))
        assert repr(result)
    assert results["solution"].status.name.tolist() == ["ok", "unstable"]
    assert_allclose(results["solution"].measures["mean_wait"], [1 / 3, np.nan])
    assert (results["blocks"].status, results["blocks"].measures["mean_level"]) == ("ok", pytest.approx(1))
    assert results["transient"].ok.all() and results["transient"].measures["mean_in_system"][:, 0].tolist() == [0, 0]
    low, high = results["simulation"].intervals["mean_in_system"]
    assert results["simulation"].ok[0] and low[0] < 4 / 3 < high[0]
    assert results["optimum"].status.name.tolist() == ["ok", "infeasible"]
    assert_allclose(results["optimum"].best["c"], [3, np.nan])
    assert_allclose(results["optimum"].measures["p_wait"], [1 / 11, np.nan])
    assert_allclose([process.mean for process in unpickled("processes")[:2]], [1, 1 / 2])


def test_a_pickle_opens_in_a_process_that_has_not_imported_qjax():
    script = "import pickle, sys; [pickle.load(open(path, 'rb')) for path in sys.argv[1:]]"
    subprocess.run([sys.executable, "-c", script, DATA / "optimum.pickle", DATA / "simulation.pickle"], check=True)
