"""What a sweep stores for each kind of study, against closed forms."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from stored import STUDY, assert_whole, write_study

import qjax
from qjax.errors import InputError
from qjax.run import jobs
from qjax.runner import columns, local
from qjax.studies import groups
from qjax.studies.study import read_study

# With theta = 1 the slow mode is not slow, which leaves M/G/1 whatever N and eta are.
MG1 = {"arrivals": "EXA", "mu": 1, "eta": 1, "theta": 1}


@pytest.fixture
def table(tmp_path):
    def table(study, **options):
        return qjax.load(qjax.sweep(study, tmp_path / "out", progress=False, overwrite=True, **options).folder)

    return table


def test_measures_with_an_argument_and_columns_are_stored(table):
    found = table(
        {
            "model": "mmc",
            "measures": ["level_pmf(3)", "wait_cdf(2)", "Wait_Quantile( .990 )"],
            "params": {"mu": 1, "c": 1},
            "sweep": {"lam": [0.3, 0.8, 1.5, -2, -1, np.nan]},
            "columns": {"late": "1 - wait_cdf(2)", "crowd": "mean_in_system", "one": "1"},
        },
        chunk_size=4,
    )
    assert found["status"].tolist() == ["ok", "ok", "unstable", "invalid", "invalid", "invalid"]
    load = found["lam"].where(found["status"] == "ok")
    expected = {
        "level_pmf(3)": (1 - load) * load**3,
        "wait_cdf(2)": 1 - load * np.exp(-2 * (1 - load)),
        "wait_quantile(0.99)": np.log(100 * load) / (1 - load),
        "late": load * np.exp(-2 * (1 - load)),
        "crowd": load / (1 - load),
        "one": load / load,
    }
    assert list(found) == ["point", "lam", *expected, "status"]
    assert_allclose(found[list(expected)], pd.DataFrame(expected), rtol=1e-7)


def test_sizes_vary_and_a_bad_one_is_flagged(table):
    study = {"model": "mmc", "measures": ["p_blocked"], "params": {"lam": 1, "mu": 2, "c": 1}}
    found = table(study | {"sweep": {"capacity": [3, 0, 1, 1.5]}})
    assert found["status"].tolist() == ["ok", "invalid", "ok", "invalid"]
    assert_allclose(found["p_blocked"], [1 / 15, np.nan, 1 / 3, np.nan], rtol=1e-12)


def test_a_threshold_above_the_one_that_limits_it_is_invalid(table):
    study = {"model": "reserve_channel", "measures": ["p_empty"], "params": {"lam": 1, "mu": 1, "N": 3}}
    assert table(study | {"sweep": {"n": [2, 3, 4]}})["status"].tolist() == ["ok", "ok", "invalid"]
    with pytest.raises(InputError, match="n must be at most N, which is 3; got 4"):
        table(study | {"params": study["params"] | {"n": 4}})


def test_a_study_with_nothing_varying_is_one_row(table):
    found = table({"model": "mmc", "measures": ["p_empty"], "params": {"lam": 1, "mu": 4, "c": 1}})
    assert found.to_dict("records") == [{"point": 0, "p_empty": pytest.approx(0.75), "status": "ok"}]


def test_the_variation_of_a_fitted_process_is_swept(table):
    study = {
        "model": "n_policy_working_vacation",
        "measures": ["mean_wait"],
        "params": MG1 | {"N": 2, "service": {"scv": "v"}},
        "sweep": {"lam": [0.2, 0.5, 0.9], "v": [0.4, 0.6, 4, -1, 9]},
    }
    found = table(study, chunk_size=8)
    lam, scv = found["lam"], found["v"].where(found["v"] > 0)
    assert_allclose(found["mean_wait"], lam * (1 + scv) / (2 * (1 - lam)), rtol=1e-10)
    assert (found["status"] == np.where(scv > 0, "ok", "invalid")).all()


@pytest.mark.parametrize(("worth_several_bounds", "most"), [(10**9, 1), (0, 4)])
def test_a_sweep_of_a_threshold_compiles_a_few_times(table, compilations, monkeypatch, worth_several_bounds, most):
    monkeypatch.setattr(groups, "_WORTH_SEVERAL_BOUNDS", worth_several_bounds)
    monkeypatch.setattr(groups, "_runs_as_program", lambda study: most == 1)
    jobs._lowered.cache_clear()
    study = {
        "model": "n_policy_working_vacation",
        "measures": ["mean_in_system", "p_slow"],
        "params": MG1 | {"service": "EXS", "lam": 0.9, "eta": 0.001},
        "sweep": {"N": {"from": 1, "to": 100}},
    }
    found = table(study, chunk_size=32)
    assert 1 <= len(compilations) <= most
    assert_allclose(found["mean_in_system"], 9, rtol=1e-10)
    assert (np.diff(found["p_slow"]) > 0).all()


def test_points_of_the_reference_come_back_from_a_list(table, tmp_path):
    reference = json.loads((Path(__file__).parents[1] / "reference" / "points.json").read_text())
    points = [point for point in reference if point["model"] == "standby"]
    pd.DataFrame([point["params"] for point in points]).to_csv(tmp_path / "points.csv", sep=";", decimal=",")
    expected = pd.DataFrame([point["measures"] for point in points])
    found = table({"model": "standby", "measures": list(expected), "points": tmp_path / "points.csv"})
    assert len(found) > 1
    assert_allclose(found[list(expected)], expected, rtol=1e-8)


def test_sensitivities_and_elasticities_are_those_of_the_closed_form(table):
    study = {
        "model": "mmc",
        "measures": ["mean_sojourn"],
        "sensitivities": ["rho", "mu", "price"],
        "elasticities": ["lam"],
        "constants": {"price": 3},
        "params": {"mu": 2, "c": 1},
        "sweep": {"rho": [0.25, 0.5, 1.25, 0.999, -1]},
        "derived": {"lam": "rho * mu"},
        "columns": {"cost": "mean_sojourn + price * mu"},
    }
    found = table(study, chunk_size=4)
    rho = found["rho"].where(found["rho"].between(0, 1))
    sojourn = 1 / (2 * (1 - rho))
    expected = {
        "d_mean_sojourn_d_rho": sojourn / (1 - rho),
        "d_mean_sojourn_d_mu": -sojourn / 2,
        "d_mean_sojourn_d_price": 0 * rho,
        "d_cost_d_mu": 3 - sojourn / 2,
        "d_cost_d_price": 2 * rho / rho,
        "elasticity_mean_sojourn_lam": rho / (1 - rho),
    }
    assert_allclose(found[list(expected)], pd.DataFrame(expected), rtol=1e-9)


def test_sensitivities_reach_into_a_process(table):
    study = {
        "model": "n_policy_working_vacation",
        "measures": ["mean_wait"],
        "sensitivities": ["v"],
        "params": MG1 | {"N": 2, "lam": 0.8, "service": {"scv": "v"}},
        "sweep": {"v": [2, 5]},
    }
    assert_allclose(table(study)["d_mean_wait_d_v"], 0.8 / (2 * 0.2), rtol=1e-9)


def test_the_optimum_is_stored_at_each_point(table, tmp_path):
    study = {
        "model": "mmc",
        "measures": ["mean_in_system"],
        "params": {"c": 1},
        "sweep": {"price": [1, 4], "lam": [1, 2, 30, -1]},
        "optimize": {"minimize": "mean_in_system + price * mu", "over": {"mu": [0.5, 20]}},
        "columns": {"spare": "mu - lam"},
    }
    found = table(study, chunk_size=4)
    assert found["status"].tolist() == ["ok", "ok", "infeasible", "invalid"] * 2
    assert found["converged"].tolist() == [True, True, False, False] * 2
    lam, price = found["lam"].where(found["status"] == "ok"), found["price"]
    assert_allclose(found["spare"], np.sqrt(lam / price), rtol=1e-5)
    assert_allclose(found["cost"], price * lam + 2 * np.sqrt(lam * price), rtol=1e-9)
    figure = qjax.plot(tmp_path / "out", "lam", "price", "mu")
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["infeasible", "invalid"]


def test_transient_measures_are_stored_with_time_as_the_last_axis(table, tmp_path):
    # With one place, the queue is a two-state chain that starts busy.
    study = {
        "model": "mmc",
        "params": {"mu": 2, "c": 1, "capacity": 1},
        "sweep": {"lam": [1, -1, 5]},
        "transient": {"times": [0, 2, 0.5], "initial_in_system": 1},
        "columns": {"lost": "lam * p_blocked * time"},
    }
    found = table(study, chunk_size=4)
    assert found["status"].tolist() == ["ok"] * 3 + ["invalid"] * 3 + ["ok"] * 3
    lam, time = found["lam"].where(found["lam"] > 0), found["time"]
    busy = (lam + 2 * np.exp(-(lam + 2) * time)) / (lam + 2)
    assert_allclose(found["mean_in_system"], busy, rtol=1e-8)
    assert_allclose(found["lost"], lam * busy * time, rtol=1e-8)
    assert found["error_bound"].max() < 1e-8
    assert qjax.load(tmp_path / "out", as_xarray=True).sizes == {"lam": 3, "time": 3}
    with pytest.raises(InputError, match="decay_rate is defined only in the steady state"):
        table(study | {"measures": ["decay_rate"]})


def test_a_lower_memory_budget_or_a_larger_model_gives_smaller_chunks():
    def chunk_size(threshold, memory):
        params = MG1 | {"service": "ERS", "N": threshold}
        study = {"model": "n_policy_working_vacation", "params": params, "sweep": {"lam": [0.1, 0.2]}}
        return columns.chunk_size(read_study(study), memory)

    assert chunk_size(2, 2**26) == 16 * chunk_size(2, 2**22)
    assert chunk_size(2, 2**26) > chunk_size(200, 2**26) > chunk_size(1000, 2**26)


def test_a_device_with_its_own_memory_gets_larger_chunks_in_fewer_calls(tmp_path, monkeypatch):
    params = MG1 | {"service": "ERS", "N": 200}
    study = {
        "model": "n_policy_working_vacation",
        "params": params,
        "sweep": {"lam": {"from": 1, "to": 2, "count": 10**7}},
    }

    def sizes():
        with pytest.raises(ZeroDivisionError):
            qjax.sweep(study, tmp_path, progress=False)
        return seen[-1].stop, seen[-1].call_length

    seen = []
    monkeypatch.setenv("QJAX_KERNEL", "portable")
    monkeypatch.setattr(local, "evaluate", lambda study, chunk: seen.append(chunk) or 1 / 0)
    on_cpu, cpu_call = sizes()
    monkeypatch.setenv("QJAX_PASS_MEMORY", "20GiB")
    on_card, card_call = sizes()
    assert card_call == on_card > on_cpu == 8 * cpu_call


def test_a_model_that_is_too_large_is_refused_before_the_folder_is_made(table, tmp_path):
    params = {"arrivals": "MNA", "service": {"kind": "erlang", "order": 40}, "mu": 1}
    with pytest.raises(InputError, match="limit"):
        table({"model": "map_ph_c", "params": params, "sweep": {"lam": [0.5], "c": [1, 4]}})
    assert not (tmp_path / "out").exists()


def test_progress_moves_within_a_chunk_and_in_a_search(table, tmp_path, monkeypatch):
    shown = []
    monkeypatch.setattr("tqdm.tqdm.update", lambda bar, done: setattr(bar, "n", bar.n + done) or shown.append(bar.n))
    params = {"arrivals": "EXA", "service": "EXS", "lam": 1, "mu": 2}
    study = {"model": "map_ph_c", "measures": ["p_empty"], "params": params}
    qjax.sweep(study | {"sweep": {"c": [1, 2]}}, tmp_path / "out")
    assert shown == [1, 2, 2]
    optimized = study | {"measures": [], "optimize": {"minimize": "p_empty", "over": {"c": [1, 2]}}}
    qjax.optimize(optimized)
    assert shown == [1, 2, 2]
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    qjax.optimize(optimized)
    assert shown[3:] == [0, 0, 0, 0, 1]


def test_chunks_are_sharded_over_all_devices(tmp_path):
    script = """if True:
        from qjax import analysis
        from qjax.cli import main
        solve = analysis.solve
        def watched(*arguments, **params):
            solution = solve(*arguments, **params)
            print("devices", len(solution.measures["p_empty"].devices()))
            return solution
        analysis.solve = watched
        main()
    """
    command = ["sweep", write_study(tmp_path, STUDY), "--out", tmp_path / "out", "--chunk-size", "16", "-q"]
    output = subprocess.check_output(
        [sys.executable, "-c", script, *command], text=True, env=os.environ | {"JAX_NUM_CPU_DEVICES": "3"}
    )
    assert {line for line in output.splitlines() if line.startswith("devices")} == {"devices 3"}
    assert_whole(qjax.load(tmp_path / "out"))
