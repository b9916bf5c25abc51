"""What the second release (commit 58585b4) pickled opens, and works. record_pickles.py made it."""

import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import qjax

FOLDER = Path(__file__).with_name("data") / "second-release"
same_python = pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="it holds the bytecode of Python 3.11")


def opened(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


def test_each_opens_in_a_process_that_has_not_imported_qjax():
    paths = [path for path in FOLDER.iterdir() if not path.name.startswith("own_")]
    script = "import pickle, sys; [repr(pickle.load(open(path, 'rb'))) for path in sys.argv[1:]]"
    assert len(paths) > 10
    subprocess.run([sys.executable, "-c", script, *paths], check=True)


@pytest.mark.parametrize(
    ("name", "mean_wait", "p_empty"),
    [
        ("solution", [1 / 3, np.nan], [1 / 3, np.nan]),
        ("named_axes", [1 / 15, 1 / 3], [3 / 5, 1 / 3]),
        ("sizes", [1, 1 / 15], [1 / 2, 3 / 5]),
        ("fixed", 1 / 2, 1 / 2),
    ],
)
def test_a_solution_has_its_values_and_gives_more(name, mean_wait, p_empty):
    solution = opened(name)
    assert_allclose(solution.measures["mean_wait"], mean_wait, rtol=1e-6)
    assert_allclose(solution.to_pandas()["mean_wait"], mean_wait, rtol=1e-6)
    assert_allclose(solution.level_pmf(0), p_empty, rtol=1e-6)


def test_solutions_of_a_cut_chain_and_of_blocks():
    assert opened("cut").error_bound < 1e-9
    assert_allclose(opened("cut").level_pmf(0), np.exp(-2))
    assert_allclose(opened("blocks").level_pmf([0, 1]), [1 / 2, 1 / 4])
    assert_allclose([opened("matrices").G, opened("matrices").R], [[[1]], [[1 / 2]]])


def test_the_other_results_give_their_tables():
    assert opened("transient").to_pandas()["mean_in_system"].tolist()[::2] == [0, 0]
    assert opened("simulation").to_pandas()["mean_in_system"][0] == pytest.approx(4 / 3, rel=0.1)
    assert_allclose(opened("optimum").to_pandas()["p_wait"], [1 / 11, np.nan])
    assert "6 points in out" in str(opened("summary"))
    assert {it.name for it in opened("measures")} <= {it.name for it in qjax.list_measures("mmc")}


def test_processes_and_a_built_in_model_can_be_solved():
    erlang, poisson, _ = opened("processes")
    pairs, fixed = opened("later_processes")
    assert opened("built_in_model") is qjax.get_model("mmc") and fixed.mean == 2
    single = qjax.solve("map_ph_c", "mean_wait", arrivals=poisson, service=erlang, lam=0.5, c=1)
    paired = qjax.solve("map_ph_c", "mean_in_system", arrivals=pairs, service="EXS", lam=0.5, c=1)
    assert_allclose([single.measures["mean_wait"], paired.measures["mean_in_system"]], [3 / 4, 3 / 2])


@same_python
def test_a_users_model_and_its_solution():
    """Its customers abandon at the rate of service, so the level is that of M/M/infinity."""
    names = ["cost", "mean_sojourn", "var_sojourn", "mean_gap", "p_served"]
    found = qjax.solve(opened("own_model"), names, arrivals="EXA", lam=1.0, c=1).measures
    assert_allclose([found[name] for name in names], [2, 1, 1, 1, 1 - np.exp(-1)], rtol=1e-8)
    solution = opened("own_solution")
    assert_allclose([solution.measures["cost"], solution.sojourn_tail(1.0)], [4, np.exp(-1)], rtol=1e-7)
